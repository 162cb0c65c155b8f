"""Vectors in an L1 or L2 ball with a pure epsilon: the paper's vector lemma."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import DISTANCES, REPLACE, ZERO_OUT
from flwr_mvu.accounting.bounds.grid_bounds import lp_rdp
from flwr_mvu.accounting.bounds.pure import grid_epsilon_for, local_epsilon, metric_epsilon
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

_REJECTION_CHANCE = 1e-3
_ATTEMPTS = 20
_MIN_SCALE = 0.1
_SLACK = 1 + 1e-6
"""Covers the rounding of float64 clipping and of the bounds."""


class BallMechanism(PipelineMechanism):
    """Clips to an L1 or L2 ball and encodes each coordinate with `table`, for a pure epsilon.

    In the L1 ball the estimate is unbiased. In the L2 ball the vector is shrunk, and dithered
    until it lies in the ball, which biases it slightly and suits only small dimensions.
    """

    def __init__(
        self, table: Table, clip_norm: float = 1.0, adjacency: str = REPLACE, *, norm: str
    ) -> None:
        checks.choice("adjacency", adjacency, (REPLACE, ZERO_OUT))
        super().__init__(clip_norm=clip_norm, adjacency=adjacency, batch_size=None)
        self._table, self._norm = check_table(table), checks.choice("norm", norm, ("l1", "l2"))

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
        """Return a mechanism whose one report is epsilon-LDP, with replace adjacency."""
        epsilon = checks.number("epsilon", epsilon, 0.011, 30) / _SLACK**2
        if checks.choice("norm", norm, ("l1", "l2")) == "l1":
            input_bits = checks.integer("input_bits", input_bits, 1, MAX_INPUT_BITS)
            epsilon = grid_epsilon_for(epsilon, input_bits)
        return cls(design_table(epsilon, input_bits, bits, norm), clip_norm, norm=norm)

    def pure_epsilon(self, *, dimension: int) -> float:
        """Return the epsilon of one report at delta 0."""
        cap = checks.integer("dimension", dimension) * local_epsilon(self._table)
        if self._norm == "l1":
            bound = metric_epsilon(self._table) * DISTANCES[self.adjacency] / 2
        else:
            bound = float(self._grid_rdp(np.array([np.inf]), dimension)[0])
        return min(cap, bound * _SLACK)

    def _cost(self, dimension: int) -> Cost:
        return Cost.of_pure(self._rdp(ORDERS, dimension), self.pure_epsilon(dimension=dimension))

    def pipeline(self, dimension: int) -> Pipeline:
        return Pipeline(dimension, _channel(self._table, self._norm, dimension))

    def _settings(self) -> dict[str, object]:
        return {"table": describe(self._table), "norm": self._norm}

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        vector, factor = super()._clip(vector.astype(np.float64, copy=False))
        if self._norm == "l1":
            factor *= clip_factor(float(np.abs(vector).sum()) * factor, 1.0)
        return vector, factor

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        if self._norm == "l1":
            return self.pipeline(len(vector)).encode(vector, factor, header)
        channel, stream = _channel(self._table, self._norm, len(vector)), SecretStream()
        letters = channel.draw(dither_within_ball(channel, vector, factor, stream), stream)
        return [pack(letters[segment], channel.bits) for segment in segments(len(letters))]

    def _grid_rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        self.pipeline(dimension)  # Refuses a dimension at which no grid point is in the ball.
        # The dithered zero vector is half a step from the centre on every coordinate.
        zero_radius = math.sqrt(dimension) / (len(self._table.probabilities) - 1) / 2
        distance = 1.0 if self.adjacency == REPLACE else 0.5 + zero_radius
        return lp_rdp(self._table, orders, sensitivity=distance, power=2, dimension=dimension)

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        if self._norm == "l1":  # The L1 ball lies in the L2 ball.
            bound = self.pipeline(dimension).rdp(orders, self.adjacency)
        else:
            bound = self._grid_rdp(orders, dimension) * _SLACK
        return np.minimum(bound, pure_rdp(self.pure_epsilon(dimension=dimension), orders))


def dither_within_ball(
    channel: TableChannel, vector: np.ndarray, factor: float, stream: SecretStream
) -> np.ndarray:
    """Return rows whose grid point lies in the L2 ball, as checked in exact integers."""
    last = len(channel.table.probabilities) - 1
    for _ in range(_ATTEMPTS):
        rows = channel.dither(vector, factor, stream)
        if np.square(2 * rows.astype(np.int64) - last).sum() <= last**2:
            return rows
    return channel.dither(vector, 0.0, stream)  # The zero vector always fits.


def dither_scale(rows: int, dimension: int) -> float:
    """Search for the largest scale at which a dithered unit vector rarely leaves the ball."""
    radius = (rows - 1) / 2  # In grid steps.

    def fits(scale: float) -> bool:
        norm = scale * radius
        midpoints = min(2 * norm, norm + math.sqrt(dimension) / 2)
        deviation = midpoints * math.sqrt(-2 * math.log(_REJECTION_CHANCE))  # Hoeffding's bound.
        return norm**2 + dimension / 4 + deviation <= radius**2

    if not fits(_MIN_SCALE):
        raise ValueError(
            f"A grid of {rows} points is too coarse to dither {dimension:,} coordinates within the "
            "L2 ball. Use more input bits, or MVUMechanism, which has no such limit."
        )
    return last_true(fits, _MIN_SCALE, 1.0, 30)


@lru_cache(maxsize=16)
def _channel(table: Table, norm: str, dimension: int) -> TableChannel:
    scale = dither_scale(len(table.probabilities), dimension) if norm == "l2" else 1.0
    return TableChannel(table, reach=1 / scale)
