"""Parts of one budget. Pure epsilons add up, and otherwise the squares of mu do."""

import math
from dataclasses import replace
from typing import NamedTuple

from flwr_mvu.accounting.bounds.gaussian_dp import Letters, largest_mu
from flwr_mvu.accounting.bounds.renyi import ORDERS, conversion_costs, to_epsilon
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import TIGHT, Budget, SampledBudget, affords, rho_per_report
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.search import last_true


class Share(NamedTuple):
    """A named part of a run's budget, spread evenly over its reports."""

    name: str
    weight: float
    reports: int = 1
    spare: int = 0
    """Further reports that a node allows if the budget has room, in place of lost ones."""


def size_of(budget: Budget) -> float:
    """Return the measure of a budget in which its parts add up."""
    if not budget.delta:
        return budget.epsilon
    if budget.accountant == TIGHT:
        return largest_mu(budget.epsilon, budget.delta) ** 2
    return 2 * rho_per_report(budget, 1)


def cost_of(budget: Budget, share: float) -> Cost:
    """Return the cost of a report that takes this share of the budget, and wastes none."""
    size = size_of(budget) * share
    if budget.delta:
        return Cost(ORDERS * size / 2, letters=Letters(size))
    return Cost.of_pure(ORDERS * size**2 / 2, size)


def part_of(budget: Budget, share: float) -> Budget:
    """Return the budget of a share. Its epsilon has six digits, so that platforms agree on it."""
    if share == 1:
        return budget
    epsilon = cost_of(budget, share * (1 - 1e-6)).epsilon(budget.delta, budget.accountant)
    if epsilon < 1e-4:
        raise ValueError(f"A share of {share:.3g} of {budget} is too small to use. Raise it.")
    return replace(budget, epsilon=rounded_down(epsilon, 6))


def sampled_part(budget: Budget, others: Cost, rate: float, reports: int) -> SampledBudget:
    """Return what `others` leave for this many reports on secret samples."""

    def fits(log_rho: float) -> bool:
        return affords(budget, others.rdp + reports * sampled_rdp(math.exp(log_rho), rate))

    unsampled = float(
        ((budget.epsilon - conversion_costs(budget.delta) - others.rdp) / ORDERS).max()
    )
    if unsampled <= 0:
        raise ValueError(f"Nothing of {budget} is left for training. Raise epsilon.")
    least = math.log(unsampled / reports)
    found = last_true(fits, least, least - 2 * math.log(rate), 14)
    rho = rounded_down(math.exp(found) * (1 - 1e-6), 5)
    epsilon = to_epsilon(reports * sampled_rdp(rho, rate), budget.delta)
    return SampledBudget(epsilon, budget.delta, rho=rho, rate=rate)


def rounded_down(value: float, digits: int) -> float:
    exponent = math.floor(math.log10(value)) + 1 - digits
    return float(f"{math.floor(value / 10.0**exponent)}e{exponent}")
