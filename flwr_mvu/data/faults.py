"""What is wrong in a file, for its owner. It quotes cells, so it never leaves the node."""

from collections import Counter, defaultdict

_SHOWN = 100


class Faults:
    """Counts each kind of fault, and keeps its first places."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._lines: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))

    def in_row(self, line: int, fault: str) -> None:
        self._note(f"A row {fault}.", "", line)

    def in_cell(self, line: int, column: str, cell: str, fault: object) -> None:
        self._note(f"A cell of {column!r} {fault}.", f"{cell.strip()[:40]!r} ", line)

    def __len__(self) -> int:
        return self._counts.total()

    def texts(self) -> list[str]:
        """Return one text for each kind, the most frequent first, with a line for each cell."""
        texts = []
        for kind, count in self._counts.most_common():
            places = [
                f"{cell}in line {', '.join(map(str, at))}" for cell, at in self._lines[kind].items()
            ]
            more = [f"and {count - _SHOWN:,} more"] * (count > _SHOWN)
            texts.append("\n".join([kind, *places, *more]))
        return texts

    def _note(self, kind: str, cell: str, line: int) -> None:
        self._counts[kind] += 1
        if self._counts[kind] <= _SHOWN:
            self._lines[kind][cell].append(line)
