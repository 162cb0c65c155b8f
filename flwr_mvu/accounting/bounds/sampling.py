"""Privacy of a report on a secret Poisson sample. See "Sampling" in docs/proofs.md."""

import math
from functools import lru_cache

import numpy as np

from flwr_mvu.accounting.bounds.renyi import ORDERS

MIN_SAMPLE_RATE = 1e-4
_HIGHEST = 1024
"""Above this order, sampling gets no credit."""
_FRACTIONS = 16
"""Above this order, interpolation is as good as a bound of its own."""
_ROUNDING = 1 + 1e-8


@lru_cache(maxsize=32)
def sampled_rdp(rho: float, rate: float) -> np.ndarray:
    """Return the divergences at `ORDERS`, if those without sampling are at most `rho * order`."""
    if not math.isfinite(rho + rate):
        return ORDERS * math.inf
    orders = ORDERS[ORDERS < _HIGHEST]
    wholes = np.unique([np.floor(orders), np.ceil(orders)])
    between = np.interp(orders, wholes, _log_moments(wholes, rho, rate))  # They are convex.
    rdp = rho * ORDERS
    low = orders < _FRACTIONS
    between[low] = np.minimum(between[low], _log_moments(orders[low], rho, rate))
    credited = between / (orders - 1) * _ROUNDING
    rdp[: len(orders)] = np.minimum(rdp[: len(orders)], credited)
    rdp.flags.writeable = False
    return rdp


def _log_moments(orders: np.ndarray, rho: float, rate: float) -> np.ndarray:
    return np.array([_log_moment(order, rho, rate) for order in orders.tolist()])


def _log_moment(order: float, rho: float, rate: float) -> float:
    """Bound log E[(1 - rate + rate * L)^order], where E[L^k] <= exp(k * (k - 1) * rho)."""
    k = np.arange(1, math.floor(order) + 1)
    weights = np.cumsum(np.log((order - k + 1) / k)) + k * math.log(rate)
    weights += (order - k) * math.log1p(-rate)
    growth = k * (k - 1) * rho
    if order.is_integer():  # The weights add up to 1, and small sums keep their digits this way.
        terms = weights[1:] + growth[1:] + np.log(-np.expm1(-growth[1:]))
        return float(np.logaddexp(0, np.logaddexp.reduce(terms)))
    first, rest = order * math.log1p(-rate), order * (math.log(rate) + (order - 1) * rho)
    return float(np.logaddexp.reduce([first, *(weights + growth), rest])) + 1e-12 * order
