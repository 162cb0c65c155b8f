"""Scoring a model with several outputs: labels that do not exclude each other, or numbers."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.classes import score_edges
from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.scoring import MIN_BINS, Measures, Scoring

Output = Category | Number
Target = Output | Sequence[Output] | Mapping[str, Output]

_MAX_OUTPUTS = 1000
_AVERAGED = ("accuracy", "auc", "mae", "rmse", "r2", "count")
_ENDS = ("-low", "-high")


def measures_for(
    target: Target | None, metrics: Mapping[str, Number]
) -> "Measures | OutputMeasures":
    """Return what a strategy's `target` and `metrics` declare. A list's outputs go by place."""
    if isinstance(target, list | tuple):
        target = {str(place): each for place, each in enumerate(target)}
    if isinstance(target, Mapping):
        return OutputMeasures(dict(target), Measures(None, metrics))
    return Measures(target, metrics)  # type: ignore[arg-type]


@dataclass(frozen=True)
class OutputMeasures:
    """What the server's author has declared for a model with several outputs."""

    targets: Mapping[str, Output]
    """For each output, in the model's order."""
    others: Measures
    """The app's own metrics."""

    def __post_init__(self) -> None:
        _check_outputs(self.targets)

    def scoring(
        self, arrays: Mapping[str, np.ndarray], bins: int, counts_itself: bool
    ) -> "OutputsScoring":
        """Return the query that measures these for the model with these arrays."""
        outputs = len(self.targets)
        bins_of_each = max(round(bins / outputs**0.2), MIN_BINS)  # They share the budget.
        edges_of_each = tuple(
            tuple(score_edges(_arrays_of_one_output(arrays, place, outputs), bins_of_each))
            for place in range(outputs)
        )
        return OutputsScoring(
            self.others,
            classes=(),
            edges=(),
            counts_itself=counts_itself,
            outputs=self.targets,
            edges_of_each=edges_of_each,
        )


def _check_outputs(targets: Mapping[str, Output]) -> None:
    checks.integer("The number of outputs", len(targets), 1, _MAX_OUTPUTS)
    for name, target in targets.items():
        is_label = isinstance(target, Category) and len(target.values) == 2
        if not (type(name) is str and (is_label or isinstance(target, Number))):
            raise ValueError(
                f"The output {name!r:.100} needs a name that is text, and either a Number or a "
                "Category of two values, such as Category([0, 1])."
            )


def _arrays_of_one_output(
    arrays: Mapping[str, np.ndarray], place: int, outputs: int
) -> dict[str, np.ndarray]:
    """Return one output's weights and bias in a linear model. Any other gives an empty array."""
    is_linear = len(arrays) == 2 and all(outputs in array.shape for array in arrays.values())
    if not is_linear:
        return {"unknown": np.zeros(0)}
    return {
        name: array.take([place], axis=array.shape.index(outputs)) for name, array in arrays.items()
    }


@dataclass(frozen=True)
class OutputsScoring(Scoring):
    """Each output is scored like a model of its own, with an equal part of the budget.

    Its `measures` hold only the app's own metrics, and it has no `classes` or `edges` of its own.
    """

    outputs: Mapping[str, Output]
    edges_of_each: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if self.measures.target or self.classes or self.edges:
            raise ValueError("A model with several outputs has a target for each, and no other.")
        _check_outputs(self.outputs)
        super().__post_init__()

    @property
    def needs_scores(self) -> bool:
        """It always needs the model's outputs."""
        return True

    @property
    def targets(self) -> Mapping[str, Output]:
        """The declared target of each output."""
        return self.outputs

    def label_columns(self, scores: int) -> list[int]:
        """Return which scores are for yes or no, or raise unless each output has one."""
        if scores != len(self.outputs):
            raise ValueError(f"The model has {scores} outputs, and target {len(self.outputs)}.")
        return [place for place, part in enumerate(self._of_outputs) if part.classes]

    def vector(self, scores: Any, target: Any, own: Mapping[str, float]) -> np.ndarray:
        """Return one example's vector.

        An output whose target is missing is left out, and the example counts for the others.
        """
        cells = np.asarray(target, object).ravel().tolist()
        if len(cells) != len(self.outputs):
            raise ValueError(f"Its target has {len(cells)} values, and not {len(self.outputs)}.")
        vectors = []
        for part, score, cell in zip(self._of_outputs, np.ravel(scores), cells, strict=True):
            is_missing = cell is None or cell != cell  # Only NaN differs from itself.
            vectors.append(part.blank() if is_missing else part.vector(score, cell, own={}))
        if self._of_own_metrics:
            vectors.append(self._of_own_metrics.vector(scores=None, target=None, own=own))
        return self._blocks.join(vectors)

    def blank(self) -> np.ndarray:
        """Return what a node without usable data adds."""
        return self._blocks.join([part.blank() for part in self._parts])

    def estimate(self, noisy: NoisySum) -> dict[str, Any]:
        """Return each output's metrics as "auc/NAME", and their means as "auc"."""
        blocks = self._blocks.split(noisy)
        metrics: dict[str, Any] = {}
        if self._of_own_metrics:
            metrics |= self._of_own_metrics.estimate(blocks.pop())
        by_output = {
            name: part.estimate(block)
            for name, part, block in zip(self.outputs, self._of_outputs, blocks, strict=True)
        }
        metrics |= _means_over_outputs(list(by_output.values()))
        for name, own_metrics in by_output.items():
            for key, value in own_metrics.items():
                metrics[_key_for_output(key, name)] = value
        return metrics

    @cached_property
    def _of_outputs(self) -> list[Scoring]:
        parts = []
        for target, edges in zip(self.outputs.values(), self.edges_of_each, strict=True):
            classes = (2,) if isinstance(target, Category) else ()
            parts.append(Scoring(Measures(target), classes, edges, self.counts_itself))
        return parts

    @cached_property
    def _of_own_metrics(self) -> Scoring | None:
        if not self.measures.metrics:
            return None
        return Scoring(self.measures, classes=(), edges=(), counts_itself=self.counts_itself)

    @property
    def _parts(self) -> list[Scoring]:
        own = [self._of_own_metrics] if self._of_own_metrics else []
        return self._of_outputs + own

    @cached_property
    def _blocks(self) -> Blocks:
        blocks = [(part.dimension, 1.0) for part in self._of_outputs]
        if self._of_own_metrics:
            blocks.append((self._of_own_metrics.dimension, math.sqrt(len(self.outputs))))
        return Blocks(blocks)


def _means_over_outputs(by_output: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return the mean of each metric and of its ends, which is wider than its own noise needs."""
    means = {}
    for name in _AVERAGED:
        for key in (name, *(name + end for end in _ENDS)):
            values = [metrics[key] for metrics in by_output if key in metrics]
            if values:
                means[key] = statistics.fmean(values)
    return means


def _key_for_output(key: str, output: str) -> str:
    """Return "auc/OUTPUT" for "auc", and "auc/OUTPUT-low" for "auc-low"."""
    for end in _ENDS:
        if key.endswith(end):
            return f"{key.removesuffix(end)}/{output}{end}"
    return f"{key}/{output}"
