"""The pipelines among which `calibration` chooses, and the error to expect of each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.steps.channels import LogisticChannel, OneBitChannel
from flwr_mvu.mechanisms.steps.payload import HEADER_BYTES
from flwr_mvu.mechanisms.steps.pipeline import Pipeline
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.segments import SEGMENT
from flwr_mvu.mechanisms.steps.sketch import Sketch

_ROTATION_BLOCKS = (4096, SEGMENT)
_RANGES_IN_DEVIATIONS = (5.0, 4.0, 3.5, 3.0, 2.5)
"""In standard deviations of a rotated coordinate. Clamping at 2.5 keeps 98.7% of a mean."""
_NEVER_REACHED = 30
"""So many deviations stand in for a range without an end."""
_AVERAGED_REPORTS = 1000
"""Bias is weighed against the variance of a mean of this many reports."""
_CLOSE_ENOUGH = 1.005
"""A cheaper or less biased pipeline wins if its error is within this factor of the least."""


@dataclass(frozen=True)
class Requirements:
    """The arguments of `MVUMechanism.for_budget` that shape the pipeline."""

    budget: Budget
    reports: int
    adjacency: str
    bits: int
    max_bytes: int | None
    rotate: bool
    expected_examples: float

    @property
    def typical_norm(self) -> float:
        """The norm to expect of an input. Per-example gradients are nearly orthogonal."""
        if self.adjacency == ADD_REMOVE:
            return min(self.expected_examples, 2 * math.sqrt(self.expected_examples))
        return 1.0


@dataclass(frozen=True)
class Candidate:
    """A pipeline that is still to be given its tilt.

    Attributes
    ----------
    dimension, rotation, sketch
        As in `Pipeline`.
    bits, reach
        As in `OneBitChannel`.
    deviations : float
        How many standard deviations of a rotated coordinate `reach` is, if it clamps any.
    is_logistic : bool
        Whether the channel is the logistic one. Then `reach` is the deviation of a rotated
        coordinate, and the tilt is that over the noise's deviation.
    """

    dimension: int
    bits: int
    reach: float
    deviations: float = math.inf
    rotation: Rotation | None = None
    sketch: Sketch | None = None
    is_logistic: bool = False

    @property
    def responses(self) -> int:
        """The number of one-bit responses that a letter counts."""
        return 2**self.bits - 1

    def pipeline(self, tilt: float) -> Pipeline:
        """Return the pipeline with this tilt."""
        channel = OneBitChannel(tilt, self.reach, self.bits)
        if self.is_logistic:
            channel = LogisticChannel.with_amplitude(channel.amplitude, self.bits)
        return Pipeline(self.dimension, channel, self.rotation, self.sketch)

    def error(self, tilt: float, norm: float) -> float:
        """Return the squared error to expect of a mean of vectors of this norm."""
        pipeline = self.pipeline(tilt)
        signal = norm**2 / pipeline.coordinates * (1 - 1 / self.responses)
        variance = self.dimension * (pipeline.channel.variance + signal) - norm**2
        return max(variance, 0) / _AVERAGED_REPORTS + norm**2 * self._squared_bias(tilt)

    def _squared_bias(self, tilt: float) -> float:
        """Return the mean square that the channel takes from a standard normal coordinate."""
        if self.is_logistic:  # tanh takes x^3 / 3, and a normal's sixth moment is 15.
            return 15 / 9 * tilt**4
        z = min(self.deviations, _NEVER_REACHED)
        density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        beyond_the_range = (1 + z**2) * math.erfc(z / math.sqrt(2)) - 2 * z * density
        return max(beyond_the_range, 0)


def best_of(required: Requirements, tilts: dict[Candidate, float]) -> tuple[Candidate, float]:
    """Return the first candidate whose error is close to the least, and its tilt."""
    norm = required.typical_norm
    errors = {candidate: candidate.error(tilt, norm) for candidate, tilt in tilts.items()}
    good_enough = _CLOSE_ENOUGH * min(errors.values())
    best = next(candidate for candidate, error in errors.items() if error <= good_enough)
    return best, tilts[best]


def candidates(
    required: Requirements, dimension: int, bits: int, *, with_logistic: bool = False
) -> Iterator[Candidate]:
    """Yield the candidates for a model of this size, the cheapest and least biased first."""
    full_range = Candidate(dimension, bits, reach=required.typical_norm)
    kept = dimension
    if required.max_bytes is not None:
        kept = (required.max_bytes - HEADER_BYTES) * 8 // bits

    # Each way to spread a vector, by the number of coordinates over which it spreads.
    spreading: dict[int, Candidate] = {}
    if kept < dimension:
        full_range = replace(full_range, sketch=Sketch(dimension, kept))
        spreading[kept] = full_range
    else:
        for largest_block in _ROTATION_BLOCKS:
            rotation = Rotation.for_dimension(dimension, largest_block)
            spreading[rotation.block] = replace(full_range, rotation=rotation)

    yield full_range
    if not required.rotate:
        return
    for size, candidate in spreading.items():
        for deviations in _RANGES_IN_DEVIATIONS:
            if deviations**2 < size:  # Otherwise the range would be no narrower than the full one.
                reach = full_range.reach * deviations / math.sqrt(size)
                yield replace(candidate, reach=reach, deviations=deviations)
        if with_logistic:
            yield replace(candidate, reach=full_range.reach / math.sqrt(size), is_logistic=True)
