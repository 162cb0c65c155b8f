"""The query for Kaplan-Meier curves: a life table, over groups and intervals of time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.columns import Category
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery, exact
from flwr_mvu.queries.text import OPTIONAL
from flwr_mvu.study.queries.design import Condition, included_rows, is_rising

_MAX_INTERVALS = 1000
_TIMING_WEIGHT = 0.1
"""The share of a question's budget that goes to where the times lie within their intervals."""


@dataclass(frozen=True)
class LifeTable:
    """What the cells of the table are.

    Attributes
    ----------
    time, event
        The columns with the duration, and with 1 for an event or 0 for censoring.
    ends
        The public times at which the intervals end. The first interval starts at 0.
    group, levels
        The column that splits the persons, and its values. Without a group there is one curve,
        under the level "".
    cause
        With one, a row has the event if this comparison of the `event` column holds.
    has_timing
        Whether the sum has a second block, for `FollowUp.still_at_risk` and `time_lost`. A study
        that version 0.3 began has asked without it.
    """

    time: str
    event: str
    ends: tuple[float, ...]
    group: str = ""
    levels: tuple[str, ...] = ("",)
    cause: Condition | None = field(default=None, metadata=OPTIONAL)
    has_timing: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        checks.integer("The number of intervals", len(self.ends), low=1, high=_MAX_INTERVALS)
        Category(self.levels)  # It refuses levels that repeat.
        if not is_rising((0, *self.ends)):
            raise ValueError(f"ends must rise from above 0, not {self.ends!r:.100}.")

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return [self.time, self.event, self.group] if self.group else [self.time, self.event]


class FollowUp(NamedTuple):
    """One group's part of the noisy sum."""

    times: np.ndarray
    """Zero, and then the end of each interval."""
    exits: NoisySum
    """For each interval, the censored and then the events.

    Whoever is censored within an interval is at risk for that part of it. So that part is censored
    at the interval's end, and the rest at its start.
    """
    still_at_risk: NoisySum
    """For each of the `times`, those who are at risk then, but are in no later interval's exits."""
    time_lost: NoisySum
    """For each interval, the parts of it that follow its events, added up."""


@dataclass(frozen=True)
class Curves(TableQuery):
    """The life table of each person's first event, among the rows that `where` selects.

    One row of each person counts. It adds amounts of at most 1 in all to each block, and the blocks
    share a norm of 1.
    """

    survival: LifeTable
    where: Condition

    @property
    def names(self) -> set[str]:
        return self.where.names | set(self.survival.names)

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _blocks(self) -> Blocks:
        groups = len(self.survival.levels)
        size = 2 * len(self.survival.ends)
        blocks = [(groups * size, 1 - _TIMING_WEIGHT), (groups * (size + 1), _TIMING_WEIGHT)]
        return Blocks(blocks if self.survival.has_timing else blocks[:1])

    def total(self, cells_of: Cells, weights: np.ndarray) -> np.ndarray:
        """Refuse, as weights cannot tell which rows are one person's."""
        raise ValueError("Only a study answers this query.")

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Return a site's sum. `persons` has a number from 0 for each row."""
        times, has_event, groups = self._first_events(cells_of, persons)
        edges = np.array([0, *self.survival.ends])
        intervals = len(edges) - 1
        has_event = has_event & (times <= edges[-1])
        times = times.clip(0, edges[-1])
        interval = np.searchsorted(edges[1:], times)
        elapsed = (times - edges[interval]) / np.diff(edges)[interval]

        def tally(size: int, cell: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            cells_in_all = len(self.survival.levels) * size
            return np.bincount(size * groups + cell, exact(amounts), minlength=cells_in_all)

        at_the_end = np.where(has_event, 1, elapsed)
        at_the_start = np.where(interval > 0, 1 - at_the_end, 0)
        exits = tally(2 * intervals, 2 * interval + has_event, at_the_end)
        exits = exits + tally(2 * intervals, 2 * (interval - 1).clip(0), at_the_start)
        if not self.survival.has_timing:
            return self._blocks.join([exits])

        # A group has its cells of `still_at_risk`, and then those of `time_lost`.
        lasts = times == edges[interval + 1]
        cell = np.select([lasts, has_event], [interval + 1, len(edges) + interval], interval)
        timing = tally(2 * intervals + 1, cell, np.where(lasts, 1, 1 - elapsed))
        return self._blocks.join([exits, timing])

    def _first_events(
        self, cells_of: Cells, persons: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the time, event and group of each person's earliest event, or else latest row."""
        table = self.survival
        times = numbers(cells_of(table.time))
        events = numbers(cells_of(table.event))
        if table.cause:
            events = table.cause.indicator(events)
        groups = np.zeros(len(times), int)
        if table.group:
            groups = Category(table.levels).places(numbers(cells_of(table.group)))
        rows = included_rows(self.where, [times], cells_of, len(persons))
        rows = rows[np.isin(events[rows], (0, 1)) & (groups[rows] < len(table.levels))]

        # Sort by person, with events first. Events go by rising time, and the rest by falling time.
        has_event = events == 1
        order = np.where(has_event, times, -times)
        rows = rows[np.lexsort((order[rows], ~has_event[rows], persons[rows]))]
        chosen = rows[np.diff(persons[rows], prepend=-1) != 0]
        return times[chosen], has_event[chosen], groups[chosen]

    def estimate(self, noisy: NoisySum) -> list[FollowUp]:
        """Split the noisy sum into each level's part, in units of persons."""
        times = np.array([0, *self.survival.ends])
        intervals = len(self.survival.ends)
        all_exits, *all_timing = self._blocks.split(noisy)
        groups = []
        for index in range(len(self.survival.levels)):
            exits = all_exits.part(index * 2 * intervals, 2 * intervals)
            size = 2 * intervals + 1
            if all_timing:
                timing = all_timing[0].part(index * size, size)
            else:
                timing = _guessed_timing(exits, start=self.dimension + index * size)
            still_at_risk = timing.part(0, len(times))
            groups.append(FollowUp(times, exits, still_at_risk, timing.part(len(times), intervals)))
        return groups


def _guessed_timing(exits: NoisySum, start: int) -> NoisySum:
    """Return the block that evenly spread times would give, with an error to allow for others."""
    censored = exits.values[0::2]
    events = exits.values[1::2]
    values = np.concatenate([censored[:1], censored, events]) / 2
    deviation = max(abs(censored[0]) / 2, events.max() / 4, exits.deviation)
    return NoisySum(values, deviation, exits.payloads, start)
