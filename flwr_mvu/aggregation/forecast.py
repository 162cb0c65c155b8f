"""What a run says before its first report: its guarantee, and whether it is likely to learn."""

import math

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import RDP, Budget
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.shares import sampled_part
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS
from flwr_mvu.plans.noise import RunNoise
from flwr_mvu.plans.plan import Plan
from flwr_mvu.wording import counted

_LEAST_USE = 0.75
"""A run is warned if it is likely to use less than this fraction of its reports."""
_TOLERATED_ERROR_RATIO = 2
"""A run is warned if one bit has more than this multiple of the discrete Gaussian's error."""
_SMALLEST_EPSILON = 1e-3


def log_guarantee(plan: Plan, report: Cost, delta: float) -> None:
    """Log a share's mechanism, and what its epsilon means. One `report` should fit the budget."""
    accountant = plan.accountant if plan.mechanism.sample_rate == 1 else RDP
    logger.info("\t├──> For %s: %s", plan.share, plan.mechanism)
    if plan.is_noiseless:
        logger.warning("flwr-mvu: the %s has no noise, so nothing is private.", plan.share)
        return
    logger.info(
        "\t├──> Epsilon is for each %s, with %s adjacency and delta %g, by %s. Limit: %s",
        plan.unit,
        plan.mechanism.adjacency,
        delta,
        accountant,
        plan.budget.epsilon if plan.budget else "none",
    )
    if plan.is_secure:
        logger.info(
            "\t├──> It holds if at most %s with the server in the secure sum. "
            "Otherwise mvu-local-epsilon does.",
            counted(plan.secure_sum.colluders, "member sides", "members side"),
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
    *,
    connected: int,
    sampled: int,
    rounds: int | None,
    reports_left: int | None = None,
) -> RunNoise:
    """Return the noise of a whole training run. Warn if it does not suit its mechanism.

    Parameters
    ----------
    plan : Plan
        The plan of training.
    dimension : int
        The number of trained parameters.
    connected, sampled : int
        The nodes that can take part, and those in one round.
    rounds : int or None
        The length of the run, if it is known.
    reports_left : int, optional
        The most reports that a node's ledger has room for, if every node has said.
    """
    limits = []  # On the reports of all nodes together.
    if rounds:
        limits.append(sampled * rounds)
    passes = passes_within_budget(plan, dimension)
    if passes:
        limits.append(connected * plan.batches * passes)
    if reports_left:
        limits.append(connected * reports_left)
    _warn_of_few_bits(plan, dimension, passes or rounds or 1)

    mechanism = plan.mechanism
    if plan.is_secure and plan.secure_sum.colluders < sampled:
        mechanism = plan.secure_sum.among(min(sampled, MAX_MEMBERS))
    devices = len(plan.devices_in(0))
    payloads = min(limits, default=sampled) * devices
    return RunNoise(mechanism, dimension, payloads, sampled * devices)


def passes_within_budget(plan: Plan, dimension: int) -> int | None:
    """Return how often the budget lets a node train on all its data, or None without a budget."""
    budget = plan.share_budget or plan.budget
    return max(1, plan.mechanism.cost(dimension).times_within(budget)) if budget else None


def advice_on_rounds(plan: Plan, passes: int, nodes: int, sampled: int, rounds: int) -> str:
    """Return a warning if so many `passes` end before the rounds do, or are far from used up."""
    planned = sampled * rounds
    affordable = nodes * plan.batches * passes
    used_passes = math.ceil(planned / nodes / plan.batches)
    if affordable < planned:
        return (
            f"the budget covers {math.ceil(affordable / sampled)} of the {rounds} rounds, and "
            "without further nodes the run will end there. To spread it over all of them, set "
            f"mvu-rounds={rounds} in place of mvu-reports, or give for_budget more reports."
        )
    if used_passes < _LEAST_USE * passes:
        return (
            f"the noise is set for {passes} reports of each node, but with {sampled} of {nodes} "
            f"nodes in each of {rounds} rounds a node sends about {used_passes}. For less noise, "
            f"set mvu-reports={used_passes}, or give for_budget that many reports."
        )
    return ""


def _warn_of_few_bits(plan: Plan, dimension: int, passes: int) -> None:
    """Warn if MVU does much worse on sums of examples than the discrete Gaussian would."""
    mechanism = plan.mechanism
    if not isinstance(mechanism, MVUMechanism) or mechanism.adjacency != ADD_REMOVE:
        return
    epsilon = max(mechanism.epsilon(reports=passes, dimension=dimension), _SMALLEST_EPSILON)
    budget = Budget(epsilon, accountant=mechanism.accountant)
    if mechanism.sample_rate < 1:
        budget = sampled_part(budget, NOTHING, mechanism.sample_rate, passes)
    gaussian = DiscreteGaussianMechanism.for_budget(
        budget, passes, mechanism.clip_norm, adjacency=ADD_REMOVE, batch_size=1
    )
    least_error = gaussian.expected_error(dimension=dimension)
    ratio = mechanism.expected_error(dimension=dimension) / least_error
    if mechanism.saturates(dimension) or ratio > _TOLERATED_ERROR_RATIO:
        logger.warning(
            "flwr-mvu: one bit is too little for sums of %d examples in %d parameters. It "
            "saturates, which cuts large sums short, and its error is %.2g times the least. Leave "
            "mvu-mechanism out, or use DiscreteGaussianMechanism.",
            mechanism.divisor,
            dimension,
            ratio,
        )
