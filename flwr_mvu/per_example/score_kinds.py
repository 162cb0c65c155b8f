"""Telling logits from chances and log-chances, by what a model returns on made-up values.

The real scores cannot tell: logits may all lie between 0 and 1. And what other examples have shown
must not change how this one counts.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.summing import FAILURES

KINDS = LOGITS, CHANCES, LOG_CHANCES = "logits", "chances", "log-chances"
_LARGEST_SHAKEN = 2**18
_SLACK = 1e-3
_CANNOT_TELL = (
    "It cannot be told what the model's scores are. Give example_evaluation_reply "
    'scores="logits", "chances" or "log-chances".'
)


class Shake(NamedTuple):
    """A way to drive a model to both ends of its range."""

    scale: float
    seed: int
    only_last: bool
    """Leave all arrays but the last as they are, as some may not be negative."""

    def noise(self, shape: Sequence[int]) -> np.ndarray:
        return self.scale * np.random.default_rng([self.seed, *shape]).standard_normal(shape)

    def among(self, sizes: dict[str, int]) -> list[str]:
        """Return the names of the arrays to which noise is added."""
        names = [name for name, size in sizes.items() if size <= _LARGEST_SHAKEN]
        return names[-1:] if self.only_last else names


_SHAKES = [Shake(*each) for each in product((1, -1, 10, -10, 100, -100), (0, 1), (False, True))]


class Probe(NamedTuple):
    """What a kind of model must offer."""

    form: Callable[[Any], Hashable]
    """Of an example's input."""
    scores: Callable[[Any, Shake, bool], Any]
    """With shaken weights, on a made-up input of the example's form or else on its own."""


@dataclass
class Reader:
    """Turns one example's scores into logits. `declared` is the app's word on their kind."""

    probe: Probe
    guards: Isolation
    declared: str | None
    _by_form: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def as_logits(self, scores: np.ndarray, labels: list[int] | None, example: Any) -> np.ndarray:
        """`labels` are the places of scores for yes or no. None means a score for each class."""
        if labels is None:
            if not (self.declared or _are_chances(scores)):
                return scores  # Log-chances are logits too.
            adds_up = abs(scores.sum() - 1) < 1e-5
            kind = self.declared or (CHANCES if adds_up else self._kind(example, slice(None)))
            return np.log(_chances(scores).clip(1e-300)) if kind == CHANCES else scores
        if not labels or (kind := self.declared or self._kind(example, labels)) == LOGITS:
            return scores
        chances = _chances(scores[labels] if kind == CHANCES else np.exp(scores[labels]))
        scores = scores.copy()
        with np.errstate(divide="ignore"):
            scores[labels] = np.log(chances) - np.log1p(-chances)
        return scores

    def _kind(self, example: Any, columns: Any) -> str:
        if (form := self.probe.form(example)) not in self._by_form:
            self._by_form[form] = self._shaken(example, made_up=True)
        seen = self._by_form[form]
        kind = _kind_of(seen, columns) or _kind_of(self._shaken(example, made_up=False), columns)
        if kind is None:
            raise ValueError(_CANNOT_TELL)
        return kind

    def _shaken(self, example: Any, made_up: bool) -> np.ndarray:
        """Return a row of scores for each shake that the model survives."""
        self.guards.call(lambda: None)  # Undo what the example has left in the model.
        rows = []
        for shake in _SHAKES:
            with suppress(*FAILURES), np.errstate(all="ignore"):
                call = self.probe.scores, example, shake, made_up
                rows.append(np.array(self.guards.call(*call, seed=UNUSED_SEED), float).ravel())
        return np.array([row for row in rows if len(row) == len(rows[0])])


def _kind_of(seen: np.ndarray, columns: Any) -> str | None:
    """A bounded kind must also have come near its bounds."""
    values = seen[:, columns] if len(seen) else seen
    if not len(values := values[~np.isnan(values)]):
        return None
    low, high = values.min(), values.max()
    if low < -_SLACK and high > _SLACK:
        return LOGITS
    if -_SLACK <= low < 0.01 and 0.99 < high <= 1 + _SLACK:
        return CHANCES
    return LOG_CHANCES if low < -5 and high > -0.01 else None


def _are_chances(scores: Iterable[float]) -> bool:
    return all(-_SLACK <= each <= 1 + _SLACK for each in scores)


def _chances(scores: np.ndarray) -> np.ndarray:
    if not _are_chances(scores):
        raise ValueError("Its scores are taken for chances, but are not between 0 and 1.")
    return scores.clip(0, 1)
