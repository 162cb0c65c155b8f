"""A query about a model: how one example's scores become a vector, and the sum metrics."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.classes import ManyClasses, Metrics, TwoClasses, likely_classes, score_edges
from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.queries.estimates import Estimate, NoisySum
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.statistics import Columns

MAX_BINS = 64
"""Of a histogram of the log-odds."""
_ERROR, _TARGET = "the error", "the target"
_TAKEN = {"accuracy", "auc", "confusion", "calibration", "mae", "rmse", "r2", _ERROR, _TARGET}
_DECLARE = "Give from_run_config target=Category([...]), or Number(low, high) for regression."
SEVERAL = (
    "For several labels or outputs, give from_run_config a target for each, as in "
    "target=[Category([0, 1])] * 5 or [Number(0, 100)] * 2."
)
_BEYOND_NOISE = 5


class SeveralLabels(ValueError):
    """The sum shows that the model is not the classifier that it was taken for."""


@dataclass(frozen=True)
class Measures:
    """What the server's author has declared. With neither, the model is taken for a classifier."""

    target: Category | Number | None = None
    metrics: Mapping[str, Number] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.target, Category | Number | None):
            raise ValueError(f"target must be a Category or a Number, not {self.target!r}.")
        if isinstance(self.target, Category):
            checks.integer("The number of classes", len(self.target.values), 2, 1000)
        metrics = self.metrics.items() if isinstance(self.metrics, Mapping) else [(None, None)]
        if not all(
            type(n) is str and n not in _TAKEN and isinstance(b, Number) for n, b in metrics
        ):
            raise ValueError('metrics takes names of your own, as in {"dice": Number(0, 1)}.')

    def scoring(
        self, arrays: Mapping[str, np.ndarray], bins: int, counts_itself: bool
    ) -> "Scoring":
        if isinstance(self.target, Category):
            classes = [len(self.target.values)]
        else:
            classes = [] if self.target or self.metrics else likely_classes(arrays)
        return Scoring(self, tuple(classes), tuple(score_edges(arrays, bins)), counts_itself)


