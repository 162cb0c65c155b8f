"""The query of a private evaluation: how an example's scores become a vector, and the sum metrics.

outputs.py builds on it for a model with several outputs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.classes import (
    MAX_CLASSES,
    ManyClasses,
    Metrics,
    TwoClasses,
    likely_classes,
    score_edges,
)
from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.queries.estimates import Estimate, NoisySum
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.summaries import NumberSummary

MIN_BINS = 8
MAX_BINS = 64
"""Of a histogram of the log-odds."""
SEVERAL = (
    "For several labels or outputs, give from_run_config a target for each, as in "
    "target=[Category([0, 1])] * 5 or [Number(0, 100)] * 2."
)

_DECLARE = "Give from_run_config target=Category([...]), or Number(low, high) for regression."
_ERROR = "the error"
_TARGET = "the target"
_OUR_NAMES = {"accuracy", "auc", "confusion", "calibration", "mae", "rmse", "r2", _ERROR, _TARGET}
_MAX_CLASSIFIERS = 16
_BEYOND_NOISE = 5
"""In standard deviations."""
_LARGEST_LOGIT = 1e100
_LEAST_CHANCE = 1e-300
_LEAST_R2 = -1e9


class SeveralLabels(ValueError):
    """The sum shows that the model is not the classifier that it was taken for."""


@dataclass(frozen=True)
class Measures:
    """What the server's author has declared. With neither, the model is taken for a classifier."""

    target: Category | Number | None = None
    """The classes, or the bounds of a regression."""
    metrics: Mapping[str, Number] = field(default_factory=dict)
    """The bounds of the app's own metrics."""

    def __post_init__(self) -> None:
        if not isinstance(self.target, Category | Number | None):
            raise ValueError(f"target must be a Category or a Number, not {self.target!r}.")
        if isinstance(self.target, Category):
            checks.integer("The number of classes", len(self.target.values), 2, MAX_CLASSES)
        is_valid = isinstance(self.metrics, Mapping) and all(
            type(name) is str and name not in _OUR_NAMES and isinstance(bounds, Number)
            for name, bounds in self.metrics.items()
        )
        if not is_valid:
            raise ValueError('metrics takes names of your own, as in {"dice": Number(0, 1)}.')

    def scoring(
        self, arrays: Mapping[str, np.ndarray], bins: int, counts_itself: bool
    ) -> "Scoring":
        """Return the query that measures these for the model with these arrays."""
        if isinstance(self.target, Category):
            classes = [len(self.target.values)]
        elif self.target or self.metrics:
            classes = []
        else:
            classes = likely_classes(arrays)
        return Scoring(self, tuple(classes), tuple(score_edges(arrays, bins)), counts_itself)


