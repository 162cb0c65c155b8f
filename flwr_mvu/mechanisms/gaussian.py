"""The paper's baselines: Gaussian noise, and its sign (stochastic signSGD)."""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.lattice import hiding_width
from flwr_mvu.mechanisms.base import PipelineMechanism, Tally
from flwr_mvu.mechanisms.discrete import LARGEST_SUM
from flwr_mvu.mechanisms.normal import NormalNoise, WordTally
from flwr_mvu.mechanisms.steps.channels import OneBitChannel
from flwr_mvu.mechanisms.steps.discrete_gaussian import draw_around
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.pipeline import Pipeline
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.segments import pack

_WIDTH = 128.0
"""The noise's deviation, in steps of its lattice."""


class _LatticeNoise(NormalNoise):
    """Normal noise that is drawn exactly, on a fine lattice.

    Noise in floating point has tails that end, and low bits that betray the input.
    """

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        # Shrinking outweighs all rounding, so the divergence is the textbook's.
        vector, factor = super()._clip(vector)
        return vector, factor * (1 - (2.0**-12 if self.adjacency == ADD_REMOVE else 2.0**-24))

    @property
    def _step(self) -> float:
        """In clip norms. With it, letters hide as well as normal noise of `noise_multiplier`."""
        return self._sigma / hiding_width(_WIDTH)

    def _letters(self, vector: np.ndarray, factor: float) -> Iterator[np.ndarray]:
        """Yield each segment of the noisy vector, as whole numbers of steps."""
        reach = LARGEST_SUM / self._step
        return draw_around(vector, factor / self._step, reach, _WIDTH, SecretStream())


class GaussianMechanism(_LatticeNoise):
    """Clip and add Gaussian noise of `noise_multiplier * clip_norm`, sent as float32.

    Its epsilon is that of normal noise, and holds for the sampler that runs. The lattice on which
    that draws costs 0.012% more noise.
    """

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        for letters in self._letters(vector, factor):
            yield (letters * self._step).astype("<f4").tobytes()

    def _check_body(self, body: memoryview) -> None:
        if not np.isfinite(np.frombuffer(body, "<f4")).all():
            raise PayloadError("The payload holds NaN or infinity.")

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return WordTally(dimension, np.dtype("<f4"))

    def body_bytes(self, dimension: int) -> int:
        return 4 * dimension


class SignMechanism(PipelineMechanism, _LatticeNoise):
    """Stochastic signSGD: the sign of the Gaussian mechanism's output, at its epsilon.

    Signs are scaled so that coordinates well below the noise are estimated without bias.
    """

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        stream = SecretStream()
        for letters in self._letters(vector, factor):
            coins = stream.integers(len(letters), np.uint8) & 1  # For the sign of a letter of 0.
            yield pack(letters + coins > 0, 1)

    def pipeline(self, dimension: int) -> Pipeline:
        return Pipeline(dimension, OneBitChannel(1.0, reach=self._sigma * math.sqrt(math.pi / 2)))
