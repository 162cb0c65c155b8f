"""Sharing a norm of 1 among the parts of a query's vector."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import MAX_DIMENSION


class Blocks:
    """The parts of a vector, which share its budget by their weights.

    Each part is scaled by the square root of its share of the weights. If every part has a norm of
    at most 1, so has the joined vector.
    """

    def __init__(self, sizes_and_weights: Iterable[tuple[int, float]]) -> None:
        self.sizes, weights = zip(*sizes_and_weights, strict=True)
        total_weight = sum(weights)
        self._scales = [math.sqrt(weight / total_weight) for weight in weights]
        self.dimension: int = sum(self.sizes)
        if self.dimension > MAX_DIMENSION:
            raise ValueError(
                f"The question takes {self.dimension:,} numbers, and the limit is "
                f"{MAX_DIMENSION:,}. Ask for fewer columns, categories or bins."
            )

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the parts, each scaled, as one vector."""
        scaled = [part * scale for part, scale in zip(parts, self._scales, strict=True)]
        return np.concatenate(scaled)

    def split(self, noisy: NoisySum) -> list[NoisySum]:
        """Return the parts of a noisy sum of joined vectors, each in its own units again."""
        parts = []
        start = 0
        for size, scale in zip(self.sizes, self._scales, strict=True):
            parts.append(noisy.part(start, size, scale))
            start += size
        return parts


def one_hot(index: int, size: int) -> np.ndarray:
    """Return a vector of zeros with a 1 at `index`."""
    vector = np.zeros(size)
    vector[index] = 1
    return vector
