"""What the mod and the strategy must agree on. flower/config.py makes it from a run's settings."""

from dataclasses import dataclass, replace

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import RDP, TIGHT, Budget, check_budget
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import CLIENT, DEVICE, EXAMPLE, PERSON, TRAINING, Entry, Scheme
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.custom import CustomMechanism
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS, SecureSum
from flwr_mvu.plans.split import BudgetSplit

_MAX_COUNT = 2**31
"""Of batches, and of devices."""


@dataclass(frozen=True)
class Plan:
    """A mechanism, a budget, and the batches in which a node's devices or examples report."""

    mechanism: Mechanism
    budget: Budget | None = None
    batches: int = 1
    devices: int | None = None
    """The stacked devices that a simulated node stands for."""
    per_person: bool = False
    on_top: bool = False
    """Whether `budget` is for this run alone, and not for all that a ledger holds."""
    split: BudgetSplit | None = None
    """With one, `mechanism` is provisional until `for_share` is called."""
    share: str = TRAINING
    """The share that `mechanism` is for."""
    share_budget: Budget | None = None
    """The most that a run may spend on that share."""
    adapts_clip: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.mechanism, Mechanism):
            raise ValueError(
                f"mechanism must be, for one, MVUMechanism.for_budget(...), not {self.mechanism!r}."
            )
        if self.budget is not None:
            check_budget(self.budget)
        object.__setattr__(self, "batches", checks.integer("batches", self.batches, 1, _MAX_COUNT))
        sums_examples = self.mechanism.adjacency == ADD_REMOVE
        if self.devices is not None:
            devices = checks.integer("devices", self.devices, self.batches, _MAX_COUNT)
            object.__setattr__(self, "devices", devices)
            if sums_examples:
                raise ValueError("Stacked devices need replace or zero-out adjacency.")
            if self.has_questions or self.is_secure:
                raise ValueError(
                    "With mvu-devices a run has no statistics, evaluation or secure sum. Write "
                    "the handler of one device, and use simulate_devices."
                )
        if self.mechanism.sample_rate < 1 and not sums_examples:
            raise ValueError("A sample rate is for a node's examples. Use add-remove adjacency.")
        if self.per_person and not sums_examples:
            raise ValueError('mvu-unit = "person" needs mvu-examples, a rough count of persons.')
        if self.unit == CLIENT and self.batches > 1:
            raise ValueError(
                "batches needs disjoint data: use add-remove adjacency or mvu-devices."
            )

    @property
    def unit(self) -> str:
        """What the guarantee protects: a client, a device, an example or a person."""
        if self.mechanism.adjacency == ADD_REMOVE:
            return PERSON if self.per_person else EXAMPLE
        return CLIENT if self.devices is None else DEVICE

    @property
    def shares(self) -> dict[str, Share]:
        """The shares by name. A mechanism from code that has the whole budget needs none."""
        return {share.name: share for share in self.split.shares} if self.split else {}

    @property
    def has_questions(self) -> bool:
        """Whether the run asks for anything but training."""
        return any(name != TRAINING for name in self.shares)

    @property
    def is_secure(self) -> bool:
        """Whether every report is part of a secure sum."""
        return isinstance(self.mechanism, SecureSum)

    @property
    def is_noiseless(self) -> bool:
        """Whether this is the baseline without noise, whose epsilon is infinite."""
        return isinstance(self.mechanism, NoNoise)

    @property
    def is_custom(self) -> bool:
        """Whether the mechanism's bound is a subclass's own, which only Renyi DP can compose."""
        return isinstance(self.mechanism, CustomMechanism)

    @property
    def secure_sum(self) -> SecureSum:
        """The mechanism, in a run that has a secure sum."""
        if not isinstance(self.mechanism, SecureSum):
            raise ValueError("This run has no secure sum. Set mvu-secure-sum on both sides.")
        return self.mechanism

    @property
    def accountant(self) -> str:
        """That of the budget, or else of the one for which the mechanism was made."""
        if self.is_custom:
            return RDP
        return self.budget.accountant if self.budget else self.mechanism.accountant

    @property
    def signature(self) -> str:
        """A short text that differs if two sides would count spend or decode differently."""
        schedule = f"{self.mechanism.fingerprint.hex()}/{self.batches}/{self.devices or 0}"
        return f"{schedule}/{PERSON}" if self.per_person else schedule

    def for_share(self, name: str, dimension: int = 1, wanted: str | None = None) -> "Plan":
        """Return the plan of one share, for vectors of this size.

        All the mechanisms that "auto" chooses among fit the same budget. So the other side, or a
        checkpoint, may pick one: `wanted` is its plan's signature, or its `repr`.

        Raises
        ------
        ValueError
            If the run has no such share.
        """
        if name == TRAINING and self.split is None:
            return self
        if self.split is None or name not in self.shares:
            raise ValueError(_no_such_share(name))

        if name == TRAINING:
            noise = self.split.noise_of(name, dimension)
            batches = self.batches
        else:
            noise = self.split.noise_of(name)
            batches = 1  # A question is about all of a node's data.
        plans = [
            replace(self, mechanism=each, batches=batches, share=name, share_budget=noise.budget)
            for each in noise.mechanisms
        ]
        for plan in plans:
            if wanted in (plan.signature, repr(plan.mechanism)):
                return plan
        return plans[0]

    @property
    def has_fixed_training(self) -> bool:
        """Whether a mechanism from code trains within what the other shares leave of the budget."""
        return self.split is not None and not self.split.calibrates_training

    def for_model(self, dimension: int) -> "Plan":
        """Return the plan for training a model with this many parameters."""
        return self.for_share(TRAINING, dimension)

    def deviation(self, nodes: int) -> float:
        """Return the noise's standard deviation on one coordinate of a sum over so many nodes."""
        mechanism = self.mechanism
        if isinstance(mechanism, SecureSum):
            members = min(max(nodes, mechanism.colluders + 1), MAX_MEMBERS)
            mechanism = mechanism.among(members)
        variance = mechanism.expected_error(dimension=1) * nodes
        return float(variance**0.5)

    def entry(self, dimension: int, tight: bool = False) -> Entry:
        """Return what a ledger notes of one report. A node may ask for the `tight` accountant."""
        mechanism = self.mechanism
        name = repr(mechanism) if self.share == TRAINING else f"{self.share}: {mechanism!r}"
        devices = self.devices or 0
        return Entry(
            Scheme(name, dimension, self.unit, mechanism.adjacency, self.batches, devices),
            mechanism.cost(dimension),
            reports=0,
            accountant=TIGHT if tight else self.accountant,
            planned=self.split.divergences() if self.split else (),
        )

    def devices_in(self, batch: int) -> range:
        """Return the devices of a batch. A node without stacked ones is its only device."""
        return range(1) if self.devices is None else range(batch, self.devices, self.batches)


def _no_such_share(name: str) -> str:
    if name == TRAINING:
        return "Other shares take the whole budget. Lower them, or set fraction_train=0."
    return (
        f"The run has no budget for {name:.80}. Set mvu-{name:.80}-share in the run config, and "
        "build the strategy from it, with from_run_config."
    )
