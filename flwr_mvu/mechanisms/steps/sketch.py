"""The sketch behind `max_bytes`: a few coordinates that estimate a long vector without bias.

A sketch may lengthen a vector, so the pipeline clips again after it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import seeded_bytes, seeded_signs, seeded_words
from flwr_mvu.mechanisms.steps.rotation import hadamard, inverse_hadamard

_FOLD_WIDTH = 2**18
_FOLDED_PER_KEPT = 4
"""A large sample gets a wider fold, of at least this many values for each that is kept."""
_SHIFT_BYTES = 4


@dataclass(frozen=True)
class Sketch:
    """Folds a vector to `width` values with public signs, rotates them all, and keeps `kept`.

    The round's seed fixes the fold and the rotation, so the server inverts once. Each report has
    its own sample, so the error of sampling averages out over clients.
    """

    dimension: int
    kept: int

    @property
    def width(self) -> int:
        """The length of the fold, a power of two. Shorter vectors are padded with zeros."""
        wanted = min(self.dimension, max(_FOLD_WIDTH, _FOLDED_PER_KEPT * self.kept))
        return 1 << (wanted - 1).bit_length()

    @property
    def fold_error(self) -> float:
        """The squared error of folding a dense unit vector, which more clients do not reduce."""
        full_rows, rest = divmod(self.dimension, self.width)
        pairs_in_different_rows = self.dimension**2 - full_rows * self.width**2 - rest**2
        return pairs_in_different_rows / (self.dimension * self.width)

    def positions(self, header: Header) -> np.ndarray:
        """Return the report's sample of the rotated values, drawn with replacement."""
        return seeded_words(header.sample_seed, "sample", self.kept) & (self.width - 1)

    def apply(self, vector: np.ndarray, factor: float, header: Header) -> np.ndarray:
        """Return the kept values of `vector * factor`, scaled to the same expected squared norm."""
        folded = np.zeros(self.width, vector.dtype)
        for in_vector, in_fold, signs in self._runs(header.public_seed):
            folded[in_fold] += vector[in_vector] * signs
        kept = hadamard(folded, self.width).take(self.positions(header))
        return kept * (factor * math.sqrt(self.width / self.kept))

    def undo(self, sums: np.ndarray, public_seed: int) -> np.ndarray:
        """Return the sum of the vectors, from the sums of the kept values at each position."""
        folded = inverse_hadamard(sums, self.width) * math.sqrt(self.width / self.kept)
        vector = np.empty(self.dimension)
        for in_vector, in_fold, signs in self._runs(public_seed):
            np.multiply(folded[in_fold], signs, out=vector[in_vector])
        return vector

    def _runs(self, seed: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield runs of the vector, the run of the fold that each is added to, and its signs.

        Each row of `width` coordinates gives two runs: before and after its shift wraps around.
        """
        width = self.width
        for row, start in enumerate(range(0, self.dimension, width)):
            length = min(width, self.dimension - start)
            signs = seeded_signs(seed, f"fold {row}", length)
            shift = self._shift(seed, row)
            wrap = min(length, width - shift)
            yield slice(start, start + wrap), slice(shift, shift + wrap), signs[:wrap]
            yield slice(start + wrap, start + length), slice(0, length - wrap), signs[wrap:]

    def _shift(self, seed: int, row: int) -> int:
        """Return a row's cyclic shift, by which no two coordinates collide in every round."""
        if row == 0:
            return 0
        return int.from_bytes(seeded_bytes(seed, f"shift {row}", _SHIFT_BYTES)) % self.width
