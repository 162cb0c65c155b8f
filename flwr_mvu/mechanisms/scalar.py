"""One number from each person, with a pure epsilon.

"Pure epsilon of tables" in docs/proofs.md proves the bounds.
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
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.segments import segments
from flwr_mvu.tables.design import design_table
from flwr_mvu.tables.table import Table, check_table

_STRICT_INPUT_BITS = 7
_METRIC_INPUT_BITS = 9
_LARGEST_END = 1e100


@dataclass(frozen=True)
class ScalarMechanism:
    """Turns each number in an interval into a private letter that decodes without bias.

    Numbers outside the interval count as its nearest end, and NaN as its middle. `for_epsilon` and
    `for_distance` design the table.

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

    table: Table
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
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
        cls, epsilon_per_unit: float, *, low: float, high: float, bits: int = 3
    ) -> "ScalarMechanism":
        """Return a metric-DP mechanism, under which only close numbers are hard to tell apart.

        For a location, use one mechanism for each axis. The epsilon between two places is then
        `epsilon_per_unit` times their Manhattan distance.

        Parameters
        ----------
        epsilon_per_unit : float
            The pure epsilon between two numbers at distance 1. Times `high - low`, it must be from
            0.011 to 30.
        low, high : float
            The ends of the interval.
        bits : int
            The bits of a letter, 1 to 5. With more than one, the table's first design takes some
            seconds.

        Examples
        --------
        A position on a line of 20 km, at an epsilon of 0.5 for each km:

        >>> from flwr_mvu import ScalarMechanism
        >>> east = ScalarMechanism.for_distance(0.5, low=0, high=20, bits=1)
        >>> round(east.epsilon_per_unit, 6)
        0.5
        """
        epsilon_per_unit = checks.number("epsilon_per_unit", epsilon_per_unit, low=0)
        end_to_end = epsilon_per_unit * _checked_width(low, high)
        checks.number("epsilon_per_unit * (high - low)", end_to_end, *METRIC_EPSILON_RANGE)
        table_epsilon = grid_epsilon_for(end_to_end, _METRIC_INPUT_BITS)
        table = design_table(table_epsilon, _METRIC_INPUT_BITS, output_bits=bits, metric="l1")
        return cls(table, low, high)

    @property
    def epsilon(self) -> float:
        """The pure epsilon of one letter, between any two numbers."""
        return local_epsilon(self.table)

    @property
    def epsilon_per_unit(self) -> float:
        """The pure epsilon between x and y is at most this times |x - y| + 2e-9 (high - low)."""
        return metric_epsilon(self.table) / self._width

    @property
    def max_variance(self) -> float:
        """A bound on the variance of one decoded letter, dithering included."""
        grid_step = 1 / (len(self.table.probabilities) - 1)
        dithering_variance = grid_step**2 / 4
        return float(self.table.variances.max() + dithering_variance) * self._width**2

    def encode(self, values: ArrayLike) -> np.ndarray:
        """Return a private letter for each value. Each is privatised on its own, with fresh noise.

        Parameters
        ----------
        values : array_like
            Real numbers of any shape. The epsilons of one person's values add up.

        Returns
        -------
        ndarray
            Small whole numbers as uint8, in the shape of `values`.

        Examples
        --------
        >>> from flwr_mvu import ScalarMechanism
        >>> age = ScalarMechanism.for_epsilon(2.0, low=0, high=100, bits=1)
        >>> letters = age.encode([31, 58, 44])
        >>> letters.shape, set(letters.tolist()) <= {0, 1}
        ((3,), True)
        """
        array = np.asarray(values, np.float64)
        from_zero_to_one = (array.ravel().clip(self.low, self.high) - self.low) / self._width
        centred = np.nan_to_num(2 * from_zero_to_one - 1)
        stream = SecretStream()
        letters = []
        for segment in segments(array.size):
            letters.append(self._channel.sample(centred[segment], factor=1.0, stream=stream))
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
        array = np.asarray(letters)
        size = len(self.table.alphabet)
        if array.dtype.kind not in "iu" or ((array < 0) | (array >= size)).any():
            raise ValueError(
                f"Each letter must be a whole number from 0 to {size - 1}, from encode()."
            )
        return self.low + self._width * self.table.alphabet[array]

    @property
    def _width(self) -> float:
        return self.high - self.low

    @cached_property
    def _channel(self) -> TableChannel:
        return TableChannel(self.table)


def _checked_width(low: float, high: float) -> float:
    high = checks.number("high", high, -_LARGEST_END, _LARGEST_END)
    low = checks.number("low", low, -_LARGEST_END, _LARGEST_END)
    if low >= high:
        raise ValueError(f"low must be below high, not {low:g} and {high:g}.")
    return high - low