@dataclass(frozen=True)
class Scoring(Query):
    """The metrics of a model. An example adds a vector of norm at most 1.

    The server may not know the number of classes, so it can name several candidates. Each has its
    own coordinates. An example adds only to those for its number of scores, so the other
    candidates cost no budget.
    """

    measures: Measures
    classes: tuple[int, ...]
    """The candidates for the number of classes."""
    edges: tuple[float, ...]
    """Of the histogram of the log-odds, for two classes."""
    counts_itself: bool
    """Whether each payload stands for one unit, so that the count needs no noise."""

    def __post_init__(self) -> None:
        checks.integer("The number of classifiers", len(self.classes), 0, _MAX_CLASSIFIERS)
        _ = self.dimension  # Raises if any part is unsound.

    @property
    def dimension(self) -> int:
        """The size of the classifiers' block and of the means' block together."""
        return self._blocks.dimension

    @property
    def needs_scores(self) -> bool:
        """Whether it needs the model's outputs, and not only the app's own metrics."""
        return bool(self._classifiers or self.measures.target)

    @property
    def targets(self) -> Mapping[str, Category | Number]:
        """The declared target of each output."""
        return {_TARGET: self.measures.target} if self.measures.target else {}

    def label_columns(self, scores: int) -> list[int] | None:
        """Return which of so many scores are for yes or no, or None if each is for a class.

        Raises
        ------
        ValueError
            If the query does not suit a model with that many scores.
        """
        if not self._classifiers:
            if scores != 1:
                raise ValueError(f"The model has {scores} outputs. {SEVERAL}")
            return []
        classes = max(scores, 2)
        if classes not in self._classifiers:
            raise ValueError(f"The server expects no model with {classes} classes. {_DECLARE}")
        return [0] if scores == 1 else None

    def has_several_labels(self, scores: int, target: Any) -> bool:
        """Return whether an undeclared classifier has a target for each score, and no one class."""
        is_undeclared = len(self.classes) > 1
        return is_undeclared and 1 < scores == np.size(target) and not _is_one_class(target)

    def vector(self, scores: Any, target: Any, own: Mapping[str, float]) -> np.ndarray:
        """Return one example's vector, or raise if its scores or its target make no sense.

        `own` has the example's value of each of the app's own metrics.
        """
        parts = []
        row = dict(own)
        if self._classifiers:
            parts.append(self._classified(np.asarray(scores, np.float64).ravel(), target))
        elif isinstance(self.measures.target, Number):
            row |= _regression_row(scores, target, bounds=self.measures.target)
        if self._means:
            parts.append(self._means.vector(row))
        return self._blocks.join(parts)

    def blank(self) -> np.ndarray:
        """Return what a node without usable data adds."""
        parts = []
        if self._classifiers:
            parts.append(np.zeros(self._classifiers_size))
        if self._means:
            parts.append(self._means.blank())
        return self._blocks.join(parts)

    def estimate(self, noisy: NoisySum) -> dict[str, float | list[float]]:
        """Return the metrics, each with its "-low" and "-high".

        Raises
        ------
        SeveralLabels
            If the sum shows that the model is no classifier with one label.
        """
        blocks = self._blocks.split(noisy)
        found = self._read_means(self._means, blocks[-1]) if self._means else {}
        if self._classifiers:
            of_classifier, count = self._read_classifier(blocks[0])
            found = {**of_classifier, **found, "count": count}
        metrics: dict[str, float | list[float]] = {}
        for name, value in found.items():
            metrics |= _with_ends(name, value)
        return metrics

    @cached_property
    def _classifiers(self) -> dict[int, TwoClasses | ManyClasses]:
        return {
            classes: TwoClasses(self.edges) if classes == 2 else ManyClasses(classes)
            for classes in self.classes
        }

    @cached_property
    def _starts(self) -> dict[int, int]:
        """Where each classifier's coordinates begin in their block."""
        starts = {}
        start = 0
        for classes, classifier in self._classifiers.items():
            starts[classes] = start
            start += classifier.dimension
        return starts

    @cached_property
    def _classifiers_size(self) -> int:
        return sum(classifier.dimension for classifier in self._classifiers.values())

    @cached_property
    def _means(self) -> Columns | None:
        """The statistics of the app's own metrics, and of a regression's errors and targets."""
        metrics = self.measures.metrics
        columns = {name: Number(bounds.low, bounds.high) for name, bounds in metrics.items()}
        target = self.measures.target
        if isinstance(target, Number):
            columns[_ERROR] = Number(0, target.high - target.low)
            columns[_TARGET] = Number(target.low, target.high)
        return Columns(columns, self.counts_itself) if columns else None

    @cached_property
    def _blocks(self) -> Blocks:
        blocks = []
        if self._classifiers:
            blocks.append((self._classifiers_size, 2.0))
        if self._means:
            blocks.append((self._means.dimension, 1.0))
        return Blocks(blocks)

    def _classified(self, scores: np.ndarray, target: Any) -> np.ndarray:
        """Return what an example adds to the classifiers' block."""
        self.label_columns(len(scores))  # Raises if there is no classifier for them.
        logits = _logits(scores)
        vector = np.zeros(self._classifiers_size)
        if self.has_several_labels(len(scores), target):
            # To leave it out would look like success. So it shows in every classifier.
            vector[list(self._starts.values())] = len(self._starts) ** -0.5
            return vector
        classes = len(logits)
        own = self._classifiers[classes].vector(logits, self._label(target, classes))
        start = self._starts[classes]
        vector[start : start + len(own)] = own
        return vector

    def _label(self, target: Any, classes: int) -> int:
        """Return the place of a target's class. A target is a class, or a weight for each."""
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

    def _read_means(self, means: Columns, block: NoisySum) -> Metrics:
        summaries = means.estimate(block)
        found = {name: summaries[name].mean for name in self.measures.metrics}
        first_column = means.names[0]
        found["count"] = summaries[first_column].count
        target = self.measures.target
        if isinstance(target, Number):
            span = target.high - target.low
            found |= _regression_metrics(summaries[_ERROR], summaries[_TARGET], span)
        return found

    def _read_classifier(self, block: NoisySum) -> tuple[Metrics, Estimate]:
        """Return the metrics and the count of the candidate that surely has the most examples."""
        parts = {}
        counts = {}
        for classes, classifier in self._classifiers.items():
            parts[classes] = block.part(self._starts[classes], classifier.dimension)
            counts[classes] = classifier.count(parts[classes])
        chosen = max(counts, key=lambda classes: counts[classes].value - counts[classes].margin)

        marks = [part.values[0] for classes, part in parts.items() if classes != chosen]
        if sum(marks) > _BEYOND_NOISE * block.deviation * math.sqrt(len(marks)) + 1e-6:
            raise SeveralLabels(f"some examples have a target that is no one class. {SEVERAL}")
        return self._classifiers[chosen].read(parts[chosen]), counts[chosen].as_count()


