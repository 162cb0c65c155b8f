"""The Renyi orders, and the conversion from Renyi DP to (epsilon, delta).

See "Composition" in docs/proofs.md.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

ORDERS = 1 + 0.01 * 1.1 ** np.arange(200)
"""From 1.01 to 1.7 million. The spacing costs at most about 0.1% of epsilon. Ledgers hold the
divergences at exactly these orders."""
ORDERS.flags.writeable = False


def check_orders(orders: ArrayLike) -> np.ndarray:
    """Return `orders` as floats, all finite and above 1."""
    array = np.asarray(orders, dtype=np.float64)
    if not (np.isfinite(array) & (array > 1)).all():
        raise ValueError("Renyi orders must be finite numbers greater than 1.")
    return array


def conversion_costs(delta: float, orders: np.ndarray = ORDERS) -> np.ndarray:
    """Return what the conversion adds to the divergence at each order, for a delta above 0.

    That is log(1 - 1/alpha) - (log(delta) + log(alpha)) / (alpha - 1), as in Balle et al. (2020).
    """
    return np.log1p(-1 / orders) - (np.log(delta) + np.log(orders)) / (orders - 1)


def unbounded_if_nan(bound: float) -> float:
    """Return infinity in place of NaN, which `min`, `max` and comparisons would pass over."""
    return math.inf if math.isnan(bound) else bound


def to_epsilon(rdp: np.ndarray, delta: float, orders: np.ndarray = ORDERS) -> float:
    """Return an epsilon for which a mechanism with these divergences is (epsilon, delta)-DP.

    It is the least over the orders, and never negative. Divergences of zero give 0 at any delta.
    Otherwise a delta of 0, or a NaN at any order, gives infinity.
    """
    if not rdp.any():
        return 0.0
    if delta == 0:
        return math.inf
    epsilons = rdp + conversion_costs(delta, orders)
    return max(0.0, unbounded_if_nan(float(epsilons.min())))


def pure_rdp(epsilon: float, orders: np.ndarray) -> np.ndarray:
    """Return min(epsilon, alpha * epsilon^2 / 2), the Renyi bound of any epsilon-DP mechanism.

    This is Lemma 1 of "The channel" in docs/proofs.md, for a width of 2 * epsilon.
    """
    return np.minimum(epsilon, orders * epsilon**2 / 2)
