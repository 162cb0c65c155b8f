"""Reduces a vector of any size to a few coordinates, without bias."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import public_bytes, public_signs
from flwr_mvu.mechanisms.steps.rotation import hadamard, inverse_hadamard

_FOLD_WIDTH = 2**18


@dataclass(frozen=True)
class Sketch:
    """Fold to `width` values with public signs, rotate them all, and keep `kept` of them.

    The round's seed fixes the fold and the rotation, so the server inverts once. Each report has
    its own sample, so sampling error averages out over clients.
    """

    dimension: int
    kept: int

    @property
    def width(self) -> int:
        """A power of two. Shorter vectors are padded with zeros."""
        return 1 << (min(self.dimension, max(_FOLD_WIDTH, 4 * self.kept)) - 1).bit_length()

    @property
    def fold_error(self) -> float:
        """The squared error of folding a dense unit vector, which more clients do not reduce."""
        rows, rest = divmod(self.dimension, self.width)
        pairs = self.dimension**2 - rows * self.width**2 - rest**2  # Those in different rows.
        return pairs / (self.dimension * self.width)

    def positions(self, header: Header) -> np.ndarray:
        """Return the report's sample of the rotated values, drawn with replacement."""
        random = public_bytes(header.sample_seed, "sample", 4 * self.kept)
        return np.frombuffer(random, "<u4") & (self.width - 1)

    def apply(self, vector: np.ndarray, factor: float, header: Header) -> np.ndarray:
        """Return the kept values of `vector * factor`, scaled to the same expected squared norm."""
        folded = np.zeros(self.width, vector.dtype)
        for source, target, signs in self._runs(header.public_seed):
            folded[target] += vector[source] * signs
        kept = hadamard(folded, self.width).take(self.positions(header))
        return kept * (factor * math.sqrt(self.width / self.kept))

    def undo(self, sums: np.ndarray, public_seed: int) -> np.ndarray:
        """Return the sum of the vectors, from the sums of the kept values at each position."""
        folded = inverse_hadamard(sums, self.width) * math.sqrt(self.width / self.kept)
        vector = np.empty(self.dimension)
        for source, target, signs in self._runs(public_seed):
            np.multiply(folded[target], signs, out=vector[source])
        return vector

    def _runs(self, seed: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield runs of the vector, the run of the fold that each is added to, and its signs."""
        width = self.width
        for row, start in enumerate(range(0, self.dimension, width)):
            length = min(width, self.dimension - start)
            signs = public_signs(seed, f"fold {row}", length)
            # A cyclic shift, so that no two coordinates collide in every round.
            shift = int.from_bytes(public_bytes(seed, f"shift {row}", 4)) % width if row else 0
            split = min(length, width - shift)
            yield slice(start, start + split), slice(shift, shift + split), signs[:split]
            yield slice(start + split, start + length), slice(length - split), signs[split:]
