"""Kaplan-Meier curves by group, from one histogram over group, interval of time and outcome."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.columns import Category
from flwr_mvu.queries.estimates import DEVIATIONS, Estimate, Noisy, NoisySum
from flwr_mvu.queries.query import Cells, TableQuery

_CLEAR_OF_THE_NOISE = 3
"""A curve ends where those at risk are fewer than this many margins of their noise."""


class Step(NamedTuple):
    time: float
    survival: Estimate
    """Its interval is for both the noise and the sampling of persons."""
    at_risk: Estimate


@dataclass(frozen=True)
class Survival(TableQuery):
    """`event` is 1 or 0, and `ends` are the public times at which the curves are wanted.

    Whoever is censored within an interval is at risk for that part of it. A row with a missing
    cell adds nothing. Without a `group` there is one curve, under the level "".
    """

    time: str
    event: str
    ends: tuple[float, ...]
    group: str = ""
    levels: tuple[str, ...] = ("",)

    def __post_init__(self) -> None:
        checks.integer("The number of intervals", len(self.ends), 1, 1000)
        Category(self.levels)
        if not all(start < end < math.inf for start, end in pairwise((0, *self.ends))):
            raise ValueError(f"ends must rise from above 0, not {self.ends!r:.100}.")

    @property
    def names(self) -> list[str]:
        return [self.time, self.event, *filter(None, [self.group])]

    @property
    def dimension(self) -> int:
        return 2 * len(self.levels) * len(self.ends)

    def vectors(self, cells_of: Cells) -> np.ndarray:
        times, events = numbers(cells_of(self.time)), numbers(cells_of(self.event))
        groups = np.zeros(len(times), int)
        if self.group:
            groups = Category(self.levels).places(cells_of(self.group))
        rows = np.flatnonzero((times >= 0) & np.isin(events, (0, 1)) & (groups < len(self.levels)))
        times, groups, count = times[rows], groups[rows], len(self.ends)
        died = (events[rows] == 1) & (times <= self.ends[-1])
        elapsed = np.interp(times, (0, *self.ends), range(count + 1))
        interval = np.searchsorted(self.ends, times).clip(max=count - 1)
        part = np.where(died, 1, elapsed - interval)
        found = np.zeros((len(events), len(self.levels), count, 2))
        found[rows, groups, interval - 1, 0] = (1 - part) * (interval > 0)
        found[rows, groups, interval, died.astype(int)] = part
        return found.reshape(len(events), -1)

    def estimate(self, noisy: NoisySum) -> dict[str, list[Step]]:
        """Return each level's curve, as far as the noise lets it be seen."""
        size = 2 * len(self.ends)
        parts = (noisy.part(start, size).cells() for start in range(0, self.dimension, size))
        return {level: self._curve(cells) for level, cells in zip(self.levels, parts, strict=True)}

    def _curve(self, cells: list[Noisy]) -> list[Step]:
        at_risk = list(accumulate(reversed(cells)))[::-2]
        steps, survival, error, greenwood = [], 1.0, Noisy(0), 0.0
        for time, risk, events in zip(self.ends, at_risk, cells[1::2], strict=True):
            if risk.value <= max(_CLEAR_OF_THE_NOISE * risk.margin, 1):
                break
            hazard = events.value / risk.value
            # The delta method, for the noise and for Greenwood's variance alike.
            error = error * (1 - hazard) + (risk * hazard - events) * (survival / risk.value)
            binomial = max(hazard * (1 - hazard), 0) / risk.value
            greenwood = greenwood * (1 - hazard) ** 2 + survival**2 * binomial
            survival *= 1 - hazard
            margin = math.hypot(error.margin, DEVIATIONS * math.sqrt(greenwood))
            found = Estimate(survival, survival - margin, survival + margin).within(0, 1)
            steps.append(Step(time, found, risk.as_count()))
        return steps
