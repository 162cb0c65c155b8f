"""One number from each person, with a pure epsilon.

"Pure epsilon of tables" and "The geometric table" in docs/proofs.md prove the bounds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks
from flwr_mvu.accounting.bounds.pure import (
    METRIC_EPSILON_RANGE,
    grid_epsilon_for,
    local_epsilon,
    metric_epsilon,
)
from flwr_mvu.mechanisms.steps.channels import TableChannel
from flwr_mvu.mechanisms.steps.geometric import MAX_BITS, MAX_EPSILON, GeometricTable
from flwr_mvu.mechanisms.steps.missing import complete_numbers
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.segments import segments
from flwr_mvu.tables.design import design_table
from flwr_mvu.tables.table import Table, check_table
from flwr_mvu.tables.verify import MAX_OUTPUT_BITS

_STRICT_INPUT_BITS = 7
_METRIC_INPUT_BITS = 9
_LARGEST_END = 1e100


@dataclass(frozen=True)
class ScalarMechanism:
    """Turns each number in an interval into a private letter that decodes without bias.

    Numbers outside the interval count as its nearest end, and a missing value is an error.
    `for_epsilon` and `for_distance` choose the table.

    Parameters
    ----------
    table : Table
        From `design_table`, `randomized_response_table` or `Table.load`.
    low, high : float
        The ends of the interval. Choose them without looking at the data.

    Examples
    --------
    >>> from flwr_mvu import ScalarMechanism, randomized_response_table
    >>> mechanism = ScalarMechanism(randomized_response_table(2.0, bits=2), low=0, high=100)
    >>> round(mechanism.epsilon, 6)
    2.0
    """

    table: Table | GeometricTable
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.table, GeometricTable):
            check_table(self.table)
        _checked_width(self.low, self.high)

    @classmethod
    def for_epsilon(
        cls, epsilon: float, *, low: float, high: float, bits: int = 3
    ) -> "ScalarMechanism":
        """Return an epsilon-LDP mechanism, under which any two numbers are hard to tell apart.

        Parameters
        ----------
        epsilon : float
            The pure epsilon of one letter, from 0.01 to 30.
        low, high : float
            The ends of the interval.
        bits : int
            The bits of a letter, 1 to 5. With more than one, the table's first design takes some
            seconds.

        Examples
        --------
        >>> import numpy as np
        >>> from flwr_mvu import ScalarMechanism
        >>> age = ScalarMechanism.for_epsilon(2.0, low=0, high=100, bits=1)
        >>> letters = age.encode(np.full(1_000_000, 37.0))
        >>> round(age.decode(letters).mean())
        37
        """
        _checked_width(low, high)
        table = design_table(epsilon, _STRICT_INPUT_BITS, output_bits=bits, metric="strict")
        return cls(table, low, high)

    @classmethod
    def for_distance(
        cls, epsilon_per_unit: float, *, low: float, high: float, bits: int | None = None
    ) -> "ScalarMechanism":
        """Return a metric-DP mechanism, under which only close numbers are hard to tell apart.

        For a place on a map, use `PositionMechanism`.

        Parameters
        ----------
        epsilon_per_unit : float
            The pure epsilon between two numbers at distance 1. Times `high - low`, it must be from
            0.011 to 25,000.
        low, high : float
            The ends of the interval.
        bits : int, optional
            The most bits of a letter, 1 to 16. By default there are 8 if that product is at most
            100, and else 16. The root mean squared error at any input is then at most 1.2 times
            that of Laplace noise. With 2 to 5 bits and a product of at most 30, the table is
            designed by a search, which takes some seconds the first time.

        Examples
        --------
        A position on a road of 50 km, at an epsilon of 1 for each km. Laplace noise would have a
        variance of 2.

        >>> from flwr_mvu import ScalarMechanism
        >>> road = ScalarMechanism.for_distance(1.0, low=0, high=50)
        >>> round(road.epsilon_per_unit, 6), round(road.max_variance, 1), road.encode(12.5).nbytes
        (1.0, 2.4, 1)
        """
        epsilon_per_unit = checks.number("epsilon_per_unit", epsilon_per_unit, low=0)
        end_to_end = epsilon_per_unit * _checked_width(low, high)
        least, most_by_design = METRIC_EPSILON_RANGE
        checks.number("epsilon_per_unit * (high - low)", end_to_end, least, MAX_EPSILON)
        if bits is not None:
            bits = checks.integer("bits", bits, 1, MAX_BITS)
        if bits is None or bits > MAX_OUTPUT_BITS or end_to_end > most_by_design:
            return cls(GeometricTable.for_epsilon(end_to_end, bits), low, high)
        table_epsilon = grid_epsilon_for(end_to_end, _METRIC_INPUT_BITS)
        table = design_table(table_epsilon, _METRIC_INPUT_BITS, output_bits=bits, metric="l1")
        return cls(table, low, high)

    @property
    def epsilon(self) -> float:
        """The pure epsilon of one letter, between any two numbers."""
        return self._channel.local_epsilon

    @property
    def epsilon_per_unit(self) -> float:
        """The pure epsilon between x and y is at most this times |x - y| + 2e-9 (high - low)."""
        return self._channel.metric_epsilon / self._width

    @property
    def max_variance(self) -> float:
        """A bound on the variance of one decoded letter, dithering included."""
        return self._channel.max_variance * self._width**2

    def encode(self, values: ArrayLike) -> np.ndarray:
        """Return a private letter for each value. Each is privatised on its own, with fresh noise.

        Parameters
        ----------
        values : array_like
            Real numbers of any shape. The epsilons of one person's values add up.

        Returns
        -------
        ndarray
            Small whole numbers in the shape of `values`, as uint8 or, if need be, as uint16.

        Raises
        ------
        ValueError
            If a value is NaN, None, pandas's NA, masked or infinite.

        Examples
        --------
        >>> from flwr_mvu import ScalarMechanism
        >>> age = ScalarMechanism.for_epsilon(2.0, low=0, high=100, bits=1)
        >>> letters = age.encode([31, 58, 44])
        >>> letters.shape, set(letters.tolist()) <= {0, 1}
        ((3,), True)
        """
        array = complete_numbers("values", values)
        low = float(self.low)
        from_zero_to_one = (array.ravel().clip(low, float(self.high)) - low) / self._width
        stream = SecretStream()
        letters = []
        for segment in segments(array.size):
            letters.append(self._channel.sample(from_zero_to_one[segment], stream))
        return np.concatenate(letters).reshape(array.shape)

    def decode(self, letters: ArrayLike) -> np.ndarray:
        """Return the unbiased estimate for each letter. It may lie outside the interval.

        Parameters
        ----------
        letters : array_like
            Whole numbers from `encode`, of any shape.

        Examples
        --------
        >>> from flwr_mvu import ScalarMechanism
        >>> age = ScalarMechanism.for_epsilon(2.0, low=0, high=100, bits=1)
        >>> age.decode([0, 1]).round(1)
        array([-15.7, 115.7])
        """
        given: np.ma.MaskedArray = np.ma.asarray(letters)
        array = np.asarray(given.data)
        first = self._channel.first_letter
        last = first + len(self.table.alphabet) - 1
        is_whole = array.dtype.kind in "iu" and not np.ma.is_masked(given)
        if not is_whole or ((array < first) | (array > last)).any():
            raise ValueError(
                f"Each letter must be a whole number from {first} to {last}, and none missing. "
                "Decode with the arguments that encoded them."
                + (" Letters from 0 to 7 may need bits=3." if first > 0 else "")
            )
        return self.low + self._width * self.table.alphabet[array - first]

    @property
    def _width(self) -> float:
        return float(self.high) - float(self.low)

    @cached_property
    def _channel(self) -> "GeometricTable | _ListedTable":
        return self.table if isinstance(self.table, GeometricTable) else _ListedTable(self.table)


class _ListedTable:
    """A `Table`, with the bounds and the sampler that a `GeometricTable` has of its own."""

    first_letter = 0

    def __init__(self, table: Table) -> None:
        self.local_epsilon = local_epsilon(table)
        self.metric_epsilon = metric_epsilon(table)
        grid_step = 1 / (len(table.probabilities) - 1)
        dithering_variance = grid_step**2 / 4
        self.max_variance = float(table.variances.max()) + dithering_variance
        self._channel = TableChannel(table)

    def sample(self, inputs: np.ndarray, stream: SecretStream) -> np.ndarray:
        """Return a letter for each input in [0, 1]."""
        return self._channel.sample(2 * inputs - 1, factor=1.0, stream=stream)


def _checked_width(low: float, high: float) -> float:
    high = checks.number("high", high, -_LARGEST_END, _LARGEST_END)
    low = checks.number("low", low, -_LARGEST_END, _LARGEST_END)
    if low >= high:
        raise ValueError(f"low must be below high, not {low:g} and {high:g}.")
    return high - low
