"""Noise in whole numbers, which carries counts and the sums of small models."""

from collections.abc import Iterator

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.bounds.lattice import hiding_deviation
from flwr_mvu.mechanisms.base import Tally
from flwr_mvu.mechanisms.normal import NormalNoise, WordTally
from flwr_mvu.mechanisms.steps.discrete_gaussian import draw_around
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import SecretStream

WIDTH = 32.0
"""The noise's deviation, in steps of a letter."""
LARGEST_SUM = 2**24
"""In clip norms. No sum that the library makes has a larger coordinate."""


class DiscreteGaussianMechanism(NormalNoise):
    """Sends, for each coordinate, a whole number from a discrete Gaussian around it.

    Its deviation is `noise_multiplier * clip_norm`. It is unbiased for a sum of any size, and its
    epsilon holds for the sampler that runs.

    Examples
    --------
    >>> from flwr_mvu import Budget
    >>> counts = DiscreteGaussianMechanism.for_budget(
    ...     Budget(1.0, accountant="tight"), adjacency="add-remove", batch_size=1000
    ... )
    >>> round(counts.noise_multiplier, 2)
    3.74
    >>> counts.decode(counts.encode([700, 90_000]), dimension=2).round(-2).tolist()
    [700.0, 90000.0]
    """

    _HIDING = hiding_deviation(1, WIDTH)

    def __init__(
        self,
        noise_multiplier: float,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> None:
        checks.number("noise_multiplier", noise_multiplier, 1e-4, 1e8)
        super().__init__(noise_multiplier, clip_norm, adjacency, batch_size=batch_size)
        self._step = self.noise_multiplier / WIDTH
        self._reach = (LARGEST_SUM if adjacency == ADD_REMOVE else 1) / self._step
        largest = self._reach + 32 * WIDTH  # Noise goes further with a chance below 2^-700.
        self._word = next(np.dtype(f"<i{n}") for n in (2, 4, 8) if largest < 2 ** (8 * n - 1))

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        scale = factor / self._step
        for letters in draw_around(vector, scale, self._reach, WIDTH, SecretStream()):
            yield letters.astype(np.int64).astype(self._word).tobytes()

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return WordTally(dimension, self._word, self._step)

    def body_bytes(self, dimension: int) -> int:
        return self._word.itemsize * dimension
