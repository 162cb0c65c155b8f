"""Renyi orders, and the conversion from Renyi DP to (epsilon, delta)."""

import math

import numpy as np
from numpy.typing import ArrayLike

ORDERS = 1 + 0.01 * 1.1 ** np.arange(200)
"""From 1.01 to 1.7 million. The spacing costs at most about 0.1% of epsilon."""
ORDERS.flags.writeable = False


def check_orders(orders: ArrayLike) -> np.ndarray:
    """Return `orders` as floats, all finite and above 1."""
    array = np.asarray(orders, dtype=np.float64)
    if not (np.isfinite(array) & (array > 1)).all():
        raise ValueError("Renyi orders must be finite numbers greater than 1.")
    return array


def conversion_costs(delta: float, orders: np.ndarray = ORDERS) -> np.ndarray:
    """Return what the conversion adds to the divergence at each order."""
    return np.log1p(-1 / orders) - (np.log(delta) + np.log(orders)) / (orders - 1)


def unbounded_if_nan(bound: float) -> float:
    """NaN bounds nothing, but `min`, `max` and comparisons would pass over it."""
    return math.inf if math.isnan(bound) else bound


def to_epsilon(rdp: np.ndarray, delta: float, orders: np.ndarray = ORDERS) -> float:
    """Return an epsilon for which a mechanism with these divergences is (epsilon, delta)-DP."""
    if not rdp.any():
        return 0.0
    if not delta:
        return math.inf
    return max(0.0, unbounded_if_nan(float((rdp + conversion_costs(delta, orders)).min())))


def pure_rdp(epsilon: float, orders: np.ndarray) -> np.ndarray:
    """Return the Renyi bound of any mechanism with a pure `epsilon`."""
    return np.minimum(epsilon, orders * epsilon**2 / 2)
