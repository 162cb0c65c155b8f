"""What the mod asks of the app's handler, and reading the app's data as the run's units."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from flwr_mvu.accounting.spend import CLIENT, PERSON
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import logger
from flwr_mvu.per_example import UnfitApp, Unsuitable
from flwr_mvu.per_example.ids import LOOK_LIKE_POSITIONS, look_like_positions, refuse_positions
from flwr_mvu.per_example.persons import MERGED, has_merged_ids
from flwr_mvu.per_example.reading import ExampleSource, units_in_batch
from flwr_mvu.per_example.summing import BatchOutcome, Unit
from flwr_mvu.per_example.weights import WEIGHTS_GUIDE
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.update import Arrays

Q = TypeVar("Q", bound=Query)
_BEYOND_CHANCE = 10
"""A smaller sample may hold nothing but a sound data set's few bad rows."""


@dataclass
class Task(Generic[Q]):
    """A sum to compute. It holds no ledger and no key. The library's replies fill in the rest."""

    query: Q
    arrays: Arrays
    unit: str
    batch: int
    batches: int
    devices: range | None
    sample_rate: float
    expected: float
    """The number of units that the run's public settings speak of."""
    one_at_a_time: bool
    hides_failures: bool

    total: np.ndarray | None = None
    outcome: BatchOutcome = field(default_factory=BatchOutcome)
    structure: Structure | None = None
    advice: dict[str, str] = field(default_factory=dict)
    """For the node's own log, by topic."""
    findings: dict[str, str] = field(default_factory=dict)
    """What voids epsilon or loses data, by topic. Only the node's log and `check` see it."""
    has_read_rows: bool = False
    """Whether the library has begun to read rows or ids. From then on no refusal is free."""

    def persons(self, given: Any, rows: int) -> Any:
        """Return each row's person, or None if each row stands for itself."""
        if self.unit != CLIENT and (self.unit == PERSON) != (given is not None):
            raise UnfitApp('persons= goes with mvu-unit = "person": give both or neither.')
        self.has_read_rows = True
        if self.unit == CLIENT:
            return np.zeros(rows, np.int8)
        with suppress(Exception):  # Ids that cannot be read fail later, with their cause.
            if hasattr(given, "__len__") and has_merged_ids(given):
                self.findings["merged persons"] = MERGED
        return given

    @contextmanager
    def units(self, source: ExampleSource, persons: Any) -> Iterator[Iterable[Unit]]:
        """Yield the units of the batch. Afterwards, log the rows that have failed."""
        batch_ids: Any = None  # With one batch, renumbering moves nobody.
        if self.batches > 1:
            batch_ids = source.ids if persons is None else persons
        refuse_positions(batch_ids)
        source = replace(source, persons=self.persons(persons, source.length))
        if hasattr(batch_ids, "__len__") and look_like_positions(batch_ids):
            self.findings["positions"] = LOOK_LIKE_POSITIONS
        part = self.batch, self.batches, self.outcome, self.sample_rate
        with units_in_batch(source, *part) as found:
            yield found
        self.log_left_out(len(self.outcome.norms))

    def log_left_out(self, added: int) -> None:
        """Log the rows that add nothing, and refuse if nothing else is left."""
        if left_out := len(self.outcome.left_out):
            logger.warning(
                "flwr-mvu: %d of %d examples failed and add nothing. The first cause: %r",
                *(left_out, left_out + added, self.outcome.first_cause),
                exc_info=self.outcome.first_cause,
            )
            if not added and (self.sample_rate == 1 or left_out >= _BEYOND_CHANCE):
                raise Unsuitable("Every example failed. The first cause is in the node's own log.")


@dataclass
class Call:
    """One call of the app's handler."""

    task: Task[Any] | None
    explanation: str = ""
    """The library's own reason for failing it. The server may hear this, and no other text."""


current_call: ContextVar[Call | None] = ContextVar("current_call", default=None)


def note_finding(topic: str, text: str) -> None:
    """Add to the findings. Outside a task, as on import, it goes to the log with a mark."""
    call = current_call.get()
    if call and call.task:
        call.task.findings[topic] = text
    else:
        logger.warning("flwr-mvu: %s", text, extra={"is_finding": True})


def refuse_or_note(topic: str, text: str) -> None:
    """Refuse the app on a node that hides failures, as real ones do. Elsewhere add a finding.

    It is for what an argument's type shows, before any row is read.
    """
    call = current_call.get()
    if call and call.task and call.task.hides_failures:
        raise UnfitApp(text)
    note_finding(topic, text)


def note_repeats(count: int) -> None:
    """Add a finding if a data set or a sampler lists rows again, as oversampling does."""
    if count:
        note_finding(
            "repeated rows",
            f"{count:,} row(s) are listed again, but each example counts once. List each once. To "
            f"weigh examples in training, pass weight=. {WEIGHTS_GUIDE}",
        )


@contextmanager
def current_task(kind: type[Q], otherwise: str) -> Iterator[Task[Q]]:
    """Yield the mod's task if it has such a query. The block may refuse with `Unsuitable`."""
    call = current_call.get() or Call(None)
    try:
        if not (call.task and isinstance(call.task.query, kind)):
            raise UnfitApp(otherwise)
        call.task.outcome = (
            BatchOutcome()
        )  # If a handler makes two replies, the last one counts alone.
        yield call.task
    except Unsuitable as error:
        call.explanation = str(error)
        raise
