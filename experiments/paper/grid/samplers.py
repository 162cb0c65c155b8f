"""Two fast ways to draw the sum of a round's decoded reports, with no payloads.

`EveryBit` draws each bit of each client. `ExactMoments` draws their sum from a normal law with the
bits' mean and variance. Both measure in clip norms. Their generators are not cryptographic, so they
are for experiments alone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.paper.grid.stacks import OuterProducts
from flwr_mvu import GaussianMechanism, MVUMechanism, SignMechanism
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps.channels import OneBitChannel
from flwr_mvu.mechanisms.steps.pipeline import Pipeline

Series = dict[int, float]
"""A polynomial in a coordinate u, from each power to its coefficient."""
SHARES = 10
"""Powers of u above the first are summed over one client in so many."""
LARGEST_RATIO = 0.5
"""The most that u / sigma may be for the series of a sign."""


@dataclass(frozen=True)
class NormalLaw:
    """The Gaussian mechanism, which adds noise of this deviation to each coordinate."""

    deviation: float


@dataclass(frozen=True)
class TableLaw:
    """MVU's one-bit table, which sends plus or minus `amplitude`, without bias."""

    amplitude: float

    def chances(self, values: Tensor) -> Tensor:
        """Return the chance of a plus for each value."""
        return (values / (2 * self.amplitude)).add_(0.5)

    def series(self, largest: float) -> tuple[Series, Series]:
        """Return a report's bias and its squared mean. Both are exact for any `largest` value."""
        return {}, {2: 1.0}


@dataclass(frozen=True)
class SignLaw:
    """signSGD, which sends `amplitude` with the sign of a value plus noise of deviation `sigma`."""

    amplitude: float
    sigma: float

    def chances(self, values: Tensor) -> Tensor:
        """Return the chance of a plus for each value."""
        return (values / (self.sigma * math.sqrt(2))).erf_().add_(1).div_(2)

    def series(self, largest: float) -> tuple[Series, Series]:
        """Return a report's bias and its squared mean, for values up to `largest`.

        The mean is amplitude * erf(z / sqrt(2)) with z = u / sigma. Both series alternate, so the
        first term that is cut off bounds the error: z^4 / 40 of the mean, and z^6 / 20 of the
        squared amplitude. At `LARGEST_RATIO`, that is 0.16% and 0.08%.
        """
        if largest > LARGEST_RATIO * self.sigma:
            raise ValueError(
                f"A coordinate may reach {largest:.2g} clip norms, which is too much for the "
                f"moments of signs at a noise multiplier of {self.sigma:g}. Draw every bit."
            )
        return {3: -1 / (6 * self.sigma**2)}, {2: 1.0, 4: -1 / (3 * self.sigma**2)}


Law = NormalLaw | TableLaw | SignLaw


def law_of(mechanism: Mechanism, dimension: int) -> Law:
    """Return the law of one decoded coordinate, from the mechanism's own channel."""
    if isinstance(mechanism, GaussianMechanism):
        return NormalLaw(mechanism.noise_multiplier)
    if isinstance(mechanism, SignMechanism | MVUMechanism):
        pipeline = mechanism.pipeline(dimension)
        channel = pipeline.channel
        if isinstance(channel, OneBitChannel) and isinstance(mechanism, SignMechanism):
            return SignLaw(channel.amplitude, mechanism.noise_multiplier)
        if isinstance(channel, OneBitChannel):
            the_papers = Pipeline(dimension, OneBitChannel(channel.tilt))
            if pipeline == the_papers:
                return TableLaw(channel.amplitude)
    raise ValueError(f"{mechanism} is none of the paper's three. Train it with real payloads.")


class EveryBit:
    """Draws every bit of every client with its own chance, on any torch device.

    Gaussian noise is drawn once for the sum, which has the same law.
    """

    def __init__(self, law: Law, seed: int, device: torch.device) -> None:
        self._law = law
        self._generator = torch.Generator(device).manual_seed(seed)

    def sums(self, chunks: Iterable[tuple[int, Tensor]], clients: int, like: Tensor) -> Tensor:
        """Return each run's sum of reports, shaped `like` the weights."""
        sums = torch.zeros_like(like)
        if isinstance(self._law, NormalLaw):
            sums.normal_(std=self._law.deviation * math.sqrt(clients), generator=self._generator)
            for run, gradients in chunks:
                sums[run] += gradients.sum(dim=0)
            return sums

        for run, gradients in chunks:
            uniforms = torch.empty_like(gradients).uniform_(generator=self._generator)
            sums[run] += uniforms.lt_(self._law.chances(gradients)).sum(dim=0)
        return (2 * sums - clients) * self._law.amplitude


class ExactMoments:
    """Draws the linear model's sums from normal laws with the reports' mean and variance, on a CPU.

    A sum over clients of any power of their gradients is one matrix product. The first power takes
    all clients. The others are small corrections, and take a random share of them, without bias.
    """

    def __init__(self, law: Law, seed: int) -> None:
        self._law = law
        self._rng = np.random.default_rng(seed)

    def sums(self, gradients: OuterProducts) -> Tensor:
        """Return each run's sum of reports."""
        share = int(self._rng.integers(SHARES))
        means, variances = self.moments(gradients, share)
        sums = self._rng.standard_normal(means.shape, np.float32)
        sums *= np.sqrt(variances)
        sums += means
        return torch.from_numpy(sums).view(len(gradients.errors), -1)

    def moments(self, gradients: OuterProducts, share: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums' means and variances, with the corrections from one share of clients."""
        errors = gradients.errors.flatten(0, 1).numpy()
        directions = gradients.directions.numpy()
        clients = len(directions)
        means = errors @ directions
        if isinstance(self._law, NormalLaw):
            return means, np.array(clients * self._law.deviation**2, np.float32)

        some_errors = errors[:, share::SHARES]
        some_directions = directions[share::SHARES]
        bias, squared_mean = self._law.series(largest=float(abs(some_directions).max(initial=0)))
        if bias:
            means += SHARES * _sum_over_clients(bias, some_errors, some_directions)
        variances = _sum_over_clients(squared_mean, some_errors, some_directions)
        variances *= -SHARES
        variances += clients * self._law.amplitude**2
        return means, variances


def _sum_over_clients(series: Series, errors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the series at each coordinate of the clients' outer products, summed over them."""
    left = [coefficient * _power(errors, power) for power, coefficient in series.items()]
    right = [_power(directions, power) for power in series]
    return np.hstack(left) @ np.vstack(right)


def _power(values: np.ndarray, power: int) -> np.ndarray:
    """Multiply, as NumPy's own power is many times slower for negative values."""
    return math.prod([values] * (power - 1), start=values)
