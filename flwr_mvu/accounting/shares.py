"""Splitting one budget into parts, so that a run can plan several kinds of report.

Pure epsilons add up, and otherwise the squares of Gaussian DP's mu do. No guarantee rests on this
module, as the node's filter judges the reports of all shares together.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths, largest_mu
from flwr_mvu.accounting.bounds.renyi import ORDERS, conversion_costs, to_epsilon
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import (
    MIN_EPSILON,
    TIGHT,
    Budget,
    SampledBudget,
    affords,
    rho_per_report,
)
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.search import last_true

_MARGIN = 1 - 1e-6
"""Keeps the parts together within the whole, in spite of rounding."""
# A part enters a mechanism's fingerprint, so it has only digits on which all platforms agree.
_EPSILON_DIGITS = 6
RHO_DIGITS = 5


class Share(NamedTuple):
    """A named part of a run's budget, spread evenly over its reports.

    Attributes
    ----------
    name : str
        What the reports are for, such as "training".
    weight : float
        Its fraction of the budget, as `size_of` measures that.
    reports : int
        The reports that are planned.
    spare : int
        Further reports that a node allows if the budget has room, in place of lost ones.
    """

    name: str
    weight: float
    reports: int = 1
    spare: int = 0


def size_of(budget: Budget) -> float:
    """Return the measure in which a budget's parts add up: epsilon at delta 0, and else mu^2."""
    if budget.delta == 0:
        return budget.epsilon
    if budget.accountant == TIGHT:
        return largest_mu(budget.epsilon, budget.delta) ** 2
    return 2 * rho_per_report(budget, reports=1)


def cost_of(budget: Budget, share: float) -> Cost:
    """Return the cost of a report that takes this fraction of the budget, and wastes none."""
    size = size_of(budget) * share
    if budget.delta == 0:
        return Cost.of_pure(ORDERS * size**2 / 2, pure=size)
    return Cost(ORDERS * size / 2, letters=LetterWidths(total=size))


def part_of(budget: Budget, share: float) -> Budget:
    """Return the budget of this fraction of `budget`, or raise ValueError if that is too small."""
    if share == 1:
        return budget
    epsilon = cost_of(budget, share * _MARGIN).epsilon(budget.delta, budget.accountant)
    if epsilon < MIN_EPSILON:
        raise ValueError(f"A share of {share:.3g} of {budget} is too small to use. Raise it.")
    return replace(budget, epsilon=rounded_down(epsilon, _EPSILON_DIGITS))


def sampled_part(budget: Budget, others: Cost, rate: float, reports: int) -> SampledBudget:
    """Return the budget that is left for reports on secret samples.

    Parameters
    ----------
    budget : Budget
        The whole.
    others : Cost
        The total of all other reports.
    rate : float
        The probability with which each unit is in a sample.
    reports : int
        The number of sampled reports.
    """

    def fits(log_rho: float) -> bool:
        return affords(budget, others.rdp + reports * sampled_rdp(math.exp(log_rho), rate))

    rdp_left = budget.epsilon - conversion_costs(budget.delta) - others.rdp
    rho_left = float((rdp_left / ORDERS).max())
    if rho_left <= 0:
        raise ValueError(f"Nothing of {budget} is left for training. Raise epsilon.")
    # Sampling never costs anything, and gains at most a factor of 1 / rate^2.
    without_sampling = math.log(rho_left / reports)
    with_full_gain = without_sampling - 2 * math.log(rate)
    log_rho = last_true(fits, good=without_sampling, bad=with_full_gain, steps=14)
    rho = rounded_down(math.exp(log_rho) * _MARGIN, RHO_DIGITS)
    epsilon = to_epsilon(reports * sampled_rdp(rho, rate), budget.delta)
    return SampledBudget(epsilon, budget.delta, rho=rho, rate=rate)


def rounded_down(value: float, digits: int) -> float:
    """Return a positive `value` rounded down to this many significant digits."""
    exponent = math.floor(math.log10(value)) + 1 - digits
    mantissa = math.floor(value / 10.0**exponent)
    return float(f"{mantissa}e{exponent}")  # A product would not be the nearest float.
