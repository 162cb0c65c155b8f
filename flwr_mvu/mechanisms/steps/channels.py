"""Channels: the random maps from a coordinate to a letter, each beside its privacy bounds.

Each measures inputs in clip norms, and clamps them to [-reach, reach], the range R of "The channel"
in docs/proofs.md. Inputs are rounded towards zero to 2^-31 of a range, after which sampling is
exact integer arithmetic: see "Rounding" there.

The bounds hold for a vector of letters whose input lies within `radius` of zero or, under
"add-remove", within `radius` of the adjacent input.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_mvu.accounting.adjacency import DISTANCES
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.accounting.bounds.interpolated import interpolated_letters, interpolated_rdp
from flwr_mvu.accounting.bounds.one_bit import MAX_TILT, one_bit_letters, one_bit_rdp
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.screening import RARITY, SLACK, ImplausibleError, beyond_noise
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import MAX_BIAS, PROBABILITY_BITS, to_counts

_FIXED_POINT_BITS = 31
_FIRST_BITS = 8
_LATER_BITS = PROBABILITY_BITS - _FIRST_BITS
_UNDECIDED = 255
"""No table has this letter."""
_ALPHABET_BITS = 36
"""The precision of a table's decoded letters. It leaves room in int64 for 2^27 payloads."""
_LOGISTIC_RANGE = 2
"""In amplitudes."""
_LOGISTIC_SLOPE = 15
"""A bound on the slope of atanh within that range. At its end the slope is 14.2."""


def to_fixed_point(values: np.ndarray, factor: float, limit: float) -> np.ndarray:
    """Return `values * factor` as int32, clamped to [-limit, limit] and rounded towards zero."""
    as_float = values.dtype.type
    scaled = values * as_float(factor)
    bound = np.nextafter(as_float(limit), as_float(0))  # The conversion may have rounded it up.
    return scaled.clip(-bound, bound, out=scaled).astype(np.int32)


@dataclass(frozen=True)
class OneBitChannel:
    """The one-bit MVU table, which answers 1 with probability (1 + tilt * x / reach) / 2.

    Its rows lie on a line, so dithering changes nothing and is skipped. See "The closed form for
    one bit" in docs/proofs.md.

    Attributes
    ----------
    tilt : float
        Tau, at most `MAX_TILT`. A smaller one means more noise.
    reach : float
        The largest input that is not clamped.
    bits : int
        With more than one, the letter counts the ones among 2^bits - 1 independent responses.
    """

    tilt: float
    reach: float = 1.0
    bits: int = 1

    @property
    def responses(self) -> int:
        """The number of one-bit responses that a letter counts."""
        return 2**self.bits - 1

    @property
    def amplitude(self) -> float:
        """One response decodes to plus or minus this."""
        return self.reach / self.tilt

    @property
    def resolution(self) -> float:
        """The step to which inputs are rounded."""
        return self.amplitude * 2.0**-_FIXED_POINT_BITS

    @property
    def input_error(self) -> float:
        """The most by which rounding moves an input."""
        return self.resolution

    @property
    def variance(self) -> float:
        """The variance of a decoded letter at input 0."""
        return self.amplitude**2 / self.responses

    @property
    def integer_alphabet(self) -> tuple[np.ndarray, float]:
        """An integer for each letter, and the step that turns it into the letter's value."""
        ones = np.arange(2**self.bits)
        return 2 * ones - self.responses, self.amplitude / self.responses

    def sample(self, values: np.ndarray, factor: float, stream: SecretStream) -> np.ndarray:
        """Return a uint8 letter for each of `values * factor`."""
        limit = self.tilt * 2**_FIXED_POINT_BITS
        thresholds = to_fixed_point(values, factor / self.resolution, limit)

        def responses() -> np.ndarray:
            return stream.integers(len(values), np.int32) < thresholds

        ones = responses().view(np.uint8)
        for _ in range(self.responses - 1):
            ones += responses()
        return ones

    def shortest_input(self, counts: np.ndarray) -> float:
        """Return the least length of an input that can give each letter so often."""
        alphabet, step = self.integer_alphabet
        steps = beyond_noise(
            math.sqrt(self.responses),
            count=int(counts.sum()),
            squares=float(counts @ alphabet**2),
            peak=0.0,  # No letter is large.
            total=float(counts @ alphabet),
        )
        return steps * step

    def letters(self, adjacency: str, radius: float) -> LetterWidths:
        """Return the bound on the log-ratios of a vector of letters."""
        one_response = one_bit_letters(self.tilt, adjacency=adjacency, radius=radius / self.reach)
        return one_response * self.responses

    def rdp(
        self, orders: np.ndarray, adjacency: str, coordinates: int, radius: float
    ) -> np.ndarray:
        """Return the bound on the Renyi divergence of a vector of `coordinates` letters."""
        return self.responses * one_bit_rdp(
            self.tilt,
            orders,
            adjacency=adjacency,
            coordinates=coordinates,
            radius=radius / self.reach,
        )


