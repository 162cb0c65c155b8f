"""The baseline without noise, which shows what privacy costs a model.

It protects nobody. `flower/node/policy.py` lets only a `LocalGrid`'s simulated nodes run it.
"""

import math

import numpy as np

from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import Mechanism, Tally
from flwr_mvu.mechanisms.normal import FLOAT32, LARGEST_SUM, WordTally, words_in
from flwr_mvu.mechanisms.steps.discrete_gaussian import clamped_centres
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.screening import shortest_input


class NoNoise(Mechanism):
    """Clips a vector, and sends it as float32. Every bound on it is infinite."""

    def body_bytes(self, dimension: int) -> int:
        return FLOAT32.itemsize * dimension

    def _settings(self) -> dict[str, object]:
        return {}

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> list[bytes]:
        return [clamped_centres(vector, factor, LARGEST_SUM).astype(FLOAT32).tobytes()]

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        return shortest_input(words_in(body, FLOAT32), deviation=0.0)

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return WordTally(dimension, FLOAT32)

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        return np.full(orders.shape, math.inf)

    def _cost(self, dimension: int) -> Cost:
        return Cost(self._rdp(ORDERS, dimension))

    def _variance(self, dimension: int) -> float:
        return 0.0
