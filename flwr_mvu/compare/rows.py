"""The runs of a comparison, and the row that each of them gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from flwr_mvu import checks
from flwr_mvu.mechanisms.by_name import NAMES, NONE
from flwr_mvu.plans.plan import Plan

BUILT_IN = (*NAMES, NONE)
MAX_RUNS = 10_000


class Refused(ValueError):
    """No run of this app could be shown under its label, so the comparison ends."""


@dataclass(frozen=True)
class Run:
    """What is asked of one run. The baseline's epsilon is infinite, and repeats count from 1."""

    mechanism: str
    epsilon: float
    repeat: int = 1

    @property
    def is_baseline(self) -> bool:
        return self.mechanism == NONE

    def __str__(self) -> str:
        setting = "" if self.is_baseline else f" at epsilon {self.epsilon:g}"
        return f"{self.mechanism}{setting}, repeat {self.repeat}"


@dataclass(frozen=True)
class Guarantee:
    """The epsilon that a run has spent, with all that gives it a meaning."""

    spent: float
    delta: float
    unit: str
    adjacency: str
    accountant: str

    @classmethod
    def of(cls, plan: Plan, spent: float) -> Self:
        """Return the guarantee of a run with this plan. The baseline has no budget."""
        delta = plan.budget.delta if plan.budget else 0.0
        return cls(spent, delta, plan.unit, plan.mechanism.adjacency, plan.accountant)

    @property
    def terms(self) -> str:
        """All but the epsilon, in words."""
        return (
            f"for each {self.unit}, with {self.adjacency} adjacency, at delta {self.delta:g}, "
            f"by the {self.accountant} accountant"
        )


@dataclass(frozen=True)
class Row:
    """The result of one run. A run that has failed has an `error` and nothing else."""

    run: Run
    metrics: Mapping[str, float] = field(default_factory=dict)
    """The app's last metrics, under their own names."""
    bytes_up: int = 0
    """What one node has sent in the whole run, on average over those that took part."""
    bytes_down: int = 0
    seconds: float = 0.0
    guarantee: Guarantee | None = None
    dropped: int = 0
    """The train replies that were errors or invalid."""
    error: str = ""


def planned_runs(mechanisms: Sequence[str], epsilons: Sequence[float], repeats: int) -> list[Run]:
    """Return each mechanism at each epsilon, and the baseline once, for one repeat after another.

    In that order, a comparison that is cut short has a whole table with fewer repeats.
    """
    repeats = checks.integer("repeats", repeats, 1, MAX_RUNS)
    checked = sorted({checks.number("Each epsilon", epsilon) for epsilon in epsilons})
    if not mechanisms or not checked:
        raise ValueError("Give at least one mechanism and one epsilon.")
    if checked[0] <= 0:
        raise ValueError(f"Each epsilon must be above 0, not {checked[0]:g}.")

    names = list(dict.fromkeys(mechanisms))
    private_names = [name for name in names if name != NONE]
    baselines = [(NONE, math.inf)] if NONE in names else []
    count = (len(private_names) * len(checked) + len(baselines)) * repeats
    if count > MAX_RUNS:
        raise ValueError(f"These are {count:,} runs, and the limit is {MAX_RUNS:,}. Ask for fewer.")

    settings = [(name, epsilon) for epsilon in checked for name in private_names] + baselines
    return [
        Run(name, epsilon, repeat) for repeat in range(1, repeats + 1) for name, epsilon in settings
    ]
