"""Reading one batch of a data set, each example on its own."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example import UnfitApp, Unsuitable
from flwr_mvu.per_example.batches import batch_of, content_id
from flwr_mvu.per_example.chance import drawn
from flwr_mvu.per_example.ids import refuse_positions
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.persons import NO_ID, NOBODY, person_numbers, person_text, rows_by_person
from flwr_mvu.per_example.summing import MAX_EXAMPLES, BatchOutcome, Unit

_RANDOM_CONTENT = (
    "The data set gives different values each time, so an example could fall into several "
    "batches. Pass ids, or turn off random augmentation."
)
_TOO_MANY = f"A batch holds at most {MAX_EXAMPLES:,} examples. Raise mvu-batches."
_Part = tuple[int, int, float]
"""The batch, the number of batches and the sample rate."""


class Tables(NamedTuple):
    """Arrays that hold a whole data set, so that many rows can be fetched at once."""

    columns: Sequence[Any]
    places: np.ndarray
    """Of each row in the arrays, or -1 if it points past them."""


@dataclass(frozen=True)
class ExampleSource:
    """The rows of a data set, and the user's code that reading one of them runs."""

    rows: Sequence[int]
    read: Callable[[int], Any]
    """Returns a row's example, which later reading cannot change."""
    code: Sequence[object]
    ids: Sequence[object] | None
    """One for each row of the whole data set, in the type in which the app gave them."""
    content: Callable[[Any], object] = lambda example: example
    """Returns the values that stand for an example's id if there are no `ids`."""
    length: int = 0
    """Of the whole data set."""
    persons: Any = None
    """The id of each row's person, if persons are protected."""
    tables: Tables | None = None


@dataclass(frozen=True)
class TableUnits:
    """Drawn rows that are each a unit, and are not read yet."""

    source: ExampleSource
    tables: Tables
    rows: Sequence[int]
    outcome: BatchOutcome

    def unit(self, number: int) -> Unit:
        example = self.outcome.attempt(row := self.rows[number], self.source.read, row)
        return [] if example is None else [(row, example)]

    def __iter__(self) -> Iterator[Unit]:
        return map(self.unit, range(len(self.rows)))


def indexer(dataset: Any, ids: Sequence[object] | None) -> tuple[Callable[[int], Any], list[Any]]:
    """Check a data set. Return a function from a position to its row, and the code behind it."""
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
        raise UnfitApp("The data set needs a length and rows by number. Pass list(dataset).")
    are_columns = isinstance(dataset, tuple) and all(hasattr(part, "shape") for part in dataset)
    if (are_columns and dataset) or (isinstance(dataset, Mapping) and 0 not in dataset and dataset):
        raise Unsuitable("The data set must hold rows, not columns. Pass list(zip(X, y)).")
    if ids is not None and not hasattr(ids, "__len__"):
        refuse_positions(ids)
        raise UnfitApp("ids needs a length. Pass list(ids).")
    if ids is not None and len(ids) != len(dataset):
        raise Unsuitable("ids and the data set differ in length. Give one id for each example.")
    if hasattr(dataset, "iloc"):  # A DataFrame's own index picks columns.
        return dataset.iloc.__getitem__, []
    return dataset.__getitem__, [] if type(dataset) in (list, tuple, np.ndarray) else [dataset]


def distinct_rows(dataset: Any, rows: Sequence[int]) -> Sequence[int]:
    """Return `rows` without those that torch's `Subset` and `ConcatDataset` list again."""
    data = sys.modules.get("torch.utils.data")
    if not (data and isinstance(dataset, data.Subset | data.ConcatDataset)):
        return rows
    listed = np.asarray(rows, np.int64)
    owners, places = _origins(dataset, listed, data)
    order = np.lexsort((places, owners))
    is_new = np.ones(len(order), bool)
    is_new[1:] = (np.diff(owners[order]) != 0) | (np.diff(places[order]) != 0)
    return list(listed[np.sort(order[is_new])].tolist())


