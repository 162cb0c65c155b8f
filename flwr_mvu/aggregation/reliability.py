"""Which nodes have missed sums of late. One absent member spoils a whole secure sum."""

from collections import Counter
from collections.abc import Collection, Iterable

_BACKOFF = 4
"""With each further secure sum in a row that a node spoils, it sits out this many times more."""


class Reliability:
    """Counts the sums that each node has missed in a row, by the node's name."""

    def __init__(self, *, is_secure: bool) -> None:
        self._is_secure = is_secure
        self._missed: Counter[str] = Counter()
        self._sums_to_sit_out: Counter[str] = Counter()

    def has_missed_its_last(self, name: str) -> bool:
        """Return whether the node gave no report when it was last asked for one."""
        return self._missed[name] > 0

    def sits_out(self, name: str) -> bool:
        """Return whether the node is left out of the next secure sum."""
        return self._sums_to_sit_out[name] > 0

    def note_sum(self, answered: Iterable[str], failed: Collection[str]) -> None:
        """Count one sum. A node that spoils a second secure sum in a row sits some out."""
        self._sums_to_sit_out -= Counter(self._sums_to_sit_out.keys())
        self._missed.update(set(failed))
        for name in answered:
            self._missed.pop(name, None)
        if not self._is_secure:
            return
        for name in failed:
            if self._missed[name] > 1:
                self._sums_to_sit_out[name] += _BACKOFF ** (self._missed[name] - 1)
