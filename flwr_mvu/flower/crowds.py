"""What a user sees while thousands of nodes answer in this process: a bar, and a short log."""

import logging
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from flwr_mvu import progress
from flwr_mvu.log import logger

T = TypeVar("T")

_CROWD = 100
"""With more messages than this in one exchange, nobody reads a line for each."""
_LINES_FROM_ONE_PLACE = 5
_MESSAGES_FOR_A_BAR = 2048


def with_progress(items: Iterable[T], messages: int) -> Iterable[T]:
    """Return the items of so many messages, with a bar if they are many and the log is on."""
    if messages < _MESSAGES_FOR_A_BAR or not logger.isEnabledFor(logging.INFO):
        return items
    return progress.track(items, f"Asking {messages:,} nodes")


class RepeatedLines(logging.Filter):
    """Lets only the first few lines from each place in the nodes' code into Flower's log."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: Counter[tuple[str, int]] = Counter()
        self._thread = 0

    @contextmanager
    def limited(self, messages: int) -> Iterator[None]:
        """Filter what this thread logs within the block, if so many messages are a crowd."""
        if messages > _CROWD:
            self._thread = threading.get_ident()
            logger.addFilter(self)
        try:
            yield
        finally:
            logger.removeFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        """Return whether to log a record. The last one from its place says that it is."""
        if record.thread != self._thread:
            return True
        place = (record.pathname, record.lineno)
        self._lines[place] += 1
        if self._lines[place] == _LINES_FROM_ONE_PLACE:
            record.msg = f"{record.msg} (Further lines like this are left out.)"
        return self._lines[place] <= _LINES_FROM_ONE_PLACE
