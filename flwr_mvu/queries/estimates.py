"""Estimates from a noisy sum, each with its 95% interval for the noise."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

DEVIATIONS = 1.959964
"""95% of normal noise lies within this many."""


class Estimate(float):
    """A number with noise. The exact one is from `low` to `high` in at least 95% of runs."""

    low: float
    high: float

    def __new__(cls, value: float, low: float, high: float) -> Self:
        estimate = super().__new__(cls, value)
        estimate.low, estimate.high = float(low), float(high)
        return estimate

    def __getnewargs__(self) -> Any:
        return float(self), self.low, self.high

    def __repr__(self) -> str:
        return f"{self:.6g} ({self.low:.6g} to {self.high:.6g})"

    def mapped(self, rising: Any) -> "Estimate":
        """Return the estimate of a rising function of this number."""
        return Estimate(*map(rising, (float(self), self.low, self.high)))

    def within(self, low: float, high: float) -> "Estimate":
        return self.mapped(lambda value: min(max(value, low), high))


def with_interval(estimate: Estimate) -> list[float]:
    """Return [value, low, high], as results are written."""
    return [float(estimate), estimate.low, estimate.high]


@dataclass(frozen=True)
class Noisy:
    """A linear function of the sum's coordinates. It keeps track of the noise that it holds."""

    value: float
    noise: Mapping[int, float] = field(default_factory=dict)
    """For each coordinate, the signed deviation that it adds."""

    def __add__(self, other: "Noisy") -> "Noisy":
        return total([self, other])

    def __sub__(self, other: "Noisy") -> "Noisy":
        return self + other * -1

    def __mul__(self, factor: float) -> "Noisy":
        return Noisy(self.value * factor, {k: v * factor for k, v in self.noise.items()})

    def covariance(self, other: "Noisy") -> float:
        return sum(part * other.noise.get(key, 0) for key, part in self.noise.items())

    @property
    def margin(self) -> float:
        return DEVIATIONS * math.sqrt(self.covariance(self))

    def as_count(self) -> Estimate:
        value, margin = self.value, self.margin
        return Estimate(value, value - margin, value + margin).within(0, math.inf)

    def over(self, count: "Noisy", low: float = 0, high: float = 1) -> Estimate:
        """Return the ratio to a count, which is known to be from `low` to `high`."""
        parts = ratio(self.value, self.covariance(self), self.covariance(count), count, low, high)
        return Estimate(*map(float, parts))


def total(parts: Iterable[Noisy]) -> Noisy:
    value, noise = 0.0, dict[int, float]()
    for part in parts:
        value += part.value
        for key, deviation in part.noise.items():
            noise[key] = noise.get(key, 0) + deviation
    return Noisy(value, noise)


def ratio(
    value: Any, variance: float, covariance: float, count: Noisy, low: float, high: float
) -> np.ndarray:
    """Return value / count and Fieller's interval: all r at which value - r * count may be 0."""
    middle = value / count.value if count.value > 0 else 0 * value + (low + high) / 2
    if count.value <= count.margin:  # There may be nothing to divide by.
        return np.clip([middle, 0 * value + low, 0 * value + high], low, high)
    a, b = count.value**2 - count.margin**2, value * count.value - DEVIATIONS**2 * covariance
    # b^2 - a * c, arranged so that large counts do not cancel.
    spread = variance - 2 * middle * covariance + middle**2 * count.covariance(count)
    mixed = variance * count.covariance(count) - covariance**2
    root = DEVIATIONS * np.sqrt(np.maximum(count.value**2 * spread - DEVIATIONS**2 * mixed, 0))
    return np.clip([middle, (b - root) / a, (b + root) / a], low, high)


@dataclass(frozen=True)
class NoisySum:
    """Coordinates that each hold independent noise of one deviation."""

    values: np.ndarray
    deviation: float
    payloads: int
    start: int = 0

    def part(self, start: int, size: int, scale: float = 1.0) -> "NoisySum":
        """Return some coordinates, as they were before they were multiplied by `scale`."""
        values = self.values[start : start + size] / scale
        return NoisySum(values, self.deviation / scale, self.payloads, self.start + start)

    def cell(self, index: int) -> Noisy:
        index %= len(self.values)
        return Noisy(float(self.values[index]), {self.start + index: self.deviation})

    def cells(self) -> list[Noisy]:
        return [self.cell(index) for index in range(len(self.values))]
