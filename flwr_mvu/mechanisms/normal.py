"""What the mechanisms with the epsilon of normal noise share."""

import math
from typing import Self

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import DISTANCES, REPLACE
from flwr_mvu.accounting.bounds.gaussian_dp import Letters, largest_mu
from flwr_mvu.accounting.bounds.lattice import lattice_rdp
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import TIGHT, Budget, rho_per_report
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps.payload import Header


class NormalNoise(Mechanism):
    """Noise with a standard deviation of `noise_multiplier * clip_norm` on each coordinate."""

    _HIDING = 1.0
    """The share of the deviation that the proof can count on."""

    def __init__(
        self,
        noise_multiplier: float,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(clip_norm=clip_norm, adjacency=adjacency, batch_size=batch_size)
        self._sigma = checks.number("noise_multiplier", noise_multiplier, 1e-4, 1e12)

    @classmethod
    def for_budget(
        cls,
        budget: Budget,
        reports: int = 1,
        clip_norm: float = 1.0,
        *,
        adjacency: str = REPLACE,
        batch_size: int | None = None,
    ) -> Self:
        """Return the mechanism with the least noise whose `reports` reports fit the budget."""
        distance = DISTANCES[checks.choice("adjacency", adjacency, DISTANCES)] / cls._HIDING
        mu = math.sqrt(2 * rho_per_report(budget, reports))
        if budget.accountant == TIGHT:
            mu = max(mu, largest_mu(budget.epsilon, budget.delta) * (1 - 1e-9) / math.sqrt(reports))
        return cls(distance / mu, clip_norm, adjacency, batch_size=batch_size)._made_for(budget)

    @property
    def noise_multiplier(self) -> float:
        """The noise's standard deviation, in clip norms."""
        return self._sigma

    def _settings(self) -> dict[str, object]:
        return {"noise_multiplier": f"{self._sigma:.9g}"}

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        return super()._clip(vector.astype(np.float64, copy=False))

    def _variance(self, dimension: int) -> float:
        return self._sigma**2

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        return lattice_rdp(self._mu_squared, orders)

    def _cost(self, dimension: int) -> Cost:
        return Cost(self._rdp(ORDERS, dimension), letters=Letters(self._mu_squared))

    @property
    def _mu_squared(self) -> float:
        return (DISTANCES[self.adjacency] / (self._sigma * self._HIDING)) ** 2


class WordTally:
    """Sums bodies that hold one number for each coordinate, in units of `step`."""

    def __init__(self, dimension: int, word: np.dtype, step: float = 1.0) -> None:
        self._sums, self._word, self._step = np.zeros(dimension), word, step

    def add(self, header: Header, body: memoryview) -> None:
        self._sums += np.frombuffer(body, self._word)

    def total(self) -> np.ndarray:
        return self._sums * self._step
