"""Scoring a model with several outputs: labels that do not exclude each other, or numbers."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks
from flwr_mvu.queries.classes import score_edges
from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.scoring import Measures, Scoring

Output = Category | Number
Target = Output | Sequence[Output] | Mapping[str, Output]
_MOST_OUTPUTS = 1000
_AVERAGED = ("accuracy", "auc", "mae", "rmse", "r2", "count")
_ENDS = ("", "-low", "-high")


def measures_for(target: Target | None, metrics: Mapping[str, Number]) -> "Measures | Outputs":
    if isinstance(target, list | tuple):
        target = {str(place): each for place, each in enumerate(target)}
    if isinstance(target, Mapping):
        return Outputs(dict(target), Measures(None, metrics))
    return Measures(target, metrics)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Outputs:
    """What the server's author has declared, for each of the model's outputs in their order."""

    targets: Mapping[str, Output]
    others: Measures

    def __post_init__(self) -> None:
        checks.integer("The number of outputs", len(self.targets), 1, _MOST_OUTPUTS)
        for name, each in self.targets.items():
            is_label = isinstance(each, Category) and len(each.values) == 2
            if not (type(name) is str and (is_label or isinstance(each, Number))):
                raise ValueError(
                    f"The output {name!r:.100} needs a name that is text, and either a Number or a "
                    "Category of two values, such as Category([0, 1])."
                )

    def scoring(
        self, arrays: Mapping[str, np.ndarray], bins: int, counts_itself: bool
    ) -> "OutputsScoring":
        count = len(self.targets)
        is_linear = len(arrays) == 2 and all(count in each.shape for each in arrays.values())
        edges = []
        for place in range(count):
            own = [a.take([place], a.shape.index(count)) for a in arrays.values() if is_linear]
            layer = dict(zip("ab", own or [np.zeros(0)], strict=False))
            edges.append(tuple(score_edges(layer, max(round(bins / count**0.2), 8))))
        return OutputsScoring(self.others, (), (), counts_itself, self, tuple(edges))


@dataclass(frozen=True)
class OutputsScoring(Scoring):
    """Each output is scored like a model of its own, with an equal part of the budget."""

    outputs: Outputs
    edges_of_each: tuple[tuple[float, ...], ...]

    @cached_property
    def _parts(self) -> list[Scoring]:
        return [
            Scoring(Measures(each), (2,) * isinstance(each, Category), edges, self.counts_itself)
            for each, edges in zip(self.outputs.targets.values(), self.edges_of_each, strict=True)
        ]

    @cached_property
    def _own(self) -> list[Scoring]:
        """For the app's own metrics, if it has any."""
        return [Scoring(self.measures, (), (), self.counts_itself)] if self.measures.metrics else []

    @cached_property
    def _blocks(self) -> Blocks:
        weights = [1.0] * len(self._parts) + [math.sqrt(len(self._parts))] * len(self._own)
        return Blocks(
            zip((part.dimension for part in self._parts + self._own), weights, strict=True)
        )

    def to_json(self) -> list[Any]:
        targets = [[name, astuple(each)] for name, each in self.outputs.targets.items()]
        bounds = {name: astuple(each) for name, each in self.measures.metrics.items()}
        return [3, [targets, bounds, self.edges_of_each]]

    @classmethod
    def from_json(cls, fields: Any, counts_itself: bool) -> "OutputsScoring":
        targets, bounds, edges = fields
        others = Measures(None, {name: Number(*each) for name, each in bounds.items()})
        kinds: Any = {1: Category, 3: Number}
        outputs = Outputs({name: kinds[len(each)](*each) for name, each in targets}, others)
        return cls(others, (), (), counts_itself, outputs, tuple(map(tuple, edges)))

    @property
    def needs_scores(self) -> bool:
        return True

    @property
    def targets(self) -> Mapping[str, Output]:
        return self.outputs.targets

    def label_columns(self, scores: int) -> list[int]:
        if scores != len(self._parts):
            raise ValueError(f"The model has {scores} outputs, and target {len(self._parts)}.")
        return [place for place, part in enumerate(self._parts) if part.classes]

    def vector(self, scores: Any, target: Any, own: Mapping[str, float]) -> np.ndarray:
        """An output whose target is missing is left out, and the example counts for the others."""
        cells = np.asarray(target, object).ravel().tolist()
        if len(cells) != len(self._parts):
            raise ValueError(f"Its target has {len(cells)} values, and not {len(self._parts)}.")
        vectors = [
            part.blank() if cell is None or cell != cell else part.vector(score, cell, {})
            for part, score, cell in zip(self._parts, np.ravel(scores), cells, strict=True)
        ]
        return self._blocks.join(vectors + [part.vector(None, None, own) for part in self._own])

    def blank(self) -> np.ndarray:
        return self._blocks.join([part.blank() for part in self._parts + self._own])

    def estimate(self, noisy: NoisySum) -> dict[str, Any]:
        """Return each output's metrics as "auc/NAME", and their means as "auc"."""
        blocks = zip(self._parts + self._own, self._blocks.split(noisy), strict=True)
        found: list[dict[str, Any]] = [part.estimate(block) for part, block in blocks]
        each, metrics = found[: len(self._parts)], found[-1] if self._own else {}
        for key in (name + end for name in _AVERAGED for end in _ENDS):
            if values := [one[key] for one in each if key in one]:
                # The mean of the intervals is wider than the mean's own noise needs.
                metrics[key] = statistics.fmean(values)
        for name, one in zip(self.targets, each, strict=True):
            for key, value in one.items():
                end = next(end for end in reversed(_ENDS) if key.endswith(end))
                metrics[f"{key.removesuffix(end)}/{name}{end}"] = value
        return metrics
