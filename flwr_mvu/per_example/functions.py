"""The clipped sum of vectors that a function returns, such as gradients in any framework."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource, distinct_rows, indexer
from flwr_mvu.per_example.summing import NOT_FINITE, BatchOutcome, Unit, clipped_sum
from flwr_mvu.per_example.task import note_repeats
from flwr_mvu.per_example.weights import Weight, weight_of
from flwr_mvu.queries.query import Query

Gradient = Callable[[dict[str, np.ndarray], Any], Mapping[str, Any]]


class PlainExample(NamedTuple):
    """A row in the app's own form."""

    row: Any
    weight: float


def plain_source(
    dataset: Any,
    ids: Sequence[object] | None,
    prepare: Callable[[Any], Any] | None = None,
    weight: Weight | None = None,
) -> ExampleSource:
    """Return copies of the data set's rows, each with its weight."""
    get, code = indexer(dataset, ids)

    def read(row: int) -> PlainExample:
        item = copy.deepcopy(get(row))
        row_weight = weight_of(item, weight)
        return PlainExample(copy.deepcopy(prepare(item)) if prepare else item, row_weight)

    rows = distinct_rows(dataset, range(len(dataset)))
    note_repeats(len(dataset) - len(rows))
    code += filter(None, (prepare, weight))
    return ExampleSource(rows, read, code, ids, lambda example: (example.row,), len(dataset))


def flat_gradient(
    gradient: Gradient, weights: Mapping[str, np.ndarray], names: Sequence[str]
) -> Callable[[PlainExample], np.ndarray]:
    """Return a function from an example to its gradient over `names`."""

    def flat(example: PlainExample) -> np.ndarray:
        parts = gradient(read_only(weights), example.row)
        for name in names:
            shape = weights[name].shape
            if (
                not isinstance(parts, Mapping)
                or name not in parts
                or np.shape(parts[name]) != shape
            ):
                raise ValueError(
                    f"gradient must return a dict with {name!r} of shape {shape}. To leave an "
                    "array untrained, list it in mvu-exclude."
                )
        return np.concatenate([np.asarray(parts[name], np.float64).ravel() for name in names])

    return flat


def read_only(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    views = {name: array.view() for name, array in weights.items()}
    for view in views.values():
        view.flags.writeable = False
    return views


@dataclass
class _Summer:
    """A `Summer` of what `vector_of` returns for each example, as a new float64 array.

    A weight scales both an example's vector and its bound, so that clipping does not cancel it.
    """

    vector_of: Callable[[Any], np.ndarray]
    isolation: Isolation
    bound: float
    outcome: BatchOutcome
    total: np.ndarray

    def add(self, unit: Unit) -> None:
        total = None
        count = 0
        weights = 0.0
        for row, example in unit:
            vector = self.outcome.attempt(row, self._finite_vector, example)
            if vector is None:
                continue
            weight = example.weight if isinstance(example, PlainExample) else 1.0
            vector *= weight
            total = vector if total is None else total + vector
            count += 1
            weights += weight
        if total is not None:
            with np.errstate(all="ignore"):
                norm = float(np.linalg.norm(total)) / count
            if self.outcome.accept(row, norm):
                share = min(weights / count, 1.0)
                total *= clip_factor(norm, self.bound * share) / count
                self.total += total

    def take(self) -> np.ndarray:
        total, self.total = self.total, np.zeros_like(self.total)
        return total

    def _finite_vector(self, example: Any) -> np.ndarray:
        if not np.isfinite(vector := self.isolation.call(self.vector_of, example)).all():
            raise FloatingPointError(NOT_FINITE)
        return vector


def function_sum(
    vector_of: Callable[[Any], np.ndarray],
    isolation: Isolation,
    query: Query,
    units: Iterable[Unit],
    outcome: BatchOutcome,
) -> np.ndarray:
    """Return the sum of the units' clipped mean vectors. `isolation` guards the app's code."""
    empty = np.zeros(query.dimension)
    return clipped_sum(units, _Summer(vector_of, isolation, query.bound, outcome, empty))
