"""What is wrong in a file, for its owner. It quotes cells, so it never leaves the node."""

from collections import Counter, defaultdict

_PLACES_SHOWN = 100


class Findings:
    """Counts each kind of finding, and keeps its first places."""

    def __init__(self) -> None:
        self._counts, self._choices = Counter[str](), set[str]()
        self._lines: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))

    def add(self, kind: str, line: int = 0, cell: object = None, is_choice: bool = False) -> None:
        """`kind` names the cure. With `is_choice`, two readings are plausible."""
        self._counts[kind] += 1
        if is_choice:
            self._choices.add(kind)
        if line and self._counts[kind] <= _PLACES_SHOWN:
            self._lines[kind]["" if cell is None else f"{str(cell).strip()[:40]!r} "].append(line)

    def withdraw(self, kind: str, count: int) -> None:
        """Forget a kind if it was found just this often."""
        if self._counts[kind] == count:
            del self._counts[kind]

    def __len__(self) -> int:
        return self._counts.total()

    def texts(self, only_choices: bool = False) -> list[str]:
        """Return one text for each kind, the most frequent first, with a line for each cell."""
        texts = []
        for kind, count in self._counts.most_common():
            places = [
                f"{cell}in line {', '.join(map(str, at))}" for cell, at in self._lines[kind].items()
            ]
            more = [f"and {count - _PLACES_SHOWN:,} more"] * (count > _PLACES_SHOWN)
            texts += ["\n".join([kind, *places, *more])] * (
                kind in self._choices or not only_choices
            )
        return texts
