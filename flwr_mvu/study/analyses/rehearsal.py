"""A study's analyses on a table in memory, with the noise that its sites would add.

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
from flwr_mvu.study.queries.regression import SLOT


@dataclass
class Rehearsal:
    """An `Ask`. Each of its persons stands for `copies` of them."""

    deviation_of: Callable[[str], float]
    """For a share's name."""
    columns: Mapping[str, np.ndarray]
    persons: np.ndarray
    random: np.random.Generator
    copies: float = 1.0

    def __call__(self, query: Query, share: str, name: object = None, arrays: Any = None) -> Answer:
        assert isinstance(query, TableQuery)
        columns = {SLOT: np.zeros(len(self.persons)), **self.columns}
        total = query.total_by_person(columns.__getitem__, self.persons) * self.copies
        deviation = self.deviation_of(share)
        noisy = self.random.normal(total, deviation)
        return Answer(share, payloads=1, values=noisy, variance=deviation**2, query=query)


def noise_of(plan: Plan, sites: int) -> Callable[[str], float]:
    return cache(lambda share: plan.for_share(share).deviation(sites))


def drawn(
    persons: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `count` persons who are drawn with replacement, and whose each is."""
    sizes, chosen = np.bincount(persons), random.integers(persons.max() + 1, size=count)
    owners = np.repeat(np.arange(count), sizes[chosen])
    within = np.arange(len(owners)) - (sizes[chosen].cumsum() - sizes[chosen])[owners]
    return np.argsort(persons, kind="stable")[
        (sizes.cumsum() - sizes)[chosen][owners] + within
    ], owners
