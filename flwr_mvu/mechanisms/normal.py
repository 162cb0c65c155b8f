"""What the mechanisms share whose epsilon is that of Gaussian noise.

All of them draw discrete Gaussian letters. "The discrete Gaussian" in docs/proofs.md shows that
these hide as well as continuous noise of a slightly smaller deviation.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, REPLACE
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths, largest_mu
from flwr_mvu.accounting.bounds.lattice import lattice_rdp
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.budget import ROUND_DOWN, TIGHT, Budget, rho_per_report
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.segments import segments

MIN_NOISE_MULTIPLIER = 1e-4
_MAX_NOISE_MULTIPLIER = 1e12
LARGEST_SUM = 2**24
"""In clip norms. No sum that the library makes has a larger coordinate."""
FLOAT32 = np.dtype("<f4")
_UPDATE_SHRINKAGE = 1 - 2.0**-24
_SUM_SHRINKAGE = 1 - 2.0**-12


def shrinkage(adjacency: str) -> float:
    """Return the factor on an input that outweighs all rounding in its sensitivity."""
    return _SUM_SHRINKAGE if adjacency == ADD_REMOVE else _UPDATE_SHRINKAGE


def words_in(body: memoryview, word: np.dtype) -> Iterator[np.ndarray]:
    """Return each segment of a body that holds a number of the type `word` for each coordinate."""
    words = np.frombuffer(body, word)
    return (words[segment] for segment in segments(len(words)))


class NormalNoise(Mechanism):
    """Noise with a standard deviation of `noise_multiplier * clip_norm` on each coordinate.

    One report is mu-GDP, where mu is the adjacency's distance over the deviation that the proof can
    count on. The bound does not depend on the dimension.
    """

    _PROVEN_SHARE = 1.0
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
        self._sigma = checks.number(
            "noise_multiplier", noise_multiplier, MIN_NOISE_MULTIPLIER, _MAX_NOISE_MULTIPLIER
        )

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
        """Return the mechanism with the least noise whose `reports` reports fit the budget.

        Parameters
        ----------
        budget : Budget
            The total for all reports. Its delta must be above 0.
        reports : int
            The number of payloads that one client sends or, with "add-remove", the number of sums
            that one example is part of.
        clip_norm : float
            The bound on the L2 norm of one update, or of one example's gradient.
        adjacency : {"replace", "zero-out", "add-remove"}
            Whether the guarantee compares any two updates, an update with zero, or two sums that
            differ by one example.
        batch_size : int, optional
            With "add-remove", and only then: the typical number of examples in a sum.

        Examples
        --------
        >>> from flwr_mvu import Budget, GaussianMechanism
        >>> mechanism = GaussianMechanism.for_budget(Budget(8.0), reports=20)
        >>> round(mechanism.noise_multiplier, 1)
        5.7
        >>> round(mechanism.epsilon(1e-5, reports=20, dimension=1000), 3)
        8.0
        """
        checks.choice("adjacency", adjacency, DISTANCES)
        mu = math.sqrt(2 * rho_per_report(budget, reports))
        if budget.accountant == TIGHT:
            total_mu = largest_mu(budget.epsilon, budget.delta) * ROUND_DOWN
            mu = max(mu, total_mu / math.sqrt(reports))
        noise_multiplier = DISTANCES[adjacency] / cls._PROVEN_SHARE / mu
        mechanism = cls(noise_multiplier, clip_norm, adjacency, batch_size=batch_size)
        return mechanism._adopt(budget)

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
        return lattice_rdp(self._mu_squared(self._sigma * self._PROVEN_SHARE), orders)

    def _cost(self, dimension: int) -> Cost:
        return self._gaussian_cost(self._sigma * self._PROVEN_SHARE)

    def _gaussian_cost(self, deviation: float) -> Cost:
        """Return the cost of letters that hide as well as normal noise of this deviation."""
        mu_squared = self._mu_squared(deviation)
        return Cost(lattice_rdp(mu_squared, ORDERS), letters=LetterWidths(total=mu_squared))

    def _mu_squared(self, deviation: float) -> float:
        return (DISTANCES[self.adjacency] / deviation) ** 2


class WordTally:
    """The sum of bodies that hold a number of the type `word` for each coordinate, in `step`s."""

    def __init__(self, dimension: int, word: np.dtype, step: float = 1.0) -> None:
        self._sums = np.zeros(dimension)
        self._word = word
        self._step = step

    def add(self, header: Header, body: memoryview) -> None:
        """Add the numbers of one payload."""
        self._sums += np.frombuffer(body, self._word)

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""
        return self._sums * self._step
