"""What is wrong in a file, for its owner. It quotes cells, so it never leaves the node."""

from collections import Counter, defaultdict

_PLACES_SHOWN = 100


class Findings:
    """Counts each kind of finding, and keeps its first places."""

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._lines: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        self._choices: dict[str, str] = {}
        self._notes = set[str]()

    def add(self, kind: str, line: int = 0, cell: object = None, choice: str = "") -> None:
        """`kind` names the cure. `choice` is the setting that picks one of two readings."""
        self._counts[kind] += 1
        if choice:
            self._choices[kind] = choice
        if line and self._counts[kind] <= _PLACES_SHOWN:
            self._lines[kind]["" if cell is None else f"{str(cell).strip()[:40]!r} "].append(line)

    def ask(self, setting: str, value: str, kind: str, line: int, cell: object = None) -> None:
        """Add an open choice, or only a note if the `setting` has a `value`.

        The note shows the owner what an earlier choice does to a later export.
        """
        if not value:
            self.add(kind, line, cell, choice=setting)
            return
        note = f"{kind} It is now read with {setting} = {value.lower()}."
        self._notes.add(note)
        self.add(note, line, cell)

    def withdraw(self, kind: str, count: int) -> None:
        """Forget a kind if it was found just this often."""
        if self._counts[kind] == count:
            del self._counts[kind]

    def __len__(self) -> int:
        return self._counts.total() - sum(self._counts[note] for note in self._notes)

    def open_choices(self) -> set[str]:
        """Return the settings that the owner has yet to choose."""
        return set(self._choices.values())

    def texts(self, only_choices: bool = False) -> list[str]:
        """Return one text for each kind, the most frequent first, with a line for each cell."""
        wanted = self._choices.keys() if only_choices else self._counts.keys() - self._notes
        return [self._text(kind) for kind, _ in self._counts.most_common() if kind in wanted]

    def notes(self) -> list[str]:
        """Return the texts of the choices that a setting has settled."""
        return [self._text(note) for note in sorted(self._notes)]

    def _text(self, kind: str) -> str:
        parts = [kind]
        for cell, lines in self._lines[kind].items():
            parts.append(f"{cell}in line {', '.join(map(str, lines))}")
        if self._counts[kind] > _PLACES_SHOWN:
            parts.append(f"and {self._counts[kind] - _PLACES_SHOWN:,} more")
        return "\n".join(parts)
