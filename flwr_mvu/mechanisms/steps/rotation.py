"""A public random rotation that spreads a vector evenly over its coordinates.

It is orthogonal for every seed, so it changes no norm and no distance, but for the error that
"Rounding" in docs/proofs.md accounts for.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import seeded_signs

_STAGE_BITS = 4
"""A stage of the transform sums 2^4 terms. The bound on its rounding rests on that."""


def hadamard(values: np.ndarray, block: int) -> np.ndarray:
    """Return the orthonormal Hadamard transforms of `len(values) / block` interleaved sets.

    A stage transforms the slowest axis and makes it the fastest, in one BLAS call.
    """
    for matrix in _stages(block, values.dtype):
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.ravel()


def inverse_hadamard(values: np.ndarray, block: int) -> np.ndarray:
    """Return the values of which these are the `hadamard` transform."""
    for matrix in reversed(_stages(block, values.dtype)):
        values = matrix @ values.reshape(-1, len(matrix)).T
    return values.ravel()


@cache
def _stages(block: int, dtype: np.dtype) -> list[np.ndarray]:
    """Return small Hadamard matrices whose sizes multiply to `block`."""
    full_stages, other_bits = divmod(block.bit_length() - 1, _STAGE_BITS)
    sizes = [2**_STAGE_BITS] * full_stages
    if other_bits > 0:
        sizes.append(2**other_bits)
    return [_hadamard_matrix(size).astype(dtype) for size in sizes]


def _hadamard_matrix(size: int) -> np.ndarray:
    indices = np.arange(size)
    shared_bits = np.bitwise_count(indices[:, None] & indices)
    return (-1.0) ** shared_bits / np.sqrt(size)


@dataclass(frozen=True)
class Rotation:
    """Random signs, and then Hadamard transforms of `block` coordinates, within one segment.

    `block` is a power of two. If it does not divide the segment, a second pass covers the last
    `block` coordinates, so nothing is padded. For a unit vector, each output has a mean square of
    at most 1 / block.
    """

    block: int

    @classmethod
    def for_dimension(cls, dimension: int, largest_block: int) -> "Rotation":
        """Return the rotation with the largest block that a vector of this length allows."""
        largest_power_of_two = 1 << (dimension.bit_length() - 1)
        return cls(min(largest_block, largest_power_of_two))

    def apply(self, segment: np.ndarray, seed: int) -> np.ndarray:
        """Return the rotated segment."""
        head_length = len(segment) - len(segment) % self.block
        signs = seeded_signs(seed, "rotation", head_length)
        rotated = hadamard(segment[:head_length] * signs, self.block)
        if head_length < len(segment):
            rotated = np.concatenate([rotated, segment[head_length:]])
            tail = rotated[-self.block :]
            tail[:] = hadamard(tail * seeded_signs(seed, "tail", self.block), self.block)
        return rotated

    def undo(self, segment: np.ndarray, seed: int) -> None:
        """Rotate a segment back, in place."""
        head_length = len(segment) - len(segment) % self.block
        if head_length < len(segment):
            tail = segment[-self.block :]
            tail[:] = inverse_hadamard(tail, self.block) * seeded_signs(seed, "tail", self.block)
        head = segment[:head_length]
        head[:] = inverse_hadamard(head, self.block) * seeded_signs(seed, "rotation", head_length)
