"""Privacy of discrete Gaussian letters. See "The discrete Gaussian" in docs/proofs.md."""

import math

import numpy as np

_SMOOTHING = 4
"""The variance that turns a normal number into a letter, and so hides nothing."""
RADIUS = 1 + 2.0**-12
"""Bounds, in clip norms, what rounding makes of a distance of 1."""


def hiding_width(width: float) -> float:
    """Return the deviation, in steps, of normal noise that hides as well as these letters."""
    return math.sqrt(width**2 - _SMOOTHING)


def hiding_deviation(deviation: float, width: float) -> float:
    """Return the deviation of normal noise that hides as well as letters of this one."""
    return deviation * math.sqrt(1 - _SMOOTHING / width**2) / RADIUS


def lattice_rdp(mu_squared: float, orders: np.ndarray) -> np.ndarray:
    """Return the normal noise's divergences, plus far more than the letters can differ by."""
    return orders * (mu_squared / 2 + 2.0**-78 / (orders - 1))
