"""What the mod and the strategy must agree on."""

from dataclasses import dataclass, replace

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import TIGHT, Budget, check_budget
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import CLIENT, DEVICE, EXAMPLE, PERSON, TRAINING, Entry, Scheme
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.summed import MAX_MEMBERS, SecureSum
from flwr_mvu.plans.split import BudgetSplit


@dataclass(frozen=True)
class Plan:
    """A mechanism, a budget, and the batches in which a node's devices or examples report."""

    mechanism: Mechanism
    budget: Budget | None = None
    batches: int = 1
    devices: int | None = None
    per_person: bool = False
    on_top: bool = False
    """Whether `budget` is for this run alone, and not for all that a ledger holds."""
    split: BudgetSplit | None = None
    """With one, `mechanism` is a first guess until `for_share` is called."""
    share: str = TRAINING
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
        object.__setattr__(self, "batches", checks.integer("batches", self.batches, 1, 2**31))
        if self.devices is not None:
            devices = checks.integer("devices", self.devices, self.batches, 2**31)
            object.__setattr__(self, "devices", devices)
            if self.mechanism.adjacency == ADD_REMOVE:
                raise ValueError("A pool of devices needs replace or zero-out adjacency.")
            if self.has_questions or self.is_secure:
                raise ValueError(
                    "A pool of devices has no statistics, evaluation or secure sum. "
                    "Give each device a node of its own."
                )
        if self.per_person and self.mechanism.adjacency != ADD_REMOVE:
            raise ValueError('mvu-unit = "person" needs mvu-examples, a rough count of persons.')
        if self.adapts_clip and self.mechanism.adjacency != ADD_REMOVE:
            raise ValueError("mvu-adaptive-clip is for examples or persons. Set mvu-examples.")
        if self.unit == CLIENT and self.batches > 1:
            raise ValueError(
                "batches needs disjoint data: use add-remove adjacency or a pool of devices."
            )

    @property
    def unit(self) -> str:
        """What the guarantee protects."""
        if self.mechanism.adjacency == ADD_REMOVE:
            return PERSON if self.per_person else EXAMPLE
        return CLIENT if self.devices is None else DEVICE

    @property
    def shares(self) -> dict[str, Share]:
        """By name. A mechanism that is given in code has no plan for its reports, and so none."""
        return {share.name: share for share in self.split.shares} if self.split else {}

    @property
    def has_questions(self) -> bool:
        return bool(self.shares.keys() - {TRAINING})

    @property
    def is_secure(self) -> bool:
        return isinstance(self.mechanism, SecureSum)

    @property
    def secure_sum(self) -> SecureSum:
        if not isinstance(self.mechanism, SecureSum):
            raise ValueError("This run has no secure sum. Set mvu-secure-sum on both sides.")
        return self.mechanism

    @property
    def accountant(self) -> str:
        return self.budget.accountant if self.budget else self.mechanism.accountant

    @property
    def signature(self) -> str:
        """A short text that differs if two sides would count spend or decode differently."""
        schedule = f"{self.mechanism.fingerprint.hex()}/{self.batches}/{self.devices or 0}"
        return f"{schedule}/{PERSON}" if self.per_person else schedule

    def for_share(self, name: str, dimension: int = 1, wanted: str | None = None) -> "Plan":
        """Return the plan of one share, for vectors of this size.

        All that "auto" chooses among fit the same budget. So the other side, or a checkpoint, may
        pick one by its `wanted` signature or mechanism.
        """
        if name == TRAINING and self.split is None:
            return self
        if not (self.split and name in self.shares):
            raise ValueError(
                "Other shares take the whole budget. Lower them, or set fraction_train=0."
                if name == TRAINING
                else f"The run has no budget for {name:.80}. Set mvu-{name:.80}-share in the run "
                "config, and build both sides from it, with MVUMod() and from_run_config."
            )
        mechanisms, most = self.split.mechanisms(name, dimension if name == TRAINING else None)
        own = replace(self, share=name, share_budget=most)
        own = own if name == TRAINING else replace(own, batches=1)
        options = [replace(own, mechanism=each) for each in mechanisms]
        return next((p for p in options if wanted in (p.signature, repr(p.mechanism))), options[0])

    def for_model(self, dimension: int) -> "Plan":
        return self.for_share(TRAINING, dimension)

    def deviation(self, nodes: int) -> float:
        """Return that of the noise on one coordinate of a sum over this many nodes."""
        mechanism = self.mechanism
        if isinstance(mechanism, SecureSum):
            mechanism = mechanism.among(min(max(nodes, mechanism.colluders + 1), MAX_MEMBERS))
        return float((mechanism.expected_error(dimension=1) * nodes) ** 0.5)

    def entry(self, dimension: int, tight: bool = False) -> Entry:
        """Return what a ledger notes of one report. A node may ask for the `tight` accountant."""
        mechanism = self.mechanism
        name = repr(mechanism) if self.share == TRAINING else f"{self.share}: {mechanism!r}"
        guarantee = self.unit, mechanism.adjacency
        scheme = Scheme(name, dimension, *guarantee, self.batches, self.devices or 0)
        planned = self.split.divergences() if self.split else ()
        accountant = TIGHT if tight else self.accountant
        return Entry(scheme, mechanism.cost(dimension), 0, accountant, planned)

    def devices_in(self, batch: int) -> range:
        """Return the devices of a batch. A node without a pool is its only device."""
        return range(1) if self.devices is None else range(batch, self.devices, self.batches)
