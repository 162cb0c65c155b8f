"""The random numbers that a mechanism of one's own draws its noise from."""

import math

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import KeyStream

_FRACTION_BITS = 52
_WORD_BITS = 64


class SecretNoise:
    """Draws from a cryptographic stream, which no seed of Python, NumPy or torch touches.

    Each method returns `count` independent float64 values.

    Attributes
    ----------
    is_used : bool
        Whether anything has been drawn.
    """

    def __init__(self, stream: KeyStream) -> None:
        self._stream = stream
        self.is_used = False

    def uniform(self, count: int) -> np.ndarray:
        """Return numbers that are uniform between 0 and 1, and never either of the two."""
        self.is_used = True
        steps = self._stream.integers(count, "<u8") >> (_WORD_BITS - _FRACTION_BITS)
        return (steps + 0.5) * 2.0**-_FRACTION_BITS

    def normal(self, count: int) -> np.ndarray:
        """Return standard normal numbers, by the method of Box and Muller."""
        radii = np.sqrt(-2 * np.log(self.uniform(count)))
        return radii * np.cos(2 * math.pi * self.uniform(count))

    def laplace(self, count: int) -> np.ndarray:
        """Return Laplace numbers of scale 1, as differences of two exponential ones."""
        return np.log(self.uniform(count) / self.uniform(count))
