"""Reading the units of one batch from a data set, each row on its own.

A row that raises is left out and counted, and costs no other row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example import UnsupportedInputError
from flwr_mvu.per_example.batches import batch_of, content_id
from flwr_mvu.per_example.draws import poisson_sample
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.persons import NO_ID, NOBODY, person_numbers, person_text, rows_by_person
from flwr_mvu.per_example.summing import MAX_EXAMPLES, BatchOutcome, Unit

NOT_STORED = -1
_RANDOM_CONTENT = (
    "The data set gives different values each time, so an example could fall into several "
    "batches. Pass ids, or turn off random augmentation."
)
_TOO_MANY = f"A batch holds at most {MAX_EXAMPLES:,} examples. Raise mvu-batches."


class StoredColumns(NamedTuple):
    """Tensors that hold a whole data set, so that many rows can be fetched at once."""

    columns: Sequence[Any]
    positions: np.ndarray
    """Each row's position in the columns, or `NOT_STORED` if it points past them."""


@dataclass(frozen=True)
class ExampleSource:
    """The rows of a data set, and how one of them is read."""

    rows: Sequence[int]
    """The positions of the rows that count."""
    read: Callable[[int], Any]
    """Returns a row's example, which later reading cannot change."""
    app_code: Sequence[object]
    """The app's objects and functions that `read` runs, and which so need guards."""
    ids: Sequence[object] | None = None
    """One for each row of the whole data set, in the type in which the app gave them."""
    content: Callable[[Any], object] = lambda example: example
    """Returns the values that stand for an example's id if there are no `ids`."""
    length: int = 0
    """The number of rows of the whole data set."""
    persons: Any = None
    """The id of each row's person, if persons are protected."""
    stored: StoredColumns | None = None


@dataclass(frozen=True)
class StoredUnits:
    """Sampled rows of `StoredColumns`. Each is a unit, and none has been read yet."""

    source: ExampleSource
    stored: StoredColumns
    rows: Sequence[int]
    outcome: BatchOutcome

    def unit(self, number: int) -> Unit:
        """Read the row with this number in the sample. If that fails, the unit is empty."""
        row = self.rows[number]
        example = self.outcome.attempt(row, self.source.read, row)
        return [] if example is None else [(row, example)]

    def __iter__(self) -> Iterator[Unit]:
        return map(self.unit, range(len(self.rows)))


@contextmanager
def units_in_batch(
    source: ExampleSource,
    outcome: BatchOutcome,
    *,
    batch: int = 0,
    batches: int = 1,
    sample_rate: float = 1.0,
) -> Iterator[Iterable[Unit]]:
    """Yield one batch's examples or persons, in a secret order. They are read within the block.

    Parameters
    ----------
    source : ExampleSource
    outcome : BatchOutcome
        It gets the rows that fail.
    batch, batches : int
        Which batch is read, of how many.
    sample_rate : float
        The probability with which each unit is taken. The others are not read.
    """
    has_persons = source.persons is not None
    if not has_persons and len(source.rows) > MAX_EXAMPLES * batches:
        raise UnsupportedInputError(_TOO_MANY)
    if source.stored and not has_persons and batches == 1:
        yield StoredUnits(source, source.stored, poisson_sample(source.rows, sample_rate), outcome)
        return
    with Isolation(source.app_code, reading=True) as isolation:
        reader = _BatchReader(source, isolation, outcome, batch, batches)
        units = reader.persons(sample_rate) if has_persons else reader.examples(sample_rate)
        yield _within_limit(units)


def _within_limit(units: Iterable[Unit]) -> Iterator[Unit]:
    for count, unit in enumerate(units):
        if count == MAX_EXAMPLES:
            raise UnsupportedInputError(_TOO_MANY)
        yield unit


class _BatchReader:
    """Reads the units that belong to one batch, under the guards."""

    def __init__(
        self,
        source: ExampleSource,
        isolation: Isolation,
        outcome: BatchOutcome,
        batch: int,
        batches: int,
    ) -> None:
        self._source = source
        self._isolation = isolation
        self._outcome = outcome
        self._batch = batch
        self._batches = batches
        self._read = partial(isolation.call, source.read) if source.app_code else source.read

    def examples(self, sample_rate: float) -> Iterator[Unit]:
        """Yield each sampled example. Its id decides its batch, or else its values do."""
        source = self._source
        read_if_in_batch: Callable[[int], Any]
        if self._batches == 1:
            read_if_in_batch = self._read
        elif source.ids is not None:
            read_if_in_batch = partial(self._read_by_id, list(source.ids))
        else:
            read_if_in_batch = self._read_by_content

        for row in poisson_sample(source.rows, sample_rate):
            example = self._outcome.attempt(row, read_if_in_batch, row)
            if example is not None:
                yield [(row, example)]

    def persons(self, sample_rate: float) -> Iterator[Unit]:
        """Yield each sampled person, whose rows are read as they are needed."""
        source = self._source
        ids = getattr(source.persons, "iloc", source.persons)
        rows_of = rows_by_person(person_numbers(source.persons, source.length), source.rows)
        for row in poisson_sample(rows_of.pop(NOBODY, []), sample_rate):
            self._outcome.fail(row, ValueError(NO_ID))
        for person in poisson_sample(list(rows_of), sample_rate):
            rows = rows_of[person]
            if self._batches == 1 or self._is_in_batch(person_text(ids[rows[0]])):
                yield self._read_each(rows)

    def _is_in_batch(self, identity: object) -> bool:
        return batch_of(identity, self._batches) == self._batch

    def _read_each(self, rows: Sequence[int]) -> Unit:
        for row in rows:
            example = self._outcome.attempt(row, self._read, row)
            if example is not None:
                yield row, example

    def _read_by_id(self, ids: Sequence[object], row: int) -> Any:
        return self._read(row) if self._is_in_batch(ids[row]) else None

    def _read_by_content(self, row: int) -> Any:
        """Return the row's example if its values put it into the batch. They must not vary."""
        source = self._source
        example = self._isolation.call(source.read, row, seed=UNUSED_SEED)
        if self._isolation.generators.were_used():
            raise ValueError(_RANDOM_CONTENT)
        identity = content_id(source.content(example))
        if not self._is_in_batch(identity):
            return None
        read_again = self._read(row)
        if content_id(source.content(read_again)) != identity:
            raise ValueError(_RANDOM_CONTENT)
        return example
