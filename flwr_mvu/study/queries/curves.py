"""The query for Kaplan-Meier curves: one histogram over group, interval of time and event."""

import math
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.columns import Category
from flwr_mvu.queries.estimates import DEVIATIONS, Estimate, NoisySum, NoisyValue
from flwr_mvu.queries.query import Cells, TableQuery
from flwr_mvu.queries.text import OPTIONAL
from flwr_mvu.study.queries.design import Condition, included_rows, is_rising

_MAX_INTERVALS = 1000
_CENSORED = 0
_EVENT = 1
_MIN_MARGINS_AT_RISK = 3
"""A curve ends where those at risk are fewer than this many margins of their noise."""


class SurvivalPoint(NamedTuple):
    """A curve at the end of one interval."""

    time: float
    survival: Estimate
    """Its confidence interval is for both the noise and the sampling of persons."""
    at_risk: Estimate


@dataclass(frozen=True)
class LifeTable:
    """The cells of the histogram: for each group and interval, the censored and the events.

    Attributes
    ----------
    time, event
        The columns with the duration, and with 1 for an event or 0 for censoring.
    ends
        The public times at which the intervals end. The first interval starts at 0.
    group, levels
        The column that splits the persons, and its values. Without a group there is one curve,
        under the level "".
    """

    time: str
    event: str
    ends: tuple[float, ...]
    group: str = ""
    levels: tuple[str, ...] = ("",)
    cause: Condition | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        checks.integer("The number of intervals", len(self.ends), low=1, high=_MAX_INTERVALS)
        Category(self.levels)  # It refuses levels that repeat.
        if not is_rising((0, *self.ends)):
            raise ValueError(f"ends must rise from above 0, not {self.ends!r:.100}.")

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return [self.time, self.event, self.group] if self.group else [self.time, self.event]

    @property
    def dimension(self) -> int:
        return 2 * len(self.levels) * len(self.ends)


@dataclass(frozen=True)
class Curves(TableQuery):
    """Kaplan-Meier curves of each person's first event, among the rows that `where` selects.

    One row of each person counts, and its vector is clipped to a norm of 1.
    """

    survival: LifeTable
    where: Condition

    @property
    def names(self) -> set[str]:
        return self.where.names | set(self.survival.names)

    @property
    def dimension(self) -> int:
        return self.survival.dimension

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return the histogram of each person's earliest event, or else their latest time."""
        values = {name: numbers(cells_of(name)) for name in self.survival.names}
        if self.survival.cause:
            values[self.survival.event] = self.survival.cause.indicator(values[self.survival.event])
        rows = included_rows(self.where, values.values(), cells_of, len(persons))
        times = values[self.survival.time][rows]
        has_event = values[self.survival.event][rows] == 1

        # Sort by person, with events first. Events go by rising time, and the rest by falling time.
        rows = rows[np.lexsort((np.where(has_event, times, -times), ~has_event, persons[rows]))]
        chosen = rows[np.diff(persons[rows], prepend=-1) != 0]

        def vectors_of(piece: slice) -> np.ndarray:
            return self.vectors(lambda name: values[name][chosen[piece]])

        return self.bounded_sum(vectors_of, np.ones(len(chosen)))

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Refuse, as weights cannot tell which rows are one person's."""
        raise ValueError("Only a study answers this query.")

    def vectors(self, cells_of: Cells) -> np.ndarray:
        """Return each row's cells in the life table, which add up to at most 1.

        Whoever is censored within an interval is at risk for that part of it. So that part is
        censored at the interval's end, and the rest at its start. A row with a missing cell adds
        nothing.
        """
        table = self.survival
        times = numbers(cells_of(table.time))
        events = numbers(cells_of(table.event))
        groups = np.zeros(len(times), int)
        if table.group:
            groups = Category(table.levels).places(cells_of(table.group))
        rows = np.flatnonzero((times >= 0) & np.isin(events, (0, 1)) & (groups < len(table.levels)))
        times = times[rows]
        groups = groups[rows]

        intervals = len(table.ends)
        has_event = (events[rows] == 1) & (times <= table.ends[-1])
        interval = np.searchsorted(table.ends, times).clip(max=intervals - 1)
        intervals_elapsed = np.interp(times, (0, *table.ends), range(intervals + 1))
        part_at_risk = np.where(has_event, 1, intervals_elapsed - interval)

        cells = np.zeros((len(events), len(table.levels), intervals, 2))
        cells[rows, groups, interval - 1, _CENSORED] = np.where(interval > 0, 1 - part_at_risk, 0)
        cells[rows, groups, interval, np.where(has_event, _EVENT, _CENSORED)] = part_at_risk
        return cells.reshape(len(events), -1)

    def estimate(self, noisy: NoisySum) -> dict[str, list[SurvivalPoint]]:
        """Return each level's curve, as far as the noise lets it be seen."""
        size = 2 * len(self.survival.ends)
        return {
            level: _kaplan_meier(self.survival.ends, noisy.part(index * size, size).cells())
            for index, level in enumerate(self.survival.levels)
        }


def _kaplan_meier(ends: tuple[float, ...], cells: list[NoisyValue]) -> list[SurvivalPoint]:
    """Return the product-limit estimate from one group's censored and events, which alternate."""
    from_each_cell_on = list(accumulate(reversed(cells)))[::-1]
    numbers_at_risk = from_each_cell_on[_CENSORED::2]
    numbers_of_events = cells[_EVENT::2]

    curve = []
    survival = 1.0
    noise = NoisyValue(0)
    greenwood_variance = 0.0
    for time, at_risk, events in zip(ends, numbers_at_risk, numbers_of_events, strict=True):
        if at_risk.value <= max(_MIN_MARGINS_AT_RISK * at_risk.margin, 1):
            break
        hazard = events.value / at_risk.value

        # The delta method, for the noise and for Greenwood's variance alike.
        noise = noise * (1 - hazard) + (at_risk * hazard - events) * (survival / at_risk.value)
        hazard_variance = max(hazard * (1 - hazard), 0) / at_risk.value
        greenwood_variance = greenwood_variance * (1 - hazard) ** 2 + survival**2 * hazard_variance
        survival *= 1 - hazard

        margin = math.hypot(noise.margin, DEVIATIONS * math.sqrt(greenwood_variance))
        estimate = Estimate(survival, survival - margin, survival + margin).within(0, 1)
        curve.append(SurvivalPoint(time, estimate, at_risk.as_count()))
    return curve
