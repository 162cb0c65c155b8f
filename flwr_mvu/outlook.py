"""Whether a run is likely to learn, judged from its noise alone. docs/guide.md gives the basis."""

import math
from dataclasses import dataclass

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.mechanisms.base import Mechanism

_TOLERATED = 0.11
"""The noise on a coordinate, times the cube root of the dimension, up to which models learned."""


@dataclass(frozen=True)
class Outlook:
    excess: float
    """The run's noise, as a multiple of the most with which learning is likely."""
    payloads: int
    protects_examples: bool

    @classmethod
    def of(cls, mechanism: Mechanism, dimension: int, payloads: int) -> "Outlook":
        """Judge a run that averages this many payloads in all."""
        variance = mechanism.expected_error(dimension=dimension) / dimension / payloads
        noise = math.sqrt(variance) / (mechanism.clip_norm * mechanism.batch_size)
        excess = noise * dimension ** (1 / 3) / _TOLERATED
        return cls(excess, payloads, mechanism.adjacency == ADD_REMOVE)

    @property
    def learns(self) -> bool:
        return self.excess <= 1

    def verdict(self) -> str:
        """Return why the run will not learn, and what would."""
        more = f"{self.excess**2:.3g} times the nodes"
        if self.protects_examples:
            more += f", {self.excess:.2g} times the examples on each"
        text = (
            f"noise will swamp the signal. Averaged over all {self.payloads:,} payloads of this "
            f"run, it is {self.excess:.1f} times what a model of this size can learn from. It "
            f"takes about {more}, far fewer trained parameters, or a larger epsilon."
        )
        if not self.protects_examples:
            text += (
                " If each node holds many examples, protect those instead, with "
                "example_level_reply or example_gradients_reply."
            )
        return f"{text} See docs/guide.md."
