"""The paper's baselines: Gaussian noise, and its sign (stochastic signSGD).

"The Gaussian baselines" in docs/proofs.md shows that both have the textbook's epsilon.
"""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.accounting.bounds.lattice import hiding_width
from flwr_mvu.mechanisms.base import PipelineMechanism, Tally
from flwr_mvu.mechanisms.normal import (
    FLOAT32,
    LARGEST_SUM,
    NormalNoise,
    WordTally,
    shrinkage,
    words_in,
)
from flwr_mvu.mechanisms.steps.channels import OneBitChannel
from flwr_mvu.mechanisms.steps.discrete_gaussian import draw_around
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.pipeline import Pipeline
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.screening import shortest_input
from flwr_mvu.mechanisms.steps.segments import pack

_WIDTH = 128.0
"""The noise's deviation, in steps of its lattice."""


class _LatticeNoise(NormalNoise):
    """Gaussian noise that is drawn exactly, on a fine lattice.

    Noise in floating point would have tails that end, and low bits that betray the input.
    """

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        vector, factor = super()._clip(vector)
        return vector, factor * shrinkage(self.adjacency)

    @property
    def _step(self) -> float:
        """The step, in clip norms, at which letters hide as well as `noise_multiplier` says."""
        return self._sigma / hiding_width(_WIDTH)

    def _noisy_segments(self, vector: np.ndarray, factor: float) -> Iterator[np.ndarray]:
        """Return each segment of the noisy vector in turn, as whole numbers of steps."""
        largest_centre = LARGEST_SUM / self._step
        return draw_around(vector, factor / self._step, largest_centre, _WIDTH, SecretStream())


class GaussianMechanism(_LatticeNoise):
    """Clips a vector, adds Gaussian noise, and sends the result as float32.

    Its epsilon is that of continuous noise, and holds for the sampler that runs. That draws exactly
    on a lattice, which costs 0.012% more noise. `for_budget` finds the noise for a budget.

    Parameters
    ----------
    noise_multiplier : float
        The noise's standard deviation in clip norms, from 1e-4 to 1e12.
    clip_norm : float
        The bound on the L2 norm of one update, or of one example's gradient.
    adjacency : {"replace", "zero-out", "add-remove"}
        Whether the guarantee compares any two updates, an update with zero, or two sums that
        differ by one example.
    batch_size : int, optional
        With "add-remove", and only then: the typical number of examples in a sum.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr_mvu import GaussianMechanism
    >>> mechanism = GaussianMechanism(noise_multiplier=4.0, clip_norm=0.5)
    >>> noise = mechanism.decode(mechanism.encode(np.zeros(100_000)), dimension=100_000)
    >>> round(float(noise.std()), 1)
    2.0
    """

    def body_bytes(self, dimension: int) -> int:
        return FLOAT32.itemsize * dimension

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        for letters in self._noisy_segments(vector, factor):
            yield (letters * self._step).astype(FLOAT32).tobytes()

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        return shortest_input(words_in(body, FLOAT32), _WIDTH * self._step)

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return WordTally(dimension, FLOAT32)


class SignMechanism(PipelineMechanism, _LatticeNoise):
    """Stochastic signSGD: the sign of the Gaussian mechanism's output, at that one's epsilon.

    Signs are scaled so that coordinates well below the noise are estimated without bias. That gives
    pi / 2 times the Gaussian mechanism's error. `for_budget` finds the noise for a budget.

    Parameters
    ----------
    noise_multiplier : float
        The standard deviation of the noise before the sign, in clip norms, from 1e-4 to 1e12.
    clip_norm : float
        The bound on the L2 norm of one update, or of one example's gradient.
    adjacency : {"replace", "zero-out", "add-remove"}
        Whether the guarantee compares any two updates, an update with zero, or two sums that
        differ by one example.
    batch_size : int, optional
        With "add-remove", and only then: the typical number of examples in a sum.

    Examples
    --------
    >>> from flwr_mvu import SignMechanism
    >>> mechanism = SignMechanism(noise_multiplier=2.0)
    >>> estimate = mechanism.decode(mechanism.encode([0.6, -0.8]), dimension=2)
    >>> abs(estimate).round(2)
    array([2.51, 2.51])
    """

    def pipeline(self, dimension: int) -> Pipeline:
        # This only decodes. `_encode` draws the signs, and the bounds are those of the noise.
        amplitude = self._sigma * math.sqrt(math.pi / 2)
        return Pipeline(dimension, OneBitChannel(tilt=1.0, reach=amplitude))

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        stream = SecretStream()
        for letters in self._noisy_segments(vector, factor):
            coins = stream.integers(len(letters), np.uint8) & 1  # For the sign of a letter of 0.
            is_positive = letters + coins > 0
            yield pack(is_positive, bits=1)
