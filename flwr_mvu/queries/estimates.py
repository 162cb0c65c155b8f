"""Estimates from a noisy sum, each with its 95% interval for the noise.

A `NoisySum` is what the server receives. Its coordinates, and linear functions of them, are each a
`NoisyValue`, which knows its variance. A count or a ratio of those is an `Estimate`.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

DEVIATIONS = 1.959964
"""95% of normal noise lies within this many standard deviations."""


class Estimate(float):
    """A number with noise. The exact one is from `low` to `high` in at least 95% of runs."""

    low: float
    high: float

    def __new__(cls, value: float, low: float, high: float) -> Self:
        estimate = super().__new__(cls, value)
        estimate.low = float(low)
        estimate.high = float(high)
        return estimate

    def __getnewargs__(self) -> Any:
        return float(self), self.low, self.high

    def __repr__(self) -> str:
        return f"{self:.6g} ({self.low:.6g} to {self.high:.6g})"

    def mapped(self, rising: Callable[[float], float]) -> "Estimate":
        """Return the estimate of a rising function of this number."""
        return Estimate(rising(float(self)), rising(self.low), rising(self.high))

    def within(self, low: float, high: float) -> "Estimate":
        """Return the estimate with its value and both its ends clamped to these bounds."""
        return self.mapped(lambda value: min(max(value, low), high))


def with_interval(estimate: Estimate) -> list[float]:
    """Return [value, low, high], as results are written."""
    return [float(estimate), estimate.low, estimate.high]


@dataclass(frozen=True)
class NoisyValue:
    """A linear function of the sum's coordinates. It keeps track of the noise that it holds."""

    value: float
    noise: Mapping[int, float] = field(default_factory=dict)
    """For each coordinate, the signed standard deviation that it adds."""

    def __add__(self, other: "NoisyValue") -> "NoisyValue":
        return total([self, other])

    def __sub__(self, other: "NoisyValue") -> "NoisyValue":
        return self + other * -1

    def __mul__(self, factor: float) -> "NoisyValue":
        noise = {coordinate: part * factor for coordinate, part in self.noise.items()}
        return NoisyValue(self.value * factor, noise)

    def covariance(self, other: "NoisyValue") -> float:
        """Return the covariance of the noise in the two."""
        return sum(part * other.noise.get(coordinate, 0) for coordinate, part in self.noise.items())

    @property
    def variance(self) -> float:
        """The variance of its noise."""
        return self.covariance(self)

    @property
    def margin(self) -> float:
        """Half the width of its 95% interval."""
        return DEVIATIONS * math.sqrt(self.variance)

    def as_count(self) -> Estimate:
        """Return the estimate of a number that is known not to be negative."""
        margin = self.margin
        return Estimate(self.value, self.value - margin, self.value + margin).within(0, math.inf)

    def over(self, count: "NoisyValue", low: float = 0, high: float = 1) -> Estimate:
        """Return the ratio to a count. That ratio is known to be from `low` to `high`."""
        parts = ratio(self.value, self.variance, self.covariance(count), count, low, high)
        return Estimate(*parts.tolist())


def total(parts: Iterable[NoisyValue]) -> NoisyValue:
    """Return the sum of the parts."""
    value = 0.0
    noise: dict[int, float] = {}
    for part in parts:
        value += part.value
        for coordinate, deviation in part.noise.items():
            noise[coordinate] = noise.get(coordinate, 0) + deviation
    return NoisyValue(value, noise)


def ratio(
    value: Any, variance: float, covariance: float, count: NoisyValue, low: float, high: float
) -> np.ndarray:
    """Return value / count and the ends of Fieller's interval, stacked.

    That interval holds every r at which value - r * count may be 0.

    Parameters
    ----------
    value : float or ndarray
        One noisy numerator, or several with the same noise.
    variance, covariance : float
        Of a numerator's noise, and of that with the count's.
    low, high : float
        The ratio is known to lie within these.
    """
    zeros = 0 * value  # In the shape of `value`.
    middle = value / count.value if count.value > 0 else zeros + (low + high) / 2
    if count.value <= count.margin:  # There may be nothing to divide by.
        return np.clip([middle, zeros + low, zeros + high], low, high)

    # The ends solve a * r^2 - 2 * b * r + c = 0.
    a = count.value**2 - count.margin**2
    b = value * count.value - DEVIATIONS**2 * covariance
    # The root of b^2 - a * c, arranged so that large counts do not cancel.
    residual_variance = variance - 2 * middle * covariance + middle**2 * count.variance
    determinant = variance * count.variance - covariance**2
    under_the_root = count.value**2 * residual_variance - DEVIATIONS**2 * determinant
    root = DEVIATIONS * np.sqrt(np.maximum(under_the_root, 0))
    return np.clip([middle, (b - root) / a, (b + root) / a], low, high)


@dataclass(frozen=True)
class NoisySum:
    """Coordinates that each hold independent noise of one standard deviation."""

    values: np.ndarray
    deviation: float
    payloads: int
    """The number of payloads in the sum."""
    start: int = 0
    """The place of its first coordinate in the whole sum."""

    def part(self, start: int, size: int, scale: float = 1.0) -> "NoisySum":
        """Return some coordinates, as they were before they were multiplied by `scale`."""
        values = self.values[start : start + size] / scale
        return NoisySum(values, self.deviation / scale, self.payloads, self.start + start)

    def cell(self, index: int) -> NoisyValue:
        """Return one coordinate. A negative index counts from the end."""
        index %= len(self.values)
        return NoisyValue(float(self.values[index]), {self.start + index: self.deviation})

    def cells(self) -> list[NoisyValue]:
        """Return every coordinate."""
        return [self.cell(index) for index in range(len(self.values))]
