"""Telling logits from probabilities and their logs, by what a model returns on made-up values.

The real scores cannot tell: logits may all lie between 0 and 1. And what other examples have shown
must not change how this one counts. So the model's weights are perturbed until its scores show
their range.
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

LOGITS = "logits"
PROBABILITIES = "chances"
LOG_PROBABILITIES = "log-chances"
KINDS = (LOGITS, PROBABILITIES, LOG_PROBABILITIES)
"""What an app may declare its scores to be."""

_MAX_PERTURBED_SIZE = 2**18
_ROUNDING = 1e-3
"""How far a score may lie outside its kind's range."""
_SUM_TOLERANCE = 1e-5
_NEAR_A_BOUND = 0.01
_LOW_LOG_PROBABILITY = -5
_LEAST_PROBABILITY = 1e-300
_ALL_COLUMNS = slice(None)
_CANNOT_TELL = (
    "It cannot be told what the model's scores are. Give example_evaluation_reply "
    'scores="logits", "chances" or "log-chances".'
)


class ExampleOutput(NamedTuple):
    """What a model gives for one example of an evaluation."""

    scores: Any
    target: Any
    metrics: dict[str, float]
    """The example's value of each of the app's own metrics."""


class Perturbation(NamedTuple):
    """Fixed noise on a model's weights, which drives its scores to the ends of their range."""

    scale: float
    seed: int
    only_last: bool
    """Whether all arrays but the last stay as they are, as some may not be negative."""

    def noise(self, shape: Sequence[int]) -> np.ndarray:
        """Return the noise for an array of this shape."""
        generator = np.random.default_rng([self.seed, *shape])
        return self.scale * generator.standard_normal(shape)

    def select(self, sizes: dict[str, int]) -> list[str]:
        """Return the names of the arrays that get noise, from the size of each."""
        names = [name for name, size in sizes.items() if size <= _MAX_PERTURBED_SIZE]
        return names[-1:] if self.only_last else names


_PERTURBATIONS = [
    Perturbation(scale, seed, only_last)
    for scale, seed, only_last in product((1, -1, 10, -10, 100, -100), (0, 1), (False, True))
]


class PerturbedModel(NamedTuple):
    """A model that can be run with perturbed weights, in whatever framework."""

    form_of: Callable[[Any], Hashable]
    """Returns the nesting and the shapes of an example's input."""
    scores: Callable[[Any, Perturbation, bool], Any]
    """`scores(example, perturbation, made_up)` runs a made-up input of that form, or its own."""


@dataclass
class LogitConverter:
    """Turns one example's scores into logits."""

    model: PerturbedModel
    isolation: Isolation
    declared_kind: str | None
    """The app's word on the kind of its scores, if it has given one."""
    _made_up_scores: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def as_logits(self, scores: np.ndarray, labels: list[int] | None, example: Any) -> np.ndarray:
        """Return the example's flat scores as logits.

        `labels` are the positions of the scores for yes or no. None means a score for each class.
        """
        if labels is None:
            return self._class_logits(scores, example)
        return self._label_logits(scores, labels, example) if labels else scores

    def _class_logits(self, scores: np.ndarray, example: Any) -> np.ndarray:
        """Take the log of probabilities. Log-probabilities of classes are logits already."""
        if self.declared_kind:
            kind = self.declared_kind
        elif not _are_probabilities(scores):
            kind = LOGITS
        elif abs(scores.sum() - 1) < _SUM_TOLERANCE:
            kind = PROBABILITIES
        else:
            kind = self._find_kind(example, _ALL_COLUMNS)
        if kind != PROBABILITIES:
            return scores
        return np.log(_checked_probabilities(scores).clip(min=_LEAST_PROBABILITY))

    def _label_logits(self, scores: np.ndarray, labels: list[int], example: Any) -> np.ndarray:
        kind = self.declared_kind or self._find_kind(example, labels)
        if kind == LOGITS:
            return scores
        values = scores[labels] if kind == PROBABILITIES else np.exp(scores[labels])
        probabilities = _checked_probabilities(values)
        logits = scores.copy()
        with np.errstate(divide="ignore"):
            logits[labels] = np.log(probabilities) - np.log1p(-probabilities)
        return logits

    def _find_kind(self, example: Any, columns: list[int] | slice) -> str:
        """Return the kind that a made-up input shows, or else the example's own."""
        form = self.model.form_of(example)
        if form not in self._made_up_scores:
            self._made_up_scores[form] = self._perturbed_scores(example, made_up=True)
        kind = _kind_of(self._made_up_scores[form], columns)
        if kind is None:
            kind = _kind_of(self._perturbed_scores(example, made_up=False), columns)
        if kind is None:
            raise ValueError(_CANNOT_TELL)
        return kind

    def _perturbed_scores(self, example: Any, *, made_up: bool) -> np.ndarray:
        """Return a row of scores for each perturbation that the model survives."""
        self.isolation.call(lambda: None)  # Undo what the example has left in the model.
        rows = []
        for perturbation in _PERTURBATIONS:
            with suppress(*FAILURES), np.errstate(all="ignore"):
                scores = self.isolation.call(
                    self.model.scores, example, perturbation, made_up, seed=UNUSED_SEED
                )
                rows.append(np.array(scores, float).ravel())
        return np.array([row for row in rows if len(row) == len(rows[0])])


def _kind_of(scores: np.ndarray, columns: list[int] | slice) -> str | None:
    """Return the kind whose range these columns fill, or None if they fill none."""
    if not len(scores):
        return None
    values = scores[:, columns]
    values = values[~np.isnan(values)]
    if not len(values):
        return None
    low = values.min()
    high = values.max()
    if low < -_ROUNDING and high > _ROUNDING:
        return LOGITS
    if -_ROUNDING <= low < _NEAR_A_BOUND and 1 - _NEAR_A_BOUND < high <= 1 + _ROUNDING:
        return PROBABILITIES
    if low < _LOW_LOG_PROBABILITY and high > -_NEAR_A_BOUND:
        return LOG_PROBABILITIES
    return None


def _are_probabilities(scores: Iterable[float]) -> bool:
    return all(-_ROUNDING <= score <= 1 + _ROUNDING for score in scores)


def _checked_probabilities(scores: np.ndarray) -> np.ndarray:
    if not _are_probabilities(scores):
        raise ValueError("Its scores are taken for chances, but are not between 0 and 1.")
    return scores.clip(0, 1)
