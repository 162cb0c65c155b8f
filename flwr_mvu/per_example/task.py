"""What the mod asks of the app's handler, and what the handler's reply gives back.

The mod sets `current_call` and calls the app's handler. A reply such as `example_level_reply` finds
the task there, reads the app's data as the task's units, and writes their sum into the task. So no
sum passes through the app's own code.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from flwr_mvu.accounting.spend import CLIENT, PERSON
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import logger
from flwr_mvu.per_example import UnsupportedAppError, UnsupportedInputError
from flwr_mvu.per_example.ids import (
    LONG_NUMBERS,
    LOOK_LIKE_POSITIONS,
    has_long_numbers,
    look_like_positions,
    refuse_positions,
)
from flwr_mvu.per_example.persons import MERGED, has_merged_ids
from flwr_mvu.per_example.reading import ExampleSource, units_in_batch
from flwr_mvu.per_example.summing import BatchOutcome, Unit
from flwr_mvu.per_example.weights import WEIGHTS_GUIDE
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.update import Arrays
from flwr_mvu.wording import counted

Q = TypeVar("Q", bound=Query)
_MIN_FAILURES_IN_A_SAMPLE = 10
"""A smaller sample may hold nothing but a sound data set's few bad rows."""


@dataclass
class SumTask(Generic[Q]):
    """A sum to compute. It holds no ledger and no key.

    The mod sets the fields up to `hides_failures`, and the library's replies fill in the rest.
    """

    query: Q
    arrays: Arrays
    """The message's."""
    unit: str
    """What is protected, as `mvu-unit` names it."""
    batch: int
    batches: int
    devices: range | None
    """The simulated devices that report, if the node stands for several."""
    sample_rate: float
    expected: float
    """The number of units that the run's public settings speak of."""
    one_at_a_time: bool
    """Whether the operator has turned off the fast path."""
    hides_failures: bool
    """Whether a failure that depends on the data must look like any other reply."""

    total: np.ndarray | None = None
    outcome: BatchOutcome = field(default_factory=BatchOutcome)
    structure: Structure | None = None
    """The arrays that the model has turned out to freeze or to tie."""
    advice: dict[str, str] = field(default_factory=dict)
    """For the node's own log, by topic."""
    findings: dict[str, str] = field(default_factory=dict)
    """What voids epsilon, loses data or spoils a result. Only the node's log and `check` see it."""
    has_read_rows: bool = False
    """Whether the library has begun to read rows or ids. From then on no refusal is free."""

    def persons(self, given: Any, rows: int) -> Any:
        """Return the id of each row's person, or None if each row stands for itself.

        `given` is the reply's `persons`. At client level, all `rows` are one person's.
        """
        wants_persons = self.unit == PERSON
        has_persons = given is not None
        if self.unit != CLIENT and wants_persons != has_persons:
            raise UnsupportedAppError(
                'persons= goes with mvu-unit = "person": give both or neither.'
            )
        self.has_read_rows = True
        if self.unit == CLIENT:
            return np.zeros(rows, np.int8)
        with suppress(Exception):  # Ids that cannot be read fail later, with their cause.
            if hasattr(given, "__len__") and has_merged_ids(given):
                self.findings["merged persons"] = MERGED
        return given

    @contextmanager
    def units(self, source: ExampleSource, persons: Any) -> Iterator[Iterable[Unit]]:
        """Yield the units of the task's batch. Afterwards, log the rows that have failed."""
        batch_ids: Any = None  # With one batch, renumbering moves nobody.
        if self.batches > 1:
            batch_ids = source.ids if persons is None else persons
        refuse_positions(batch_ids)
        source = replace(source, persons=self.persons(persons, source.length))
        if hasattr(batch_ids, "__len__") and look_like_positions(batch_ids):
            self.findings["positions"] = LOOK_LIKE_POSITIONS
        deciding_ids = batch_ids if persons is None else persons
        with suppress(Exception):  # There may be none, and bad ones fail later.
            if hasattr(deciding_ids, "__len__") and has_long_numbers(deciding_ids):
                self.findings["long ids"] = LONG_NUMBERS
        with units_in_batch(
            source,
            self.outcome,
            batch=self.batch,
            batches=self.batches,
            sample_rate=self.sample_rate,
        ) as units:
            yield units
        self.log_left_out(added=len(self.outcome.norms))

    def log_left_out(self, added: int) -> None:
        """Log the rows that add nothing, and refuse if no others were `added`."""
        left_out = len(self.outcome.left_out)
        if not left_out:
            return
        logger.warning(
            "flwr-mvu: %d of %d examples failed and add nothing. The first cause: %r",
            left_out,
            left_out + added,
            self.outcome.first_cause,
            exc_info=self.outcome.first_cause,
        )
        may_be_chance = self.sample_rate != 1 and left_out < _MIN_FAILURES_IN_A_SAMPLE
        if not (added or may_be_chance):
            raise UnsupportedInputError(
                "Every example failed. The first cause is in the node's own log."
            )


@dataclass
class HandlerCall:
    """One call of the app's handler."""

    task: SumTask[Any] | None
    """None if the message asks for no private sum."""
    explanation: str = ""
    """The library's own reason for failing it. The server may hear this, and no other text."""


current_call: ContextVar[HandlerCall | None] = ContextVar("current_call", default=None)


@contextmanager
def current_task(kind: type[Q], otherwise: str) -> Iterator[SumTask[Q]]:
    """Yield the mod's task, for a reply to fill in.

    If the block raises `UnsupportedInputError`, the server may hear its text.

    Parameters
    ----------
    kind : type
        The type of query that this reply answers.
    otherwise : str
        The text of the `UnsupportedAppError` that is raised if the mod has asked for no such query.
    """
    call = current_call.get() or HandlerCall(task=None)
    try:
        if not (call.task and isinstance(call.task.query, kind)):
            raise UnsupportedAppError(otherwise)
        # If a handler makes two replies, the last one counts alone.
        call.task.outcome = BatchOutcome()
        yield call.task
    except UnsupportedInputError as error:
        call.explanation = str(error)
        raise
    finally:
        if call.task:  # The cause's frames lead back to the task, and hold the model.
            call.task.outcome.first_cause = None


def note_finding(topic: str, text: str) -> None:
    """Add to the task's findings. Outside a task, as on import, log it with a mark for `check`."""
    task = _running_task()
    if task is None:
        logger.warning("flwr-mvu: %s", text, extra={"is_finding": True})
    else:
        task.findings[topic] = text


def refuse_or_note(topic: str, text: str) -> None:
    """Refuse the app on a node that hides failures, as real ones do. Elsewhere add a finding.

    It is for what an argument's type shows, before any row is read.
    """
    task = _running_task()
    if task is not None and task.hides_failures:
        raise UnsupportedAppError(text)
    note_finding(topic, text)


def note_repeats(count: int) -> None:
    """Add a finding if a data set or a sampler lists rows again, as oversampling does."""
    if count:
        note_finding(
            "repeated rows",
            f"{counted(count, 'row is', 'rows are')} listed again, but each example counts once. "
            f"List each once. To weigh examples in training, pass weight=. {WEIGHTS_GUIDE}",
        )


def _running_task() -> SumTask[Any] | None:
    call = current_call.get()
    return None if call is None else call.task