def bins_for(units: float, deviation: float) -> int:
    """Return how many bins suit the log-odds of so many units, under noise of this deviation.

    More bins add noise, and fewer lose more of the order.
    """
    if deviation == 0:
        return MAX_BINS
    held_out = max(units, 0) / 4
    return int(np.clip(1.4 * (held_out / deviation) ** 0.4, MIN_BINS, MAX_BINS))


def _is_one_class(target: Any) -> bool:
    """Return whether a weight for each class is one-hot, or a smoothed form of that."""
    cells = np.asarray(target, np.float64)
    return bool(cells.min() >= 0 and abs(cells.sum() - 1) < 0.01)


def _logits(scores: np.ndarray) -> np.ndarray:
    """Return a logit for each class.

    One score is the log-odds. Several are logits, unless they are chances that add up to 1.
    """
    if np.isnan(scores).any():
        raise FloatingPointError("Its scores hold NaN.")
    if len(scores) > 1 and scores.min() >= 0 and abs(scores.sum() - 1) < 1e-5:
        return np.log(scores.clip(_LEAST_CHANCE))
    logits = np.append(0, scores) if len(scores) == 1 else scores
    return logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)


def _regression_row(prediction: Any, target: Any, bounds: Number) -> dict[str, float]:
    """Return an example's absolute error and its target, after both numbers were clamped."""
    pair = [np.asarray(each, np.float64).item() for each in (prediction, target)]
    predicted, truth = np.clip(pair, bounds.low, bounds.high)
    if math.isnan(predicted + truth):
        raise FloatingPointError("Its prediction or its target is NaN.")
    return {_ERROR: abs(predicted - truth), _TARGET: truth}


def _regression_metrics(error: NumberSummary, target: NumberSummary, span: float) -> Metrics:
    residual_squares = error.squares_about(0)
    total_squares = target.squares_about(target.mean)
    unexplained = residual_squares.over(total_squares, low=0, high=math.inf)
    r2 = Estimate(1 - unexplained, low=1 - unexplained.high, high=1 - unexplained.low)
    return {
        "mae": error.mean,
        "rmse": error.mean_square(span**2).mapped(math.sqrt),
        "r2": r2.within(_LEAST_R2, 1),
    }


def _with_ends(name: str, value: Any) -> dict[str, Any]:
    """Return a metric as plain floats, with the ends of any intervals under keys of their own."""
    if isinstance(value, Estimate):
        return {name: float(value), f"{name}-low": value.low, f"{name}-high": value.high}
    metrics = {name: [float(each) for each in value]}
    if isinstance(value[0], Estimate):
        metrics[f"{name}-low"] = [each.low for each in value]
        metrics[f"{name}-high"] = [each.high for each in value]
    return metrics
