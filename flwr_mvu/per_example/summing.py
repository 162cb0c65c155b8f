"""The loop that adds up clipped vectors, whatever computes them.

It adds in float64 and in blocks, so that docs/proofs.md can bound the rounding.
"""

import gc
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
Part = TypeVar("Part", contravariant=True)
Unit = Iterable[tuple[int, Any]]
"""The rows of one example or person, each with its position. It adds their mean, clipped once."""

FAILURES = (Exception, SystemExit)
"""What an app's code may raise for one example."""
NOT_FINITE = "Its gradient holds NaN or infinity."
_BLOCK = 2**11
MAX_EXAMPLES = _BLOCK**2
"""Blocks are summed on their own, so no gradient passes through over 4 * _BLOCK additions."""
_MAX_CAUSE_LENGTH = 300


@dataclass
class BatchOutcome:
    """What became of a batch's examples. It depends on the data, so it never leaves the node."""

    norms: list[float] = field(default_factory=list)
    """The norm of each vector that was added, before clipping."""
    left_out: dict[int, str] = field(default_factory=dict)
    """The rows that add nothing, each with its cause."""
    first_cause: BaseException | None = None

    def fail(self, row: int, cause: BaseException) -> None:
        """Count an example that adds nothing."""
        self.left_out[row] = f"{type(cause).__name__}: {cause}"[:_MAX_CAUSE_LENGTH]
        self.first_cause = self.first_cause or cause

    def attempt(self, row: int, work: Callable[..., T], *arguments: Any) -> T | None:
        """Return `work(*arguments)` for one example, or count its failure and return None."""
        try:
            return work(*arguments)
        except FAILURES as error:
            self.fail(row, error)
            return None

    def accept(self, row: int, norm: float) -> bool:
        """Count a vector of this norm, and return whether it may be added."""
        if math.isfinite(norm):
            self.norms.append(norm)
            return True
        self.fail(row, FloatingPointError(NOT_FINITE))
        return False


class Summer(Protocol[Part]):
    """Clips each unit's vector and adds it up, in float64."""

    def add(self, part: Part, /) -> None:
        """Add a unit, or a chunk of them. A row that fails adds nothing."""

    def take(self) -> Any:
        """Return the flat sum since the last call: an array, or a tensor on the model's device."""


def clipped_sum(
    parts: Iterable[T], summer: Summer[T], count_units: Callable[[T], int] = lambda _: 1
) -> Any:
    """Return the sum of the units' clipped vectors, as `summer.take` gives it.

    Parameters
    ----------
    parts : iterable
        Units, or chunks of them. With none, the sum is zero.
    summer : Summer
    count_units : callable, optional
        Returns how many units a part holds.
    """
    total = None
    units_in_block = 0
    with _old_objects_uncollected():
        for part in parts:
            summer.add(part)
            units_in_block += count_units(part)
            if units_in_block >= _BLOCK:
                total = _add_in_place(summer.take(), total)
                units_in_block = 0
        return _add_in_place(summer.take(), total)


@contextmanager
def _old_objects_uncollected() -> Iterator[None]:
    """Hide the objects that exist from the garbage collector, unless the app has frozen some.

    Waiting examples set off full collections, and with torch loaded each takes 0.3 seconds.
    """
    if gc.get_freeze_count() > 0:
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _add_in_place(block: Any, total: Any) -> Any:
    if total is not None:
        block += total
    return block
