"""The exact composition of equal draws of the index mechanism, under replace adjacency."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flwr_mvu.accounting.search import last_true

MAX_DRAWS = 512
"""Beyond this, the convolution would slow calibration down."""
SPARE_DELTA = 0.01
"""The share of delta that is kept for a node that goes on to other mechanisms."""


@dataclass(frozen=True)
class Draws:
    """`count` privacy losses. Each is `loss` with probability `hit`, and else minus that, or 0."""

    loss: float
    hit: float
    count: int

    def __post_init__(self) -> None:
        if math.isnan(self.loss + self.hit):
            raise ValueError("A draw's privacy loss is NaN, so nothing bounds it.")

    def joined(self, other: "Draws", count: int) -> "Draws | None":
        """Return `count` draws of the kind that both have, or None if they differ."""
        kinds = {(each.loss, each.hit): each for each in (self, other) if each.count}
        return None if len(kinds) > 1 else replace([self, *kinds.values()][-1], count=count)

    def fit(self, epsilon: float, delta: float) -> bool:
        """Tell whether the draws are (epsilon, delta)-DP, with `SPARE_DELTA` of delta left."""
        if self.count > MAX_DRAWS:
            return False
        losses = self.loss * np.arange(-self.count, self.count + 1)
        exact = self._chances @ -np.expm1(np.minimum(epsilon - losses, 0))
        return bool(exact * (1 + 1e-9) <= delta * (1 - SPARE_DELTA))

    def epsilon(self, delta: float) -> float:
        """Return the least epsilon that fits, and at most the pure one."""
        return last_true(lambda epsilon: self.fit(epsilon, delta), self.loss * self.count, 0)

    @cached_property
    def _chances(self) -> np.ndarray:
        """Of each total loss. All terms are positive, so even the tails are precise."""
        miss = self.hit * math.exp(-self.loss)
        one, total = np.array([miss, max(1 - self.hit - miss, 0), self.hit]), np.ones(1)
        for bit in f"{self.count:b}":
            total = np.convolve(total, total)
            total = np.convolve(total, one) if bit == "1" else total
        return total
