"""Chooses the pipeline with the least error that a budget allows, for each model size."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget, rho_per_report
from flwr_mvu.accounting.one_bit import largest_tilt, tilt_for_rho
from flwr_mvu.accounting.renyi import ORDERS, to_epsilon
from flwr_mvu.mechanisms.steps.channels import OneBitChannel
from flwr_mvu.mechanisms.steps.payload import HEADER_BYTES
from flwr_mvu.mechanisms.steps.pipeline import ROUNDED_RADIUS, Pipeline
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.segments import SEGMENT
from flwr_mvu.mechanisms.steps.sketch import Sketch

_BLOCKS = (4096, SEGMENT)
_DEVIATIONS = (5.0, 4.0, 3.5, 3.0, 2.5)
"""Candidate ranges, in standard deviations of a rotated coordinate. 2.5 keeps 98.7% of a mean."""
_AVERAGED = 1000
"""Bias is weighed against the variance of a mean of this many reports."""
_CLOSE_ENOUGH = 1.005
"""A cheaper or less biased pipeline wins if its error is within this factor of the least."""


@dataclass(frozen=True)
class Target:
    """The arguments of `MVUMechanism.for_budget` that shape the pipeline."""

    budget: Budget
    reports: int
    adjacency: str
    bits: int
    max_bytes: int | None
    rotate: bool
    batch_size: int

    @property
    def typical_norm(self) -> float:
        """The norm to expect of an input. Per-example gradients are nearly orthogonal."""
        if self.adjacency == ADD_REMOVE:
            return min(self.batch_size, 2 * math.sqrt(self.batch_size))
        return 1.0


@dataclass(frozen=True)
class _Candidate:
    """A pipeline still to be given its tilt."""

    dimension: int
    bits: int
    reach: float
    deviations: float = math.inf
    rotation: Rotation | None = None
    sketch: Sketch | None = None

    def pipeline(self, tilt: float) -> Pipeline:
        channel = OneBitChannel(tilt, self.reach, self.bits)
        return Pipeline(self.dimension, channel, self.rotation, self.sketch)

    def error(self, tilt: float, norm: float) -> float:
        """Predict the squared error of a mean of vectors of this norm."""
        pipeline = self.pipeline(tilt)
        signal = norm**2 / pipeline.coordinates * (1 - 1 / (2**self.bits - 1))
        variance = self.dimension * (pipeline.channel.variance + signal) - norm**2
        z = min(self.deviations, 30)
        density = math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        clamped_square = (1 + z**2) * math.erfc(z / math.sqrt(2)) - 2 * z * density
        return max(variance, 0) / _AVERAGED + norm**2 * max(clamped_square, 0)


@lru_cache(maxsize=64)
def calibrate(target: Target, dimension: int) -> Pipeline:
    """Return a pipeline whose `target.reports` reports fit the budget."""
    finalists = []
    for bits in dict.fromkeys((target.bits, 1)):
        candidate, tilt = _best_candidate(target, dimension, bits)
        pipeline = candidate.pipeline(tilt)
        tilt = largest_tilt(
            tilt,
            target.budget,
            target.reports * (2**bits - 1),
            adjacency=target.adjacency,
            coordinates=pipeline.coordinates,
            radius=pipeline.radius(target.adjacency) / candidate.reach,
        )
        finalists.append((candidate.error(tilt, target.typical_norm), candidate.pipeline(tilt)))
    best = min(finalists, key=lambda finalist: finalist[0])[1]
    _warn_if_underspent(target, best)
    return best


def _best_candidate(target: Target, dimension: int, bits: int) -> tuple[_Candidate, float]:
    tilts = {each: _closed_form_tilt(target, each) for each in _candidates(target, dimension, bits)}
    errors = {each: each.error(tilt, target.typical_norm) for each, tilt in tilts.items()}
    good_enough = _CLOSE_ENOUGH * min(errors.values())
    best = next(each for each in errors if errors[each] <= good_enough)
    return best, tilts[best]


def _candidates(target: Target, dimension: int, bits: int) -> Iterator[_Candidate]:
    """Yield the options, the cheapest and least biased first."""
    plain = _Candidate(dimension, bits, reach=target.typical_norm)
    kept = (target.max_bytes - HEADER_BYTES) * 8 // bits if target.max_bytes else dimension
    if kept < dimension:
        plain = replace(plain, sketch=Sketch(dimension, kept))
        spreading = {kept: plain}
    else:
        blocks = [min(block, 1 << (dimension.bit_length() - 1)) for block in _BLOCKS]
        spreading = {size: replace(plain, rotation=Rotation(size)) for size in blocks}
    yield plain
    for size, candidate in spreading.items() if target.rotate else ():
        for z in _DEVIATIONS:
            if z**2 < size:
                yield replace(candidate, reach=plain.reach * z / math.sqrt(size), deviations=z)


def _closed_form_tilt(target: Target, candidate: _Candidate) -> float:
    rho = rho_per_report(target.budget, target.reports) / (2**candidate.bits - 1)
    radius = ROUNDED_RADIUS
    # For sums, the radius grows a little with the noise. Go on until it is covered.
    for _ in range(100):
        tilt = tilt_for_rho(rho, adjacency=target.adjacency, radius=radius / candidate.reach)
        needed = candidate.pipeline(tilt).radius(target.adjacency)
        if needed <= radius:
            return tilt
        radius = needed * (1 + 1e-6)
    raise ValueError(f"{target.budget} is too small for a model of this size. Raise epsilon.")


def _warn_if_underspent(target: Target, pipeline: Pipeline) -> None:
    budget = target.budget
    spent = to_epsilon(target.reports * pipeline.rdp(ORDERS, target.adjacency), budget.delta)
    if spent < 0.98 * budget.epsilon:
        warnings.warn(
            f"{target.reports} report(s) spend only epsilon {spent:.4g} of {budget.epsilon:g}: "
            f"{pipeline.coordinates} coordinate(s) of {pipeline.channel.bits} bit(s) cannot carry "
            "more. Use more reports or bits, or a smaller budget.",
            stacklevel=2,
        )