class LogisticChannel(OneBitChannel):
    """A channel for sums, which answers 1 with probability (1 + tanh(x / amplitude)) / 2.

    Inputs are clamped to twice the amplitude. Its log-odds are linear, so a wide range costs no
    noise. In return, inputs near the amplitude shrink.
    """

    @classmethod
    def with_amplitude(cls, amplitude: float, bits: int) -> "LogisticChannel":
        """Return the channel whose responses decode to plus or minus `amplitude`."""
        tilt = math.tanh(_LOGISTIC_RANGE)
        return cls(tilt, reach=amplitude * tilt, bits=bits)

    @property
    def input_error(self) -> float:
        """The most by which rounding, which comes after tanh, moves an input."""
        return _LOGISTIC_SLOPE * self.resolution

    def sample(self, values: np.ndarray, factor: float, stream: SecretStream) -> np.ndarray:
        """Return a uint8 letter for each of `values * factor`."""
        mean_responses = np.tanh(values * (factor / self.amplitude))
        return super().sample(mean_responses, self.amplitude, stream)

    def letters(self, adjacency: str, radius: float) -> LetterWidths:
        """Return the bound on the log-ratios: (distance / amplitude)^2 for each response."""
        total = (radius * DISTANCES[adjacency] / self.amplitude) ** 2
        return LetterWidths(total, largest=total) * self.responses

    def rdp(
        self, orders: np.ndarray, adjacency: str, coordinates: int, radius: float
    ) -> np.ndarray:
        """Return the Renyi bound that follows from `letters`, by Lemma 1."""
        return orders * self.letters(adjacency, radius).total / 2


