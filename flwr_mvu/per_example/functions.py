"""The clipped sum of vectors that a function returns, such as gradients in any framework."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.datasets import distinct_rows, indexer
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource
from flwr_mvu.per_example.summing import NOT_FINITE, BatchOutcome, Unit, clipped_sum
from flwr_mvu.per_example.task import note_repeats
from flwr_mvu.per_example.weights import Weight, weight_of
from flwr_mvu.queries.query import Query

Gradient = Callable[[dict[str, np.ndarray], Any], Mapping[str, Any]]
"""From the model's arrays and one row, to that row's gradient for each array."""


class PlainExample(NamedTuple):
    """A row in the app's own form, with its weight."""

    row: Any
    weight: float


def plain_source(
    dataset: Any,
    ids: Sequence[object] | None,
    prepare: Callable[[Any], Any] | None = None,
    weight: Weight | None = None,
) -> ExampleSource:
    """Return a source of `PlainExample`s, which hold copies of the data set's rows."""
    get_row, app_code = indexer(dataset, ids)
    app_code += [function for function in (prepare, weight) if function]

    def read(row: int) -> PlainExample:
        item = copy.deepcopy(get_row(row))
        row_weight = weight_of(item, weight)
        if prepare:
            item = copy.deepcopy(prepare(item))
        return PlainExample(item, row_weight)

    rows = distinct_rows(dataset, range(len(dataset)))
    note_repeats(len(dataset) - len(rows))
    return ExampleSource(
        rows=rows,
        read=read,
        app_code=app_code,
        ids=ids,
        content=lambda example: (example.row,),
        length=len(dataset),
    )


def flat_gradient(
    gradient: Gradient, weights: Mapping[str, np.ndarray], names: Sequence[str]
) -> Callable[[PlainExample], np.ndarray]:
    """Return a function from an example to its gradient at `weights`, joined over `names`."""

    def vector_of(example: PlainExample) -> np.ndarray:
        parts = gradient(read_only(weights), example.row)
        for name in names:
            shape = weights[name].shape
            has_part = isinstance(parts, Mapping) and name in parts
            if not has_part or np.shape(parts[name]) != shape:
                raise ValueError(
                    f"gradient must return a dict with {name!r} of shape {shape}. To leave an "
                    "array untrained, list it in mvu-exclude."
                )
        return np.concatenate([np.asarray(parts[name], np.float64).ravel() for name in names])

    return vector_of


def read_only(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return views of the arrays through which one example cannot change them for the next."""
    views = {name: array.view() for name, array in weights.items()}
    for view in views.values():
        view.flags.writeable = False
    return views


def function_sum(
    vector_of: Callable[[Any], np.ndarray],
    isolation: Isolation,
    query: Query,
    units: Iterable[Unit],
    outcome: BatchOutcome,
) -> np.ndarray:
    """Return the sum of the units' mean vectors, each clipped to `query.bound`.

    Parameters
    ----------
    vector_of : callable
        From an example to a new float64 array of `query.dimension` values.
    isolation : Isolation
        The guards around the app's code that `vector_of` runs.
    query : Query
    units : iterable
    outcome : BatchOutcome
        It gets the norms and the failures.
    """
    summer = _FunctionSummer(vector_of, isolation, query.bound, outcome, np.zeros(query.dimension))
    return clipped_sum(units, summer)


@dataclass
class _FunctionSummer:
    """A `Summer` of what `vector_of` returns for each example.

    A weight scales both an example's vector and its bound, so that clipping does not cancel it.
    """

    vector_of: Callable[[Any], np.ndarray]
    isolation: Isolation
    bound: float
    outcome: BatchOutcome
    total: np.ndarray

    def add(self, unit: Unit) -> None:
        """Add the clipped mean vector of a unit's rows."""
        unit_total = None
        count = 0
        total_weight = 0.0
        for row, example in unit:
            vector = self.outcome.attempt(row, self._finite_vector, example)
            if vector is None:
                continue
            weight = example.weight if isinstance(example, PlainExample) else 1.0
            vector *= weight
            unit_total = vector if unit_total is None else unit_total + vector
            count += 1
            total_weight += weight
        if unit_total is None:
            return

        with np.errstate(all="ignore"):
            norm = float(np.linalg.norm(unit_total)) / count
        if self.outcome.accept(row, norm):
            clip_share = min(total_weight / count, 1.0)
            unit_total *= clip_factor(norm, self.bound * clip_share) / count
            self.total += unit_total

    def take(self) -> np.ndarray:
        """Return the sum since the last call."""
        total = self.total
        self.total = np.zeros_like(total)
        return total

    def _finite_vector(self, example: Any) -> np.ndarray:
        vector = self.isolation.call(self.vector_of, example)
        if not np.isfinite(vector).all():
            raise FloatingPointError(NOT_FINITE)
        return vector
