"""Rounding values to a few bits without bias, by a public dither that the decoder takes off again.

Each block of values has its own range, which is sent too. So nothing is ever clamped, and the error
is a fixed share of the values' own size. See "The rounded Gaussian" in docs/proofs.md.
"""

import hashlib

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import KeyStream

BLOCK = 128
RANGE = np.dtype("<u2")
"""A range travels as the upper half of a float32."""
_HALF_BITS = 16
_RANGE_ROUNDING = 1 + 2.0**-7
"""The most by which a range is rounded up."""
_DITHER = np.dtype("<u2")
_DITHER_STEPS = 2**16
_MEAN_SQUARED_RANGE = 8.2
"""Of a block of standard normal values, with the range rounded up."""


class Dither:
    """Public numbers that are uniform between 0 and 1, and follow from a report's own seed."""

    def __init__(self, seed: int) -> None:
        self._stream = KeyStream(hashlib.sha256(f"flwr-mvu dither {seed}".encode()).digest())

    def take(self, count: int) -> np.ndarray:
        """Return the next `count` numbers."""
        return (self._stream.integers(count, _DITHER) + 0.5) / _DITHER_STEPS


def relative_error(bits: int) -> float:
    """Return the squared error of rounding normal values, as a share of their variance."""
    squared_step = 4 * _MEAN_SQUARED_RANGE / _last_letter(bits) ** 2
    return squared_step / 12


def blocks_in(count: int) -> int:
    """Return the number of ranges for `count` values. The last block may be short."""
    return (count + BLOCK - 1) // BLOCK


def ranges_of(values: np.ndarray) -> np.ndarray:
    """Return for each block a range that is above 1, and above the sizes of its values."""
    peaks = np.maximum.reduceat(np.abs(values), np.arange(0, len(values), BLOCK))
    as_words = np.maximum(peaks, 1).astype(np.float32).view(np.uint32)
    return ((as_words >> _HALF_BITS) + 1).astype(RANGE)


def sizes_of(ranges: np.ndarray) -> np.ndarray:
    """Return the float32 numbers that these ranges stand for."""
    return (ranges.astype(np.uint32) << _HALF_BITS).view(np.float32)


def to_letters(values: np.ndarray, ranges: np.ndarray, bits: int, dither: np.ndarray) -> np.ndarray:
    """Return for each value one of the 2^bits even levels that span its range, as uint8."""
    positions = values / _steps(ranges, bits, len(values)) + _last_letter(bits) / 2
    return np.floor(positions + dither).astype(np.uint8)


def from_letters(
    letters: np.ndarray, ranges: np.ndarray, bits: int, dither: np.ndarray
) -> np.ndarray:
    """Return the estimates of the values. Each error is uniform, and at most half a step."""
    positions = letters + (0.5 - dither)
    return (positions - _last_letter(bits) / 2) * _steps(ranges, bits, len(letters))


def least_squares(estimates: np.ndarray, ranges: np.ndarray, bits: int) -> float:
    """Return the least sum of squares of the values of which these are the estimates."""
    sizes = np.maximum(np.abs(estimates) - _steps(ranges, bits, len(estimates)) / 2, 0)
    return float(sizes @ sizes)


def least_peaks(sizes: np.ndarray) -> np.ndarray:
    """Return for each block a size that one of its values has reached, from that of its range."""
    return np.maximum(sizes.astype(np.float64) / _RANGE_ROUNDING - 1, 0)


def _last_letter(bits: int) -> int:
    return (1 << bits) - 1


def _steps(ranges: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Return the distance between two levels, for each of `count` values."""
    steps = sizes_of(ranges).astype(np.float64) * 2 / _last_letter(bits)
    return np.repeat(steps, BLOCK)[:count]
