"""The discrete Gaussian mechanism. "The discrete Gaussian" in docs/proofs.md proves its bound."""

from collections.abc import Iterator

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.bounds.lattice import hiding_deviation
from flwr_mvu.mechanisms.base import Tally
from flwr_mvu.mechanisms.normal import (
    LARGEST_SUM,
    MIN_NOISE_MULTIPLIER,
    NormalNoise,
    WordTally,
    words_in,
)
from flwr_mvu.mechanisms.steps.discrete_gaussian import draw_around
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.screening import shortest_input

WIDTH = 32.0
"""The noise's deviation, in steps of a letter."""
_MAX_NOISE_MULTIPLIER = 1e8
_LARGEST_NOISE = 32 * WIDTH
"""In steps. Noise goes further with a probability below 2^-700."""
_WORDS = (np.dtype("<i2"), np.dtype("<i4"), np.dtype("<i8"))


class DiscreteGaussianMechanism(NormalNoise):
    """Sends, for each coordinate, a whole number from a discrete Gaussian around it.

    It suits counts and small models. It is unbiased for a sum of any size, and its epsilon holds
    for the sampler that runs. `for_budget` finds the noise for a budget.

    Parameters
    ----------
    noise_multiplier : float
        The noise's standard deviation in clip norms, from 1e-4 to 1e8.
    clip_norm : float
        The bound on the L2 norm of one update, or of what one example adds.
    adjacency : {"replace", "zero-out", "add-remove"}
        Whether the guarantee compares any two updates, an update with zero, or two sums that
        differ by one example.
    batch_size : int, optional
        With "add-remove", and only then: the typical number of examples in a sum.

    Examples
    --------
    >>> from flwr_mvu import Budget, DiscreteGaussianMechanism
    >>> counts = DiscreteGaussianMechanism.for_budget(
    ...     Budget(1.0, accountant="tight"), adjacency="add-remove", batch_size=1000
    ... )
    >>> round(counts.noise_multiplier, 2)
    3.74
    >>> counts.decode(counts.encode([700, 90_000]), dimension=2).round(-2).tolist()
    [700.0, 90000.0]
    """

    _PROVEN_SHARE = hiding_deviation(deviation=1, width=WIDTH)

    def __init__(
        self,
        noise_multiplier: float,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> None:
        checks.number(
            "noise_multiplier", noise_multiplier, MIN_NOISE_MULTIPLIER, _MAX_NOISE_MULTIPLIER
        )
        super().__init__(noise_multiplier, clip_norm, adjacency, batch_size=batch_size)
        self._step = self.noise_multiplier / WIDTH
        largest_input = LARGEST_SUM if adjacency == ADD_REMOVE else 1
        self._largest_centre = largest_input / self._step
        self._word = _narrowest_word(self._largest_centre + _LARGEST_NOISE)

    def body_bytes(self, dimension: int) -> int:
        return self._word.itemsize * dimension

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        for letters in self._noisy_segments(vector, factor):
            yield letters.astype(np.int64).astype(self._word).tobytes()

    def _noisy_segments(self, vector: np.ndarray, factor: float) -> Iterator[np.ndarray]:
        """Return each segment of the noisy vector in turn, as whole numbers of steps."""
        return draw_around(vector, factor / self._step, self._largest_centre, WIDTH, SecretStream())

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        return shortest_input(words_in(body, self._word), WIDTH) * self._step

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return WordTally(dimension, self._word, self._step)


def _narrowest_word(largest_letter: float) -> np.dtype:
    return next(word for word in _WORDS if largest_letter < np.iinfo(word).max + 1)
