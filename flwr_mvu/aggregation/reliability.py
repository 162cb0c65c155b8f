"""Which nodes have missed sums of late, and which keep sending what no honest node could."""

from collections import Counter
from collections.abc import Collection, Iterable

_BACKOFF = 4
"""With each further secure sum in a row that a node spoils, it sits out this many times more."""
MAX_FAULTS = 3
"""After so many faulty replies, a node is not asked again."""


class Reliability:
    """Counts each node's faulty replies, and the sums that it has missed in a row, by its name.

    One absent member spoils a whole secure sum.

    Attributes
    ----------
    barred : set of str
        The nodes that are not asked again, until the server is restarted.
    """

    def __init__(self, *, is_secure: bool) -> None:
        self.barred: set[str] = set()
        self._faults: Counter[str] = Counter()
        self._is_secure = is_secure
        self._missed: Counter[str] = Counter()
        self._sums_to_sit_out: Counter[str] = Counter()

    def has_missed_its_last(self, name: str) -> bool:
        """Return whether the node gave no report when it was last asked for one."""
        return self._missed[name] > 0

    def sits_out(self, name: str) -> bool:
        """Return whether the node is left out of the next secure sum."""
        return self._sums_to_sit_out[name] > 0

    def note_fault(self, name: str) -> None:
        """Count a sum to which the node has sent what no honest node could."""
        self._faults[name] += 1
        if self._faults[name] >= MAX_FAULTS:
            self.barred.add(name)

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
