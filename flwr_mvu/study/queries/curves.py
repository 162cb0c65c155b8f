"""A study's Kaplan-Meier query: each person's time to a first event, among the rows that count."""

from dataclasses import dataclass

import numpy as np

from flwr_mvu.queries.cells import numbers
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Cells, TableQuery
from flwr_mvu.study.queries.design import Condition, usable
from flwr_mvu.study.queries.survival import Step, Survival


@dataclass(frozen=True)
class Curves(TableQuery):
    survival: Survival
    where: Condition

    @property
    def names(self) -> set[str]:
        return self.where.names | {*self.survival.names}

    @property
    def dimension(self) -> int:
        return self.survival.dimension

    def total_by_person(self, cells_of: Cells, persons: np.ndarray) -> np.ndarray:
        """Of a person's rows, the earliest with an event counts, or else the latest."""
        values = {name: numbers(cells_of(name)) for name in self.survival.names}
        rows = np.flatnonzero(usable(self.where, values.values(), cells_of, len(persons)) == 1)
        times, events = values[self.survival.time][rows], values[self.survival.event][rows] == 1
        rows = rows[np.lexsort((np.where(events, times, -times), ~events, persons[rows]))]
        chosen = rows[np.diff(persons[rows], prepend=-1) != 0]
        return self.survival.total(lambda name: values[name][chosen], np.ones(len(chosen)))

    def estimate(self, noisy: NoisySum) -> dict[str, list[Step]]:
        return self.survival.estimate(noisy)
