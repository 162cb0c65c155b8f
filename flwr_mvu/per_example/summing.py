"""Adding clipped gradients, with a bound on the rounding. See docs/proofs.md."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
Part = TypeVar("Part", contravariant=True)
FAILURES = (Exception, SystemExit)
"""What an app's code may raise for one example."""
Unit = Iterable[tuple[int, Any]]
"""The rows of one example or person, each with its position. It adds their mean, clipped once."""
NOT_FINITE = "Its gradient holds NaN or infinity."
_BLOCK = 2**11
MAX_EXAMPLES = _BLOCK**2
"""Blocks are summed on their own, so no gradient passes through over 4 * _BLOCK additions."""


@dataclass
class BatchOutcome:
    """What became of a batch's examples. It depends on the data: it never leaves the node."""

    norms: list[float] = field(default_factory=list)
    """Of the gradients that were added, before clipping."""
    left_out: dict[int, str] = field(default_factory=dict)
    """The rows that add nothing, each with its cause."""
    first_cause: BaseException | None = None

    def fail(self, row: int, cause: BaseException) -> None:
        """Count an example that adds nothing."""
        self.left_out[row] = f"{type(cause).__name__}: {cause}"[:300]
        self.first_cause = self.first_cause or cause

    def attempt(self, row: int, work: Callable[..., T], *arguments: Any) -> T | None:
        """Return `work(*arguments)` for one example, or count its failure and return None."""
        try:
            return work(*arguments)
        except FAILURES as error:
            self.fail(row, error)
            return None

    def accept(self, row: int, norm: float) -> bool:
        """Count a gradient of this norm, and tell whether it may be added."""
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
    parts: Iterable[T], summer: Summer[T], units_in: Callable[[T], int] = lambda _: 1
) -> Any:
    """Return the sum of the units' clipped vectors, as `take` gives it. No units give zeros."""
    total, count = None, 0
    with _old_objects_uncollected():
        for part in parts:
            summer.add(part)
            if (count := count + units_in(part)) >= _BLOCK:
                total, count = _added(summer.take(), total), 0
        return _added(summer.take(), total)


@contextmanager
def _old_objects_uncollected() -> Iterator[None]:
    """Waiting examples set off full collections, and with torch loaded each takes 0.3 seconds."""
    is_apps_choice = gc.get_freeze_count() > 0
    if not is_apps_choice:
        gc.freeze()
    try:
        yield
    finally:
        if not is_apps_choice:
            gc.unfreeze()


def _added(block: Any, total: Any) -> Any:
    if total is not None:
        block += total
    return block
