"""A study's analyses on a table in memory, with normal noise of the size that its sites would add.

It protects nobody. It is for planning with made-up data, and for measuring the methods.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.plans.plan import Plan
from flwr_mvu.queries.query import Query, TableQuery
from flwr_mvu.study.queries.regression import SITE_SLOT


@dataclass
class Rehearsal:
    """An `interface.Ask` that answers from one table.

    Attributes
    ----------
    deviation_of
        From a share's name to the standard deviation of the noise in its sums.
    columns
        The table. A category's cells are the indices of its levels.
    persons
        For each row, its person's number from 0.
    random
        The source of the noise.
    copies
        The number of persons for whom each of the table's stands.
    """

    deviation_of: Callable[[str], float]
    columns: Mapping[str, np.ndarray]
    persons: np.ndarray
    random: np.random.Generator
    copies: float = 1.0

    def __call__(self, query: Query, share: str, name: object = None, arrays: Any = None) -> Answer:
        assert isinstance(query, TableQuery)  # A prediction is not rehearsed.
        columns = {SITE_SLOT: np.zeros(len(self.persons)), **self.columns}
        total = query.total_by_person(columns.__getitem__, self.persons) * self.copies
        deviation = self.deviation_of(share)
        noisy = self.random.normal(total, deviation)
        return Answer(share, payloads=1, values=noisy, variance=deviation**2, query=query)


def noise_of(plan: Plan, sites: int) -> Callable[[str], float]:
    """Return a rehearsal's `deviation_of`, for a run of this plan on so many sites."""
    return cache(lambda share: plan.for_share(share).deviation(sites))


def bootstrap_persons(
    persons: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` persons with replacement. Return their rows, and each row's new person."""
    rows_by_person = np.argsort(persons, kind="stable")
    sizes = np.bincount(persons)
    starts = sizes.cumsum() - sizes

    chosen = random.integers(persons.max() + 1, size=count)
    new_persons = np.repeat(np.arange(count), sizes[chosen])
    new_starts = sizes[chosen].cumsum() - sizes[chosen]
    within_person = np.arange(len(new_persons)) - new_starts[new_persons]
    return rows_by_person[starts[chosen][new_persons] + within_person], new_persons
