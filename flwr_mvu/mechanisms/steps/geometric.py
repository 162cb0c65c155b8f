"""The truncated geometric table, which gives metric DP over a wide interval, and its sampler.

The table is never listed, as its tails lie far below the 2^-53 that a `Table` can hold. Its noise
counts tosses of a coin, so the law is exact at any distance. See "The geometric table" in
docs/proofs.md.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import SecretStream

MAX_BITS = 16
MAX_EPSILON = 25_000
"""From end to end. Up to here, `MAX_BITS` keep the error within 1.2 times Laplace's."""
_MAX_EPSILON_OF_A_BYTE = 100
"""Up to here, 8 bits do so."""
_BYTE_BITS = 8
_UNUSED_LETTERS = 8
"""Letters of a byte or more start here, so that stored three-bit letters cannot pass for them."""
_MOST_STEPS_FOR_EACH_EPSILON = 32
"""A finer grid would take more tosses, and lower the error by about 2%."""
_COIN_BITS = 32
_COIN_SIDES = 2**_COIN_BITS
_MOST_TOSSES_AT_ONCE = 2**18
_ROUND_UP = 1 + 2.0**-48
_ROUND_DOWN = 1 - 2.0**-44


@dataclass(frozen=True)
class GeometricTable:
    """Dithers a number in [0, 1] to a level, adds two-sided geometric noise, and clamps the sum.

    Attributes
    ----------
    steps : int
        The levels are 0 to `steps`, evenly spaced over the interval.
    stopping_sides : int
        Of a coin's 2^32 sides, those that end a run of tosses. Fewer mean more noise.
    first_letter : int
        The letter of level 0.
    """

    steps: int
    stopping_sides: int
    first_letter: int = 0

    @classmethod
    def for_epsilon(cls, epsilon: float, bits: int | None) -> "GeometricTable":
        """Return the table whose `metric_epsilon` is just below `epsilon`.

        Without `bits`, a letter has one byte if that comes near Laplace's error, and else two.
        """
        if bits is None:
            bits = _BYTE_BITS if epsilon <= _MAX_EPSILON_OF_A_BYTE else MAX_BITS
        first_letter = _UNUSED_LETTERS if bits >= _BYTE_BITS else 0
        useful_steps = math.ceil(_MOST_STEPS_FOR_EACH_EPSILON * epsilon)
        steps = min(useful_steps, 2**bits - 1 - first_letter)
        growth = Fraction(epsilon * _ROUND_DOWN) / steps
        return cls(steps, math.floor(_COIN_SIDES * growth / (1 + growth)), first_letter)

    @property
    def local_epsilon(self) -> float:
        """The largest log-ratio of a letter between any two inputs."""
        return self.steps * math.log1p(self._growth) * _ROUND_UP

    @property
    def metric_epsilon(self) -> float:
        """The largest log-ratio of a letter between inputs x and y, over |x - y|."""
        return self.steps * self._growth * _ROUND_UP

    @property
    def max_variance(self) -> float:
        """A bound on the variance of a decoded letter, dithering included."""
        decay = self._decay
        one_run = decay / (1 - decay) ** 2
        least_chance_of_an_end = 2 * decay ** (self.steps / 2) / (1 + decay)
        dithering = 1 / 4
        return (one_run * (2 - least_chance_of_an_end) + dithering) / self.steps**2

    @cached_property
    def alphabet(self) -> np.ndarray:
        """The levels' values. An end stands for the mean of the sums that are clamped to it."""
        values = np.arange(self.steps + 1.0)
        values[0] -= 1 / self._growth
        values[-1] += 1 / self._growth
        return values / self.steps

    def sample(self, inputs: np.ndarray, stream: SecretStream) -> np.ndarray:
        """Return a letter for each float64 input in [0, 1], as uint8 or else uint16."""
        count = len(inputs)
        fixed_point = (inputs * float(self.steps << _COIN_BITS)).astype(np.int64)
        levels = (fixed_point + stream.integers(count, np.uint32)) >> _COIN_BITS
        noise = self._runs(count, stream) - self._runs(count, stream)
        letters = self.first_letter + (levels + noise).clip(0, self.steps)
        return letters.astype(np.min_scalar_type(self.first_letter + self.steps))

    def chance_of_at_most(self, levels: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the chance that an input is sent as at most a level, which is below the last.

        The arrays broadcast. This is for estimates, and the sampler does not use it.
        """

        def noise_at_most(bounds: np.ndarray) -> np.ndarray:
            is_negative = bounds < 0
            tails = self._decay ** np.where(is_negative, -bounds, bounds + 1) / (1 + self._decay)
            return np.where(is_negative, tails, 1 - tails)

        lower_levels, upper_chances = np.divmod(inputs * self.steps, 1)
        from_lower = noise_at_most(levels - lower_levels)
        from_upper = noise_at_most(levels - lower_levels - 1)
        return (1 - upper_chances) * from_lower + upper_chances * from_upper

    @property
    def _decay(self) -> float:
        """The chance that a run goes on, which is alpha in the proof."""
        return 1 - self.stopping_sides / _COIN_SIDES

    @property
    def _growth(self) -> float:
        """The most by which a probability grows from one row to the next, as a share of itself."""
        return self.stopping_sides / (_COIN_SIDES - self.stopping_sides)

    def _runs(self, count: int, stream: SecretStream) -> np.ndarray:
        """Toss a coin until it has stopped `count` times, and return the length of each run.

        A run carries on from one batch of tosses into the next, so none is ever cut short.
        """
        expected_tosses = math.ceil(count / (1 - self._decay))
        batch = min(expected_tosses, _MOST_TOSSES_AT_ONCE)
        stops = [np.array([-1])]
        tossed = 0
        found = 0
        while found < count:
            is_stop = stream.integers(batch, np.uint32) < self.stopping_sides
            stops.append(tossed + np.flatnonzero(is_stop))
            tossed += batch
            found += len(stops[-1])
        return np.diff(np.concatenate(stops))[:count] - 1
