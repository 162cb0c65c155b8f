"""Whether a run is likely to learn, judged from its noise alone.

The rule is empirical, and no guarantee rests on it. experiments/benchmarks/verdicts.py tries it.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.mechanisms.base import Mechanism

_TOLERATED = 0.11
"""The noise on a coordinate, times the cube root of the dimension, up to which models learned."""
_NEAR_THE_LIMIT = 0.1
_FEW_ROUNDS = 10
_FEW_PASSES = 2
_SMALLEST_MODEL = 10
_SHRINKING = 0.7
"""The search for a model that would learn multiplies its size by this in each step."""
_EXAMPLES_MARGIN = 1.1


@dataclass(frozen=True)
class RunNoise:
    """A run that averages `payloads` payloads in all, and `clients` of them in a round."""

    mechanism: Mechanism
    dimension: int
    payloads: int
    clients: int

    @cached_property
    def excess(self) -> float:
        """The run's noise, as a multiple of the most with which learning is likely."""
        mechanism = self.mechanism
        dimension = self.dimension
        variance = mechanism.expected_error(dimension=dimension) / dimension / self.payloads
        noise = math.sqrt(variance) / (mechanism.clip_norm * mechanism.divisor)
        return float(noise * dimension ** (1 / 3) / _TOLERATED)

    @property
    def learns(self) -> bool:
        """Whether learning is likely."""
        return self.excess <= 1

    def verdict(self, as_silos: str = "") -> str:
        """Return whether the run will learn, and if not what would, in words.

        `as_silos` is a sentence to add to the advice that examples be protected, and not clients.
        """
        noise = (
            f"A model of {self.dimension:,} parameters bears only so much noise. Averaged over all "
            f"{self.payloads:,} payloads, this run has {_in_words(self.excess)} that."
        )
        if self.learns:
            return " ".join(["Likely to learn, as the noise is low.", noise, *self._caveats()])
        text = (
            f"Unlikely to learn well: noise will swamp the signal. {noise} It takes about "
            f"{', or '.join(self._cures())}, or a larger epsilon."
        )
        if self.mechanism.adjacency != ADD_REMOVE:
            text += (
                " If each node holds many examples, protect those instead, with "
                f"example_level_reply or example_gradients_reply. {as_silos}"
            )
        return f"{text.rstrip()} See docs/guide.md."

    def _cures(self) -> Iterator[str]:
        yield f"{rounded_up(self.clients * self.excess**2):,} clients in a round"
        if self.mechanism.adjacency == ADD_REMOVE:
            examples = rounded_up(_EXAMPLES_MARGIN * self.mechanism.batch_size * self.excess)
            yield f"{examples:,} examples on each node"
        parameters = self._largest_model()
        if parameters:
            yield f"at most {parameters:,} trained parameters"

    def _caveats(self) -> Iterator[str]:
        if self.excess > _NEAR_THE_LIMIT:
            yield "This near the limit, a hard task or a deep model still loses much accuracy."
        rate = self.mechanism.sample_rate
        passes = rate * self.payloads / self.clients
        if rate < 1 and passes < _FEW_PASSES:
            yield f"The samples add up to {passes:.2g} passes over the data. Plan for 3 or more."
        if self.payloads < _FEW_ROUNDS * self.clients:
            yield "With gradients a round is one step, so plan for 30 rounds or more."

    def _largest_model(self) -> int | None:
        """Return about the largest size at which a model would learn, if there is one."""
        size = int(self.dimension / self.excess**3)
        with warnings.catch_warnings(action="ignore"):  # These sizes are not going to run.
            while size >= _SMALLEST_MODEL:
                if replace(self, dimension=size).learns:
                    return size
                size = int(size * _SHRINKING)
        return None


def rounded_up(value: float) -> int:
    """Return a whole number of two significant digits that is at least `value`."""
    digits = len(str(math.ceil(value)))
    unit = 10 ** max(digits - 2, 0)
    return int(math.ceil(value / unit) * unit)


def _in_words(multiple: float) -> str:
    if multiple < 0.01:
        return "under 1% of"
    if multiple <= 1:
        return f"{multiple:.0%} of"
    if multiple < 10:
        return f"{multiple:.2g} times"
    return f"{multiple:,.0f} times"
