"""Sharing a norm of 1 among the parts of a vector."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import MAX_DIMENSION


class Blocks:
    """Parts of these sizes, each of norm at most 1, that share the budget by their weights."""

    def __init__(self, sizes_and_weights: Iterable[tuple[int, float]]) -> None:
        self.sizes, weights = zip(*sizes_and_weights, strict=True)
        self._scales = [math.sqrt(weight / sum(weights)) for weight in weights]
        self.dimension = sum(self.sizes)
        if self.dimension > MAX_DIMENSION:
            raise ValueError(
                f"The question takes {self.dimension:,} numbers, and the limit is "
                f"{MAX_DIMENSION:,}. Ask for fewer columns, categories or bins."
            )

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([p * scale for p, scale in zip(parts, self._scales, strict=True)])

    def split(self, noisy: NoisySum) -> list[NoisySum]:
        starts = accumulate(self.sizes[:-1], initial=0)
        return [noisy.part(*each) for each in zip(starts, self.sizes, self._scales, strict=True)]


def one_hot(index: int, size: int) -> np.ndarray:
    vector = np.zeros(size)
    vector[index] = 1
    return vector