@dataclass(frozen=True)
class Scoring(Query):
    """An example adds only to the classifier for its number of scores, so guesses are free."""

    measures: Measures
    classes: tuple[int, ...]
    edges: tuple[float, ...]
    counts_itself: bool

    def __post_init__(self) -> None:
        checks.integer("The number of classifiers", len(self.classes), 0, 16)
        _ = self.dimension  # Raises if any part is unsound.

    @property
    def dimension(self) -> int:
        return self._blocks.dimension

    @cached_property
    def _classifiers(self) -> dict[int, TwoClasses | ManyClasses]:
        return {n: TwoClasses(self.edges) if n == 2 else ManyClasses(n) for n in self.classes}

    @cached_property
    def _starts(self) -> dict[int, int]:
        sizes = (each.dimension for each in self._classifiers.values())
        return dict(zip(self._classifiers, accumulate(sizes, initial=0), strict=False))

    @cached_property
    def _size(self) -> int:
        return sum(each.dimension for each in self._classifiers.values())

    @cached_property
    def _means(self) -> Columns | None:
        means = {name: Number(each.low, each.high) for name, each in self.measures.metrics.items()}
        if isinstance(target := self.measures.target, Number):
            means[_ERROR] = Number(0, target.high - target.low)
            means[_TARGET] = Number(target.low, target.high)
        return Columns(means, self.counts_itself) if means else None

    @cached_property
    def _blocks(self) -> Blocks:
        means = [(self._means.dimension, 1.0)] if self._means else []
        return Blocks([(self._size, 2.0)] * bool(self.classes) + means)

    def to_json(self) -> list[Any]:
        target, metrics = self.measures.target, self.measures.metrics
        bounds = {name: astuple(each) for name, each in metrics.items()}
        return [1, [target and astuple(target), bounds, self.classes, self.edges]]

    @classmethod
    def from_json(cls, fields: Any, counts_itself: bool) -> "Scoring":
        target, bounds, classes, edges = fields
        kind: Any = Category if target and len(target) == 1 else Number
        measures = Measures(target and kind(*target), {n: Number(*b) for n, b in bounds.items()})
        return cls(measures, tuple(classes), tuple(edges), counts_itself)

    @property
    def needs_scores(self) -> bool:
        return bool(self._classifiers or self.measures.target)

    @property
    def targets(self) -> Mapping[str, Category | Number]:
        """The declared target of each output."""
        return {_TARGET: self.measures.target} if self.measures.target else {}

    def label_columns(self, scores: int) -> list[int] | None:
        """Return which scores are for yes or no, or None if there is one for each class."""
        if not self._classifiers:
            if scores != 1:
                raise ValueError(f"The model has {scores} outputs. {SEVERAL}")
            return []
        if (classes := max(scores, 2)) not in self._classifiers:
            raise ValueError(f"The server expects no model with {classes} classes. {_DECLARE}")
        return [0] if scores == 1 else None

    def has_several_labels(self, scores: int, target: Any) -> bool:
        """Tell whether a guessed classifier meets a target for each score that is no one class."""
        return len(self.classes) > 1 and 1 < scores == np.size(target) and not _is_one_class(target)

    def vector(self, scores: Any, target: Any, own: Mapping[str, float]) -> np.ndarray:
        """Return one example's vector, or raise if its scores or its target make no sense."""
        parts, row = [], dict(own)
        if self._classifiers:
            parts.append(self._classified(np.asarray(scores, np.float64).ravel(), target))
        elif isinstance(bounds := self.measures.target, Number):
            pair = [np.asarray(each, np.float64).item() for each in (scores, target)]
            guess, truth = np.clip(pair, bounds.low, bounds.high)
            if math.isnan(guess + truth):
                raise FloatingPointError("Its prediction or its target is NaN.")
            row |= {_ERROR: abs(guess - truth), _TARGET: truth}
        return self._blocks.join(parts + ([self._means.vector(row)] if self._means else []))

    def _classified(self, scores: np.ndarray, target: Any) -> np.ndarray:
        self.label_columns(len(scores))
        vector, logits = np.zeros(self._size), _logits(scores)
        if self.has_several_labels(len(scores), target):
            # To leave it out would look like success. So it shows in every classifier.
            vector[list(self._starts.values())] = len(self._starts) ** -0.5
        else:
            own = self._classifiers[len(logits)].vector(logits, self._label(target, len(logits)))
            vector[self._starts[len(logits)] :][: len(own)] = own
        return vector

    def blank(self) -> np.ndarray:
        parts = [np.zeros(self._size)] * bool(self._classifiers)
        return self._blocks.join(parts + ([self._means.blank()] if self._means else []))

    def estimate(self, noisy: NoisySum) -> dict[str, float | list[float]]:
        """Return the metrics, each with its "-low" and "-high"."""
        blocks, found = self._blocks.split(noisy), Metrics()
        if self._means:
            means = self._means.estimate(blocks[-1])
            found = {name: means[name].mean for name in self.measures.metrics}
            found["count"] = next(iter(means.values())).count
            if isinstance(bounds := self.measures.target, Number):
                found |= _errors(means[_ERROR], means[_TARGET], bounds.high - bounds.low)
        if self._classifiers:
            parts = {
                c: blocks[0].part(self._starts[n], c.dimension)
                for n, c in self._classifiers.items()
            }
            counts = {classifier: classifier.count(part) for classifier, part in parts.items()}
            classifier = max(counts, key=lambda each: counts[each].value - counts[each].margin)
            unused = [part.values[0] for each, part in parts.items() if each is not classifier]
            if sum(unused) > _BEYOND_NOISE * blocks[0].deviation * math.sqrt(len(unused)) + 1e-6:
                raise SeveralLabels(f"some examples have a target that is no one class. {SEVERAL}")
            found = (
                classifier.read(parts[classifier])
                | found
                | {"count": counts[classifier].as_count()}
            )
        return {key: value for pair in found.items() for key, value in _with_ends(*pair).items()}

    def _label(self, target: Any, classes: int) -> int:
        cells = np.asarray(target).ravel().tolist()
        if len(cells) == classes:
            if not _is_one_class(cells):
                raise ValueError(f"Its target is no one class. {SEVERAL}")
            return int(np.argmax(cells))
        declared = self.measures.target
        if len(cells) == 1 and isinstance(declared, Category):
            cells = declared.places(cells).tolist()
        if len(cells) != 1 or cells[0] not in range(classes):
            raise ValueError(f"Its target is none of the {classes} classes. {_DECLARE}")
        return int(cells[0])


def bins_for(units: float, deviation: float) -> int:
    """More bins add noise, and fewer lose more of the order. A quarter may be held out."""
    return int(np.clip(1.4 * (max(units, 0) / 4 / deviation) ** 0.4, 8, MAX_BINS))


def _is_one_class(target: Any) -> bool:
    """One-hot and smoothed targets are."""
    cells = np.asarray(target, np.float64)
    return bool(cells.min() >= 0 and abs(cells.sum() - 1) < 0.01)


def _logits(scores: np.ndarray) -> np.ndarray:
    """One score is the log-odds. Several are logits, unless they are chances that add up to 1."""
    if np.isnan(scores).any():
        raise FloatingPointError("Its scores hold NaN.")
    if len(scores) > 1 and scores.min() >= 0 and abs(scores.sum() - 1) < 1e-5:
        return np.log(scores.clip(1e-300))
    return (np.append(0, scores) if len(scores) == 1 else scores).clip(-1e100, 1e100)


def _errors(error: Any, target: Any, span: float) -> Metrics:
    unexplained = error.squares_about(0).over(target.squares_about(target.mean), 0, math.inf)
    r2 = Estimate(1 - unexplained, 1 - unexplained.high, 1 - unexplained.low).within(-1e9, 1)
    return {"mae": error.mean, "rmse": error.mean_square(span**2).mapped(math.sqrt), "r2": r2}


def _with_ends(name: str, value: Any) -> dict[str, Any]:
    items = value if isinstance(value, list) else [value]
    columns = {name: list(map(float, items))}
    if isinstance(items[0], Estimate):
        columns |= {f"{name}-{end}": [getattr(e, end) for e in items] for end in ("low", "high")}
    return {key: column if items is value else column[0] for key, column in columns.items()}