def _origins(part: Any, rows: np.ndarray, data: Any) -> np.ndarray:
    """Return, for each row, the id of the data set that holds it and its place there."""
    size = len(part) if hasattr(part, "__len__") else 0
    rows = np.where(rows < 0, rows + size, rows)
    found = np.stack([np.full(len(rows), id(part)), rows])
    if isinstance(part, data.Subset):
        is_inside = (rows >= 0) & (rows < len(part.indices))
        found[:, is_inside] = _origins(
            part.dataset, whole_numbers(part.indices)[rows[is_inside]], data
        )
    elif isinstance(part, data.ConcatDataset):
        for piece, (start, stop) in zip(
            part.datasets, pairwise([0, *part.cumulative_sizes]), strict=True
        ):
            is_here = (rows >= start) & (rows < stop)
            found[:, is_here] = _origins(piece, rows[is_here] - start, data)
    return found


def whole_numbers(indices: Any) -> np.ndarray:
    """An index that is no number becomes one past any end. Reading it fails, and leaves it out."""
    with suppress(Exception):
        return np.asarray(indices, np.int64).reshape(len(indices))
    numbers = np.arange(len(indices)) + 2**62
    for place, index in enumerate(indices):
        with suppress(Exception):
            numbers[place] = int(index)
    return numbers


@contextmanager
def units_in_batch(
    source: ExampleSource, batch: int, batches: int, outcome: BatchOutcome, rate: float = 1.0
) -> Iterator[Iterable[Unit]]:
    """Give one batch's examples or persons, in a secret order. A row that raises is left out.

    Each is taken with the chance `rate`, and the others are not read.
    """
    if source.persons is None and len(source.rows) > MAX_EXAMPLES * batches:
        raise Unsuitable(_TOO_MANY)
    if source.tables and source.persons is None and batches == 1:
        yield TableUnits(source, source.tables, drawn(source.rows, rate), outcome)
        return
    with Isolation(source.code, reading=True) as isolation:
        read = partial(isolation.call, source.read) if source.code else source.read
        if source.persons is None:
            yield _counted(_examples(source, read, isolation, (batch, batches, rate), outcome))
        else:
            yield _counted(_persons(source, read, (batch, batches, rate), outcome))


def _counted(units: Iterable[Unit]) -> Iterator[Unit]:
    for count, unit in enumerate(units):
        if count == MAX_EXAMPLES:
            raise Unsuitable(_TOO_MANY)
        yield unit


def _persons(
    source: ExampleSource, read: Callable[[int], Any], part: _Part, outcome: BatchOutcome
) -> Iterator[Unit]:
    grouped = rows_by_person(person_numbers(source.persons, source.length), source.rows)
    (batch, batches, rate), ids = part, getattr(source.persons, "iloc", source.persons)
    for row in drawn(grouped.pop(NOBODY, []), rate):
        outcome.fail(row, ValueError(NO_ID))
    for number in drawn(list(grouped), rate):
        rows = grouped[number]
        if batches == 1 or batch_of(person_text(ids[rows[0]]), batches) == batch:
            examples = ((row, outcome.attempt(row, read, row)) for row in rows)
            yield (pair for pair in examples if pair[1] is not None)


def _examples(
    source: ExampleSource,
    read: Callable[[int], Any],
    isolation: Isolation,
    part: _Part,
    outcome: BatchOutcome,
) -> Iterator[Unit]:
    batch, batches, rate = part
    ids = None if source.ids is None or batches == 1 else list(source.ids)

    def read_if_in_batch(row: int) -> Any:
        if batches == 1:
            return read(row)
        if ids is not None:
            return read(row) if batch_of(ids[row], batches) == batch else None
        example = isolation.call(source.read, row, seed=UNUSED_SEED)
        if isolation.generators.were_used():
            raise ValueError(_RANDOM_CONTENT)
        identity = content_id(source.content(example))
        if batch_of(identity, batches) != batch:
            return None
        if content_id(source.content(read(row))) != identity:
            raise ValueError(_RANDOM_CONTENT)
        return example

    for row in drawn(source.rows, rate):
        if (example := outcome.attempt(row, read_if_in_batch, row)) is not None:
            yield [(row, example)]
