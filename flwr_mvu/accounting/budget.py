"""The `Budget` class, and what fits into a budget under Renyi DP.

The conversion to (epsilon, delta) is that of "Composition" in docs/proofs.md.
"""

from dataclasses import dataclass

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.bounds.renyi import ORDERS, conversion_costs, to_epsilon

MIN_EPSILON = 1e-4
MAX_EPSILON = 1e6
DEFAULT_DELTA = 1e-5
MIN_DELTA = 1e-100
MAX_DELTA = 0.999
MAX_REPORTS = 10**9

RDP = "rdp"
TIGHT = "tight"
ACCOUNTANTS = (RDP, TIGHT)

ROUND_DOWN = 1 - 1e-9
"""Calibration aims this far inside a budget, so that rounding cannot refuse the last report."""


def check_delta(delta: object) -> float:
    """Return `delta` as a float below 1. Zero asks for a pure epsilon."""
    value = checks.number("delta", delta, 0, MAX_DELTA)
    if 0 < value < MIN_DELTA:
        raise ValueError(f"delta must be 0, or at least {MIN_DELTA:g}, not {delta!r}.")
    return abs(value)  # -0.0 would give the same budget another fingerprint.


@dataclass(frozen=True)
class Budget:
    """The most that may be spent, as an (epsilon, delta) of differential privacy.

    The mechanism beside it names the unit and the adjacency to which the guarantee refers.

    Parameters
    ----------
    epsilon : float
        The total over all reports, from 1e-4 to 1e6.
    delta : float
        From 1e-100 to 0.999, or 0 for a pure epsilon. A delta of 0 needs a mechanism that has a
        pure epsilon, such as `IndexMechanism`.
    accountant : {"rdp", "tight"}
        How reports are composed. "rdp" uses Renyi DP. "tight" also uses the exact curve of
        Gaussian noise, and so proves the same guarantee with less noise.

    Raises
    ------
    ValueError
        If an argument is out of range, or is not a number.

    Examples
    --------
    >>> from flwr_mvu import Budget, GaussianMechanism
    >>> Budget(1.0)
    Budget(epsilon=1.0, delta=1e-05)
    >>> for accountant in ("rdp", "tight"):
    ...     mechanism = GaussianMechanism.for_budget(Budget(1.0, 1e-5, accountant))
    ...     print(accountant, round(mechanism.noise_multiplier, 1))
    rdp 8.1
    tight 7.5
    """

    epsilon: float
    delta: float = DEFAULT_DELTA
    accountant: str = RDP

    def __post_init__(self) -> None:
        epsilon = checks.number("epsilon", self.epsilon, MIN_EPSILON, MAX_EPSILON)
        object.__setattr__(self, "epsilon", epsilon)
        object.__setattr__(self, "delta", check_delta(self.delta))
        checks.choice("accountant", self.accountant, ACCOUNTANTS)

    def __repr__(self) -> str:
        # Fingerprints and ledgers hold this text, so it must never change.
        accountant = "" if self.accountant == RDP else f", accountant={self.accountant!r}"
        return f"Budget(epsilon={self.epsilon!r}, delta={self.delta!r}{accountant})"


@dataclass(frozen=True, kw_only=True, repr=False)
class SampledBudget(Budget):
    """The budget of reports on secret Poisson samples. `shares.sampled_part` makes one.

    Attributes
    ----------
    rho : float
        Before amplification by sampling, each report may have a divergence of `rho * order`.
    rate : float
        The probability with which the node takes each unit into a sample.
    """

    rho: float
    rate: float

    def __repr__(self) -> str:
        return f"SampledBudget(rho={self.rho!r})"


def check_budget(budget: object) -> Budget:
    """Return `budget` if it is a `Budget`."""
    if not isinstance(budget, Budget):
        raise ValueError(f"budget must be a Budget(epsilon=..., delta=...), not {budget!r}.")
    return budget


def check_reports(reports: object) -> int:
    """Return `reports` if that many reports can share a budget."""
    return checks.integer("reports", reports, 1, MAX_REPORTS)


def affords(budget: Budget, rdp: np.ndarray, orders: np.ndarray = ORDERS) -> bool:
    """Return whether total divergences of `rdp` at `orders` are within `budget`."""
    return to_epsilon(rdp, budget.delta, orders) <= budget.epsilon


def capacity(budget: Budget, rdp: np.ndarray) -> np.ndarray:
    """Return, for each order, how many reports of divergence `rdp` fit, fractions included."""
    return (budget.epsilon - conversion_costs(budget.delta)) / rdp


def rho_per_report(budget: Budget, reports: int) -> float:
    """Return the largest rho such that `reports` reports, each rho-zCDP, fit the budget.

    A report is rho-zCDP if its Renyi divergence is at most `rho * order` at every order.

    Raises
    ------
    ValueError
        If no rho above 0 fits, as is always so at a delta of 0.
    """
    if isinstance(budget, SampledBudget):
        return budget.rho * ROUND_DOWN
    check_budget(budget)
    if budget.delta == 0:
        raise ValueError(
            'Only IndexMechanism ("index") meets a delta of 0. Use it, or a delta such as 1e-5.'
        )
    total_rho = float(capacity(budget, ORDERS).max())
    rho = total_rho / check_reports(reports)
    if rho <= 0:
        raise ValueError(f"No amount of noise meets {budget}. Raise epsilon or delta.")
    return rho * ROUND_DOWN
