"""Privacy amplification for a report on a secret Poisson sample.

See "Sampling" in docs/proofs.md, where the rate is q.
"""

import math
from functools import lru_cache

import numpy as np

from flwr_mvu.accounting.bounds.renyi import ORDERS

MIN_SAMPLE_RATE = 1e-4
_MAX_AMPLIFIED_ORDER = 1024
"""From this order on, sampling gets no credit."""
_MAX_FRACTIONAL_ORDER = 16
"""From this order on, interpolating between whole orders is as good as a bound of its own."""
ORDERS_READ = np.union1d(ORDERS, np.arange(2, _MAX_AMPLIFIED_ORDER + 1))
"""The orders at which `sampled_rdp` relies on its premise."""
_ROUND_UP = 1 + 1e-8
_LOG_ERROR = 1e-12


@lru_cache(maxsize=32)
def sampled_rdp(rho: float, rate: float) -> np.ndarray:
    """Return an upper bound on the divergences at `ORDERS` of a report on a Poisson sample.

    The bound holds in both directions under add-remove adjacency, for any mechanism, and is never
    above `rho * ORDERS`. It is infinite if an argument is not finite. The result is read-only.

    Parameters
    ----------
    rho : float
        Without sampling, the divergence is at most `rho * order` at each of `ORDERS_READ`.
    rate : float
        The probability, below 1, with which each unit is taken. The server must not see the sample.
    """
    if not math.isfinite(rho + rate):
        return ORDERS * math.inf
    orders = ORDERS[ORDERS < _MAX_AMPLIFIED_ORDER]

    # The log-moment is convex in the order, so a chord between whole orders bounds it.
    whole_orders = np.unique([np.floor(orders), np.ceil(orders)])
    log_moments = np.interp(orders, whole_orders, _log_moments(whole_orders, rho, rate))
    is_low = orders < _MAX_FRACTIONAL_ORDER
    log_moments[is_low] = np.minimum(log_moments[is_low], _log_moments(orders[is_low], rho, rate))
    amplified = log_moments / (orders - 1) * _ROUND_UP

    rdp = rho * ORDERS
    rdp[: len(orders)] = np.minimum(rdp[: len(orders)], amplified)
    rdp.flags.writeable = False
    return rdp


def _log_moments(orders: np.ndarray, rho: float, rate: float) -> np.ndarray:
    return np.array([_log_moment(order, rho, rate) for order in orders.tolist()])


def _log_moment(order: float, rho: float, rate: float) -> float:
    """Return a bound on log E[(1 - rate + rate * L)^order], by the binomial series.

    The likelihood ratio L has the moments E[L^k] <= exp(k * (k - 1) * rho).
    """
    k = np.arange(1, math.floor(order) + 1)
    log_binomials = np.cumsum(np.log((order - k + 1) / k))
    log_weights = log_binomials + k * math.log(rate) + (order - k) * math.log1p(-rate)
    log_ratio_moments = k * (k - 1) * rho

    if order.is_integer():
        # The weights add up to 1. Summing only what exceeds them keeps the digits of small sums.
        from_second = log_ratio_moments[1:]
        log_excesses = log_weights[1:] + from_second + np.log(-np.expm1(-from_second))
        return float(np.logaddexp(0, np.logaddexp.reduce(log_excesses)))

    log_first_term = order * math.log1p(-rate)
    log_remainder = order * (math.log(rate) + (order - 1) * rho)
    log_terms = [log_first_term, *(log_weights + log_ratio_moments), log_remainder]
    return float(np.logaddexp.reduce(log_terms)) + _LOG_ERROR * order
