"""The discrete Gaussian mechanism in a few bits, where one bit would have too much error.

All that it adds comes after the noise. See "The rounded Gaussian" in docs/proofs.md.
"""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.mechanisms.base import Tally
from flwr_mvu.mechanisms.discrete import WIDTH, DiscreteGaussianMechanism
from flwr_mvu.mechanisms.steps import dithering
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.screening import beyond_noise
from flwr_mvu.mechanisms.steps.segments import pack, packed_bytes, segments, unpack

# These decide the payload's format, and the mechanism's `repr` does not show them.
_BITS = range(3, 9)
_TOLERATED_ERROR = 0.075
"""The share of the noise's variance that rounding may add to a typical sum."""
_AGREEMENT = 0.1
"""The share of their length on which the examples of a typical sum agree."""
_ROTATION_BLOCK = 4096


class RoundedGaussianMechanism(DiscreteGaussianMechanism):
    """Adds discrete Gaussian noise, and then rounds the result to 3 to 8 bits a coordinate.

    It has the epsilon of `DiscreteGaussianMechanism`, and is unbiased for a sum of any size. It
    takes the fewest bits that add under 7.5% to the error of a typical sum. The arguments are those
    of `DiscreteGaussianMechanism`.

    Examples
    --------
    >>> from flwr_mvu import Budget
    >>> sums = RoundedGaussianMechanism.for_budget(
    ...     Budget(1.0), reports=10, adjacency="add-remove", batch_size=6000
    ... )
    >>> sums.bits_for(40_000), sums.payload_bytes(dimension=40_000)
    (3, 15658)
    """

    def bits_for(self, dimension: int) -> int:
        """Return the bits of a letter. They follow from the settings, and never from the data."""
        noisy_variance = self._sigma**2 + self.typical_norm**2 / dimension
        for bits in _BITS:
            if dithering.relative_error(bits) * noisy_variance <= _TOLERATED_ERROR * self._sigma**2:
                return bits
        return _BITS[-1]

    @property
    def typical_norm(self) -> float:
        """The norm to expect of an input, in clip norms.

        That is what its examples agree on, or what nearly orthogonal ones add up to.
        """
        examples = max(self.divisor, 1)
        without_agreement = min(examples, 2 * math.sqrt(examples))
        return max(_AGREEMENT * examples, without_agreement)

    def body_bytes(self, dimension: int) -> int:
        range_bytes = dithering.blocks_in(dimension) * dithering.RANGE.itemsize
        return packed_bytes(dimension, self.bits_for(dimension)) + range_bytes

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        bits = self.bits_for(len(vector))
        rotation = Rotation.for_dimension(len(vector), _ROTATION_BLOCK)
        dither = dithering.Dither(header.sample_seed)
        all_ranges = []
        for noisy in self._noisy_segments(vector, factor):
            values = rotation.apply(noisy, header.public_seed)
            ranges = dithering.ranges_of(values)
            yield pack(dithering.to_letters(values, ranges, bits, dither.take(len(values))), bits)
            all_ranges.append(ranges.tobytes())
        yield from all_ranges

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        bits = self.bits_for(header.dimension)
        sizes = dithering.sizes_of(_ranges_in(body, header.dimension, bits))
        if not np.isfinite(sizes).all():
            raise PayloadError("The payload holds NaN or infinity.")
        if sizes.min() <= 1:
            raise PayloadError("The payload holds a range that is too small.")
        squares = sum(
            dithering.least_squares(values, ranges, bits)
            for _, values, ranges in _decoded(header, body, bits)
        )
        # Wide ranges would make room for large errors, so each must be the size of some value.
        peaks = dithering.least_peaks(sizes)
        squares = max(squares, float(peaks @ peaks))
        steps = beyond_noise(WIDTH, count=header.dimension, squares=squares, peak=peaks.max())
        return steps * self._step

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return _RoundedTally(dimension, self.bits_for(dimension), self._step, public_seed)

    def _variance(self, dimension: int) -> float:
        return self._sigma**2 * (1 + dithering.relative_error(self.bits_for(dimension)))


class _RoundedTally:
    """The sum of a round's rotated values, which is rotated back once."""

    def __init__(self, dimension: int, bits: int, step: float, public_seed: int) -> None:
        self._sums = np.zeros(dimension)
        self._bits = bits
        self._step = step
        self._public_seed = public_seed

    def add(self, header: Header, body: memoryview) -> None:
        """Add the values of one payload."""
        for segment, values, _ in _decoded(header, body, self._bits):
            self._sums[segment] += values

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""
        total = self._sums * self._step
        rotation = Rotation.for_dimension(len(total), _ROTATION_BLOCK)
        for segment in segments(len(total)):
            rotation.undo(total[segment], self._public_seed)
        return total


def _decoded(
    header: Header, body: memoryview, bits: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield each segment of a payload, with its rotated values in steps and its blocks' ranges."""
    all_ranges = _ranges_in(body, header.dimension, bits)
    dither = dithering.Dither(header.sample_seed)
    for segment, letters in unpack(body, header.dimension, bits):
        ranges = all_ranges[dithering.blocks_in(segment.start) : dithering.blocks_in(segment.stop)]
        values = dithering.from_letters(letters, ranges, bits, dither.take(len(letters)))
        yield segment, values, ranges


def _ranges_in(body: memoryview, dimension: int, bits: int) -> np.ndarray:
    """Return the blocks' ranges, which follow all letters."""
    return np.frombuffer(body, dithering.RANGE, offset=packed_bytes(dimension, bits))