@dataclass(frozen=True)
class TableChannel:
    """The channel of any table: rescale to [0, 1], dither to a row, and draw a letter from it.

    See "The cell bound for any table" in docs/proofs.md.
    """

    table: Table
    reach: float = 1.0

    @property
    def bits(self) -> int:
        """The bits of a letter."""
        return self.table.output_bits

    @property
    def input_error(self) -> float:
        """The most by which rounding moves an input."""
        return self.reach * 2.0**-29

    @property
    def variance(self) -> float:
        """The variance of a decoded letter at input 0, which lies between two rows."""
        half = len(self.table.probabilities) // 2
        row_at_zero = self.table.probabilities[half - 1 : half + 1].mean(axis=0)
        return float(row_at_zero @ (2 * self.table.alphabet - 1) ** 2) * self.reach**2

    @property
    def integer_alphabet(self) -> tuple[np.ndarray, float]:
        """An integer for each letter, and the step that turns it into the letter's value."""
        values = (2 * self.table.alphabet - 1) * self.reach
        step = float(np.abs(values).max()) * 2.0**-_ALPHABET_BITS
        return np.rint(values / step).astype(np.int64), step

    def sample(self, values: np.ndarray, factor: float, stream: SecretStream) -> np.ndarray:
        """Return a uint8 letter for each of `values * factor`."""
        return self.draw(self.dither(values, factor, stream), stream)

    def dither(self, values: np.ndarray, factor: float, stream: SecretStream) -> np.ndarray:
        """Round each of `values * factor` at random, without bias, to the index of a row."""
        fraction_bits = _FIXED_POINT_BITS - self.table.input_bits
        last_row = 2**self.table.input_bits - 1
        centre = last_row << (fraction_bits - 1)
        positions = to_fixed_point(values, factor * centre / self.reach, limit=centre)
        positions += centre
        positions += stream.integers(len(values), np.int32) & (2**fraction_bits - 1)
        positions >>= fraction_bits
        return positions

    def draw(self, rows: np.ndarray, stream: SecretStream) -> np.ndarray:
        """Draw a letter from each row, with exactly the table's probabilities.

        The first 8 of the 53 random bits nearly always decide, so the rest are drawn on demand.
        """
        first_bits = stream.integers(len(rows), np.uint8)
        letters = self._letters_by_first_bits.take((rows << _FIRST_BITS) | first_bits)

        undecided = np.flatnonzero(letters == _UNDECIDED)
        later_bits = stream.integers(len(undecided), np.int64) & (2**_LATER_BITS - 1)
        draws = (first_bits[undecided].astype(np.int64) << _LATER_BITS) | later_bits
        is_above_draw = self._cumulative_counts[rows[undecided]] > draws[:, None]
        letters[undecided] = is_above_draw.argmax(axis=1)
        return letters

    def shortest_input(self, counts: np.ndarray) -> float:
        """Return 0, or raise `ImplausibleError` if no input gives each letter so often."""
        probabilities = self.table.probabilities
        is_used = probabilities.any(axis=0)
        if counts[~is_used].any():
            raise ImplausibleError("It holds a letter that its table never sends.")
        squares = (2 * self.table.alphabet - 1) ** 2
        count = counts.sum()
        expected = count * (probabilities @ squares).max()
        by_chance = np.ptp(squares[is_used]) * math.sqrt(count * RARITY / 2)
        if counts @ squares > SLACK * (expected + by_chance):
            raise ImplausibleError("Its letters are too large.")
        return 0.0

    def letters(self, adjacency: str, radius: float) -> LetterWidths:
        """Return the bound on the log-ratios of a vector of letters."""
        rows = self.table.probabilities
        return interpolated_letters(rows, adjacency=adjacency, radius=radius / self.reach)

    def rdp(
        self, orders: np.ndarray, adjacency: str, coordinates: int, radius: float
    ) -> np.ndarray:
        """Return the bound on the Renyi divergence of a vector of `coordinates` letters."""
        rows = self.table.probabilities
        return interpolated_rdp(
            rows, orders, adjacency=adjacency, coordinates=coordinates, radius=radius / self.reach
        )

    @cached_property
    def _cumulative_counts(self) -> np.ndarray:
        """A 53-bit draw gives the first letter of its row whose cumulative count is above it."""
        return to_counts(self.table.probabilities).cumsum(axis=1)

    @cached_property
    def _letters_by_first_bits(self) -> np.ndarray:
        """For each row and first byte of a draw, the letter or else `_UNDECIDED`."""

        def letters_at(draws: np.ndarray) -> np.ndarray:
            return (self._cumulative_counts[:, None] > draws[:, None]).argmax(axis=2)

        lowest_draws = np.arange(2**_FIRST_BITS) << _LATER_BITS
        lowest = letters_at(lowest_draws)
        highest = letters_at(lowest_draws + 2**_LATER_BITS - 1)
        return np.where(lowest == highest, lowest, _UNDECIDED).astype(np.uint8).ravel()


Channel = OneBitChannel | TableChannel


def channel_for(table: Table) -> Channel:
    """Return the channel that runs `table`: the faster one-bit channel, if the table is one."""
    low = table.alphabet[0]
    high = table.alphabet[-1]
    is_symmetric = abs(low + high - 1) <= MAX_BIAS
    if table.output_bits == 1 and is_symmetric and high - low >= 1 / MAX_TILT:
        return OneBitChannel(tilt=float(1 / (high - low)))
    return TableChannel(table)
