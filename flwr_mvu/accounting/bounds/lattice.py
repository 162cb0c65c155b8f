"""The privacy of discrete Gaussian letters, as that of continuous Gaussian noise.

Letters of width s, in steps of the lattice, hide as well as normal noise of variance s^2 - 4. See
"The discrete Gaussian" in docs/proofs.md.
"""

import math

import numpy as np

_SMOOTHING_VARIANCE = 4
"""The variance that turns a normal number into a letter, and so hides nothing."""
_ROUNDED_DISTANCE = 1 + 2.0**-12
"""A bound, in clip norms, on what floating-point rounding makes of a distance of 1."""
_LATTICE_ERROR = 2.0**-78
"""Far more than one report's part of the log-ratio between letters and smoothed normal noise."""


def hiding_width(width: float) -> float:
    """Return sqrt(width^2 - 4): in steps, the deviation of normal noise that hides as well."""
    return math.sqrt(width**2 - _SMOOTHING_VARIANCE)


def hiding_deviation(deviation: float, width: float) -> float:
    """Return the deviation of normal noise that hides as well as the letters, rounding included.

    The letters have a deviation of `deviation` in the input's units, which is `width` steps.
    """
    return deviation * math.sqrt(1 - _SMOOTHING_VARIANCE / width**2) / _ROUNDED_DISTANCE


def lattice_rdp(mu_squared: float, orders: np.ndarray) -> np.ndarray:
    """Return the letters' Renyi bound: alpha * mu^2 / 2, and 2^-78 * alpha / (alpha - 1) more.

    Here mu is the sensitivity over the deviation of the normal noise that hides as well.
    """
    return orders * (mu_squared / 2 + _LATTICE_ERROR / (orders - 1))
