"""What a run says as it starts."""

import math

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import RDP, Budget
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.shares import sampled_part
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism
from flwr_mvu.mechanisms.summed import MAX_MEMBERS
from flwr_mvu.plans.noise import RunNoise
from flwr_mvu.plans.plan import Plan

_WASTED = 0.75
"""A run is warned if it is likely to use less than this share of its reports."""
_MUCH_MORE_ERROR = 2


def log_guarantee(plan: Plan, report: Cost, delta: float) -> None:
    """Log the mechanism, and what its epsilon means."""
    rate = plan.mechanism.sample_rate
    logger.info("\t├──> For %s: %s", plan.share, plan.mechanism)
    logger.info(
        "\t├──> Epsilon is for each %s, with %s adjacency and delta %g, by %s. Limit: %s",
        *(plan.unit, plan.mechanism.adjacency, delta, plan.accountant if rate == 1 else RDP),
        plan.budget.epsilon if plan.budget else "none",
    )
    if plan.is_secure:
        logger.info(
            "\t├──> It holds if at most %d member(s) of the secure sum side with the server. "
            "Otherwise mvu-local-epsilon does.",
            plan.secure_sum.colluders,
        )
    if not report.fits(plan.budget):
        logger.warning(
            "flwr-mvu: one report costs epsilon %.3g, over the budget, so no node can train. Build "
            "the mechanism with for_budget.",
            report.epsilon(delta, plan.accountant),
        )


def forecast(
    plan: Plan,
    dimension: int,
    connected: int,
    sampled: int,
    rounds: int | None,
    reports_left: int | None = None,
) -> RunNoise:
    """Return the run's noise, and warn if it does not suit its budget or its mechanism.

    `reports_left` is the most that a node's ledger has room for, if every node has said.
    """
    limits, passes = [sampled * rounds] if rounds else [], rounds or 1
    if budget := plan.share_budget or plan.budget:
        passes = max(1, plan.mechanism.cost(dimension).times_within(budget))
        limits.append(connected * plan.batches * passes)
        if rounds and limits[1] < limits[0]:
            logger.warning(
                "flwr-mvu: the budget covers %d of the %d rounds, and the run will end there. To "
                "spread it over all of them, set mvu-rounds=%d in place of mvu-reports, or give "
                "for_budget more reports.",
                *(-(-limits[1] // sampled), rounds, rounds),
            )
        elif (
            rounds and (used := math.ceil(limits[0] / connected / plan.batches)) < _WASTED * passes
        ):
            logger.warning(
                "flwr-mvu: the noise is set for %d reports of each node, but with %d of %d nodes "
                "in each of %d rounds a node sends about %d. For less noise, set mvu-reports=%d, "
                "or give for_budget that many reports.",
                *(passes, sampled, connected, rounds, used, used),
            )
    _warn_of_few_bits(plan, dimension, passes)
    if reports_left:
        limits.append(connected * reports_left)
    devices = len(plan.devices_in(0))
    payloads = min(limits, default=sampled) * devices
    mechanism = plan.mechanism
    if plan.is_secure and plan.secure_sum.colluders < sampled:
        mechanism = plan.secure_sum.among(min(sampled, MAX_MEMBERS))
    return RunNoise(mechanism, dimension, payloads, sampled * devices)


def _warn_of_few_bits(plan: Plan, dimension: int, passes: int) -> None:
    mechanism = plan.mechanism
    if not (isinstance(mechanism, MVUMechanism) and mechanism.adjacency == ADD_REMOVE):
        return
    spent = max(mechanism.epsilon(reports=passes, dimension=dimension), 1e-3)
    budget = Budget(spent, accountant=mechanism.accountant)
    if mechanism.sample_rate < 1:
        budget = sampled_part(budget, NOTHING, mechanism.sample_rate, passes)
    wide = DiscreteGaussianMechanism.for_budget(
        budget, passes, mechanism.clip_norm, adjacency=ADD_REMOVE, batch_size=1
    )
    ratio = mechanism.expected_error(dimension=dimension) / wide.expected_error(dimension=dimension)
    if mechanism.saturates(dimension) or ratio > _MUCH_MORE_ERROR:
        logger.warning(
            "flwr-mvu: one bit is too little for sums of %d examples in %d parameters. It "
            "saturates, which cuts large sums short, and its error is %.2g times the least. Leave "
            "mvu-mechanism out, or use DiscreteGaussianMechanism.",
            *(mechanism.divisor, dimension, ratio),
        )
