"""Vectors in an L1 or L2 ball with a pure epsilon, by the paper's vector lemma.

See "Pure epsilon of tables" in docs/proofs.md.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import DISTANCES, REPLACE, ZERO_OUT
from flwr_mvu.accounting.bounds.grid_bounds import lp_rdp
from flwr_mvu.accounting.bounds.pure import (
    METRIC_EPSILON_RANGE,
    grid_epsilon_for,
    local_epsilon,
    metric_epsilon,
)
from flwr_mvu.accounting.bounds.renyi import ORDERS, pure_rdp
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.search import last_true
from flwr_mvu.mechanisms.base import PipelineMechanism
from flwr_mvu.mechanisms.steps.channels import TableChannel
from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.pipeline import Pipeline
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.segments import pack, segments
from flwr_mvu.tables.design import design_table
from flwr_mvu.tables.table import Table, check_table, describe
from flwr_mvu.tables.verify import MAX_INPUT_BITS

_NORMS = ("l1", "l2")
_REJECTION_PROBABILITY = 1e-3
_DITHER_ATTEMPTS = 20
_MIN_SCALE = 0.1
_ROUND_UP = 1 + 1e-6
"""Covers the rounding of float64 clipping and of the bounds."""


class BallMechanism(PipelineMechanism):
    """Clips a vector to an L1 or L2 ball, and encodes each coordinate with a table.

    A report has a pure epsilon, which `pure_epsilon` gives. `for_epsilon` designs the table.

    Parameters
    ----------
    table : Table
        From `design_table` or `Table.load`, best with the metric that `norm` names.
    clip_norm : float
        The radius of the ball.
    adjacency : {"replace", "zero-out"}
        Whether the guarantee compares any two vectors, or a vector with zero.
    norm : "l1" or "l2"
        In the L1 ball the estimate is unbiased. In the L2 ball the vector is shrunk, and dithered
        until it lies in the ball, which biases it slightly and suits only small dimensions.

    Examples
    --------
    >>> from flwr_mvu import BallMechanism, design_table
    >>> mechanism = BallMechanism(design_table(2.0, metric="l1"), norm="l1")
    >>> mechanism.decode(mechanism.encode([0.5, -0.2, 0.1]), dimension=3).shape
    (3,)
    """

    def __init__(
        self, table: Table, clip_norm: float = 1.0, adjacency: str = REPLACE, *, norm: str
    ) -> None:
        checks.choice("adjacency", adjacency, (REPLACE, ZERO_OUT))
        super().__init__(clip_norm=clip_norm, adjacency=adjacency, batch_size=None)
        self._table = check_table(table)
        self._norm = checks.choice("norm", norm, _NORMS)

    @classmethod
    def for_epsilon(
        cls,
        epsilon: float,
        clip_norm: float = 1.0,
        *,
        norm: str,
        bits: int = 3,
        input_bits: int = 9,
    ) -> "BallMechanism":
        """Return a mechanism whose one report is epsilon-LDP, with replace adjacency.

        Parameters
        ----------
        epsilon : float
            The pure epsilon of one report, from 0.011 to 30.
        clip_norm : float
            The radius of the ball.
        norm : "l1" or "l2"
            The norm of the ball.
        bits : int
            The bits for each coordinate, 1 to 5. With more than one, the table's first design takes
            some seconds.
        input_bits : int
            The table has `2 ** input_bits` rows, for 1 to 10 bits. In the L2 ball, a larger
            dimension needs more.

        Examples
        --------
        >>> from flwr_mvu import BallMechanism
        >>> mechanism = BallMechanism.for_epsilon(2.0, norm="l1", bits=1)
        >>> round(mechanism.pure_epsilon(dimension=128), 3)
        2.0
        """
        table_epsilon = checks.number("epsilon", epsilon, *METRIC_EPSILON_RANGE) / _ROUND_UP**2
        checks.choice("norm", norm, _NORMS)
        if norm == "l1":
            input_bits = checks.integer("input_bits", input_bits, 1, MAX_INPUT_BITS)
            table_epsilon = grid_epsilon_for(table_epsilon, input_bits)
        table = design_table(table_epsilon, input_bits, output_bits=bits, metric=norm)
        return cls(table, clip_norm, norm=norm)

    def pure_epsilon(self, *, dimension: int) -> float:
        """Return the epsilon of one report at a delta of 0. It holds for all real inputs.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import BallMechanism, design_table
        >>> mechanism = BallMechanism(design_table(2.0), adjacency="zero-out", norm="l1")
        >>> round(mechanism.pure_epsilon(dimension=128), 2)
        1.0
        """
        by_composition = checks.integer("dimension", dimension) * local_epsilon(self._table)
        if self._norm == "l1":  # Rescaling [-1, 1] to [0, 1] halves a distance.
            by_distance = metric_epsilon(self._table) * DISTANCES[self.adjacency] / 2
        else:
            by_distance = float(self._grid_rdp(np.array([np.inf]), dimension)[0])
        return min(by_composition, by_distance * _ROUND_UP)

    def pipeline(self, dimension: int) -> Pipeline:
        return Pipeline(dimension, _channel(self._table, self._norm, dimension))

    def _settings(self) -> dict[str, object]:
        return {"table": describe(self._table), "norm": self._norm}

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        vector, factor = super()._clip(vector.astype(np.float64, copy=False))
        if self._norm == "l1":
            l1_norm = float(np.abs(vector).sum()) * factor
            factor *= clip_factor(l1_norm, bound=1.0)
        return vector, factor

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        if self._norm == "l1":
            return self.pipeline(len(vector)).encode(vector, factor, header)
        channel = _channel(self._table, self._norm, len(vector))
        stream = SecretStream()
        rows = dither_within_ball(channel, vector, factor, stream)
        letters = channel.draw(rows, stream)
        return [pack(letters[segment], channel.bits) for segment in segments(len(letters))]

    def _cost(self, dimension: int) -> Cost:
        return Cost.of_pure(self._rdp(ORDERS, dimension), self.pure_epsilon(dimension=dimension))

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        if self._norm == "l1":  # The L1 ball lies in the L2 ball.
            bound = self.pipeline(dimension).rdp(orders, self.adjacency)
        else:
            bound = self._grid_rdp(orders, dimension) * _ROUND_UP
        return np.minimum(bound, pure_rdp(self.pure_epsilon(dimension=dimension), orders))

    def _grid_rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        """Return the Renyi bound between grid points in the L2 ball, which has diameter 1."""
        self.pipeline(dimension)  # Refuses a dimension at which no grid point is in the ball.
        if self.adjacency == REPLACE:
            distance = 1.0
        else:  # The dithered zero vector is half a step from the centre on every coordinate.
            intervals = len(self._table.probabilities) - 1
            distance = 0.5 + math.sqrt(dimension) / intervals / 2
        return lp_rdp(self._table, orders, sensitivity=distance, power=2, dimension=dimension)


def dither_within_ball(
    channel: TableChannel, vector: np.ndarray, factor: float, stream: SecretStream
) -> np.ndarray:
    """Return rows whose grid point lies in the L2 ball, as checked in exact integers."""
    diameter = len(channel.table.probabilities) - 1  # In steps of the grid.
    for _ in range(_DITHER_ATTEMPTS):
        rows = channel.dither(vector, factor, stream)
        twice_the_offsets = 2 * rows.astype(np.int64) - diameter
        if np.square(twice_the_offsets).sum() <= diameter**2:
            return rows
    return channel.dither(vector, factor=0.0, stream=stream)  # The zero vector always fits.


def dither_scale(rows: int, dimension: int) -> float:
    """Return the largest scale at which a dithered unit vector rarely leaves the L2 ball.

    Raises
    ------
    ValueError
        If a grid of `rows` points is too coarse for this dimension.
    """
    radius = (rows - 1) / 2  # In steps of the grid.

    def rarely_leaves(scale: float) -> bool:
        norm = scale * radius
        mean_square = norm**2 + dimension / 4
        # Hoeffding's inequality. A squared coordinate varies by twice its interval's midpoint.
        norm_of_midpoints = min(2 * norm, norm + math.sqrt(dimension) / 2)
        excess = norm_of_midpoints * math.sqrt(-2 * math.log(_REJECTION_PROBABILITY))
        return mean_square + excess <= radius**2

    if not rarely_leaves(_MIN_SCALE):
        raise ValueError(
            f"A grid of {rows} points is too coarse to dither {dimension:,} coordinates within the "
            "L2 ball. Use more input bits, or MVUMechanism, which has no such limit."
        )
    return last_true(rarely_leaves, good=_MIN_SCALE, bad=1.0, steps=30)


@lru_cache(maxsize=16)
def _channel(table: Table, norm: str, dimension: int) -> TableChannel:
    if norm == "l1":
        return TableChannel(table)
    return TableChannel(table, reach=1 / dither_scale(len(table.probabilities), dimension))
