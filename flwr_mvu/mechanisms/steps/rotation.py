"""A public random rotation that spreads a vector evenly over its coordinates."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import public_signs

_RADIX_BITS = 4


@cache
def _stages(block: int, dtype: np.dtype) -> list[np.ndarray]:
    """Return small orthonormal Hadamard matrices whose sizes multiply to `block`."""
    whole, rest = divmod(block.bit_length() - 1, _RADIX_BITS)
    indices = [np.arange(2**bits) for bits in [_RADIX_BITS] * whole + [rest] if bits]
    return [
        ((-1.0) ** np.bitwise_count(i[:, None] & i) / np.sqrt(len(i))).astype(dtype)
        for i in indices
    ]


def hadamard(values: np.ndarray, block: int) -> np.ndarray:
    """Mix each of `len(values) / block` interleaved sets of coordinates.

    A stage transforms the slowest axis and makes it the fastest, in one BLAS call.
    """
    for matrix in _stages(block, values.dtype):
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.ravel()


def inverse_hadamard(values: np.ndarray, block: int) -> np.ndarray:
    """Undo `hadamard`."""
    for matrix in reversed(_stages(block, values.dtype)):
        values = matrix @ values.reshape(-1, len(matrix)).T
    return values.ravel()


@dataclass(frozen=True)
class Rotation:
    """Random signs, then Hadamard transforms of `block` coordinates, within one segment.

    If `block` does not divide the segment, a second pass covers its last `block` coordinates, so
    nothing is padded. For a unit vector, each output has a mean square of at most 1 / block.
    """

    block: int

    def apply(self, segment: np.ndarray, seed: int) -> np.ndarray:
        """Return the rotated segment."""
        whole = len(segment) - len(segment) % self.block
        rotated = hadamard(segment[:whole] * public_signs(seed, "rotation", whole), self.block)
        if whole < len(segment):
            rotated = np.concatenate([rotated, segment[whole:]])
            tail = rotated[-self.block :]
            tail[:] = hadamard(tail * public_signs(seed, "tail", self.block), self.block)
        return rotated

    def undo(self, segment: np.ndarray, seed: int) -> None:
        """Rotate a segment back, in place."""
        whole = len(segment) - len(segment) % self.block
        if whole < len(segment):
            tail = segment[-self.block :]
            tail[:] = inverse_hadamard(tail, self.block) * public_signs(seed, "tail", self.block)
        head = segment[:whole]
        head[:] = inverse_hadamard(head, self.block) * public_signs(seed, "rotation", whole)
