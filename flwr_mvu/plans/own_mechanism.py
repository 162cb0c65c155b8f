"""A mechanism that an app gives in code, and what a run's settings make of it."""

import copy
from dataclasses import dataclass
from functools import lru_cache

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.base import Mechanism, check_overrides
from flwr_mvu.mechanisms.by_name import NONE
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism
from flwr_mvu.mechanisms.secure_sum import SecureSum
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import RunConfig


@dataclass(frozen=True, eq=False)
class OwnMechanism:
    """The arguments that `MVUMod` and `MVUStrategy` take in place of the run config's keys."""

    mechanism: Mechanism
    budget: Budget | None = None
    batches: int = 1
    devices: int | None = None

    def __post_init__(self) -> None:
        Plan(self.mechanism, self.budget, self.batches, self.devices)  # Raises for bad ones.
        check_overrides(self.mechanism)

    def in_run(self, given: RunConfig) -> Mechanism:
        """Return the mechanism that trains under a run's sample rate and secure sum.

        The noise on what the server sees stays the mechanism's own. The result has a name and a
        cost of its own, so a node is charged for the mechanism that really runs.

        Raises
        ------
        ValueError
            If either setting is not sound for this mechanism.
        """
        mechanism = self.mechanism
        if given.mechanism == NONE:
            raise ValueError(
                'mvu-mechanism = "none" cannot take the noise from a mechanism that the app gives '
                "in code. For a baseline, use MVUMod() and from_run_config without a mechanism."
            )
        needs_a_delta = given.secure_sum or given.sample_rate < 1
        if needs_a_delta and self.budget and not self.budget.delta:
            raise ValueError("A secure sum and a sample rate need a budget with a delta above 0.")
        if needs_a_delta and mechanism.sample_rate < 1:
            raise ValueError(
                "The mechanism has a sample rate of its own. Leave that out, and set "
                "mvu-sample-rate in the run config."
            )
        return self._adapted(given.colluders if given.secure_sum else None, given.sample_rate)

    @lru_cache(maxsize=16)  # noqa: B019
    def _adapted(self, colluders: int | None, sample_rate: float) -> Mechanism:
        mechanism = self.mechanism
        if colluders is not None:
            mechanism = _as_secure_sum(mechanism, colluders)
        if sample_rate < 1:
            mechanism = _sampled(mechanism, sample_rate)
        return mechanism


def _as_secure_sum(mechanism: Mechanism, colluders: int) -> Mechanism:
    """Return the secure sum whose honest members add up to this mechanism's noise."""
    if not isinstance(mechanism, GaussianMechanism | DiscreteGaussianMechanism):
        raise ValueError(
            "mvu-secure-sum spreads Gaussian noise over the members, and the noise of "
            f"{type(mechanism).__name__} cannot be spread. Give DiscreteGaussianMechanism, or no "
            "mechanism."
        )
    batch_size = mechanism.batch_size if mechanism.adjacency == ADD_REMOVE else None
    secure_sum = SecureSum(
        mechanism.noise_multiplier, mechanism.clip_norm, mechanism.adjacency, batch_size=batch_size
    )
    secure_sum.accountant = mechanism.accountant
    return secure_sum.against(colluders)


def _sampled(mechanism: Mechanism, rate: float) -> Mechanism:
    """Return a copy of the mechanism for sums that take each example with this chance."""
    if mechanism.adjacency != ADD_REMOVE:
        raise ValueError(
            "mvu-sample-rate samples a node's examples, so the mechanism needs "
            'adjacency="add-remove". To sample nodes, use the inner strategy\'s fraction_train.'
        )
    sampled = copy.copy(mechanism)
    sampled.sample_rate = rate
    return sampled
