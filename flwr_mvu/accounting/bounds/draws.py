"""The exact composition of equal draws of the index mechanism, under replace adjacency.

See "The index mechanism" and the end of "The tight accountant" in docs/proofs.md.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flwr_mvu.accounting.search import last_true

MAX_DRAWS = 512
"""Beyond this, the convolution would slow calibration down."""
SPARE_DELTA = 0.01
"""The share of delta that is kept for a node that goes on to other mechanisms."""
_ROUND_UP = 1 + 1e-9


@dataclass(frozen=True)
class Draws:
    """The privacy loss distribution of `count` independent draws, for the worst pair of inputs.

    The privacy loss of one draw is `loss` with `probability`, minus `loss` with
    `probability * exp(-loss)`, and otherwise 0. Ledgers hold the fields in this order.
    """

    loss: float
    probability: float
    count: int

    def __post_init__(self) -> None:
        if math.isnan(self.loss + self.probability):
            raise ValueError("A draw's privacy loss is NaN, so nothing bounds it.")

    def __mul__(self, times: int) -> "Draws":
        return replace(self, count=self.count * times)

    def joined(self, other: "Draws", count: int) -> "Draws | None":
        """Return `count` draws of the kind that both have, or None if their kinds differ.

        Zero draws go with any kind.
        """
        if other.count == 0:
            return replace(self, count=count)
        is_same_kind = self.loss == other.loss and self.probability == other.probability
        if self.count == 0 or is_same_kind:
            return replace(other, count=count)
        return None

    def fit(self, epsilon: float, delta: float) -> bool:
        """Return whether the draws are (epsilon, delta)-DP, with `SPARE_DELTA` of delta left.

        The exact delta is E[max(0, 1 - exp(epsilon - L))] for the total privacy loss L. More than
        `MAX_DRAWS` draws never fit.
        """
        if self.count > MAX_DRAWS:
            return False
        losses = self.loss * np.arange(-self.count, self.count + 1)
        hockey_stick = -np.expm1(np.minimum(epsilon - losses, 0))
        exact_delta = self._loss_probabilities @ hockey_stick
        return bool(exact_delta * _ROUND_UP <= delta * (1 - SPARE_DELTA))

    def epsilon(self, delta: float) -> float:
        """Return the least epsilon that fits, and at most the pure one."""
        pure_epsilon = self.loss * self.count
        return last_true(lambda epsilon: self.fit(epsilon, delta), good=pure_epsilon, bad=0)

    @cached_property
    def _loss_probabilities(self) -> np.ndarray:
        """The probability of each total loss, from `-count * loss` to `count * loss`.

        All terms of the convolutions are positive, so even the tails are precise.
        """
        positive = self.probability
        negative = positive * math.exp(-self.loss)
        one_draw = np.array([negative, max(1 - positive - negative, 0), positive])
        total = np.ones(1)
        for bit in f"{self.count:b}":  # Square and multiply.
            total = np.convolve(total, total)
            if bit == "1":
                total = np.convolve(total, one_draw)
        return total
