"""What is wrong in a file, for its owner. It quotes cells, so it never leaves the node."""

from collections import Counter, defaultdict

_MAX_LINES_SHOWN = 100
_MAX_CELL_LENGTH = 40


class Findings:
    """Counts each kind of finding, and keeps the first lines that have it.

    A finding is an *open choice* if the file has two readings and a setting must pick one. Once
    the setting has a value, the same finding is only a *note*. `len` counts all but the notes.
    """

    def __init__(self) -> None:
        self._counts = Counter[str]()
        self._lines_by_cell: dict[str, dict[str, list[int]]] = defaultdict(dict)
        self._choices: dict[str, str] = {}
        self._notes = set[str]()
        self._first_lines: dict[str, int] = {}

    def add(self, kind: str, line: int = 0, cell: object = None, choice: str = "") -> None:
        """Count one finding.

        Parameters
        ----------
        kind
            The sentences that name the cause and the cure.
        line
            Where it was found, or 0 if it concerns the whole file.
        cell
            The cell to quote, if any.
        choice
            The setting that picks one of two readings, if the finding is an open choice.
        """
        self._counts[kind] += 1
        if choice:
            self._choices[kind] = choice
            self._first_lines.setdefault(choice, line)
        if line and self._counts[kind] <= _MAX_LINES_SHOWN:
            quoted = "" if cell is None else f"{str(cell).strip()[:_MAX_CELL_LENGTH]!r} "
            self._lines_by_cell[kind].setdefault(quoted, []).append(line)

    def ask(self, setting: str, value: str, kind: str, line: int, cell: object = None) -> None:
        """Add an open choice, or only a note if the `setting` has a `value`.

        The note shows the owner what an earlier choice does to a later export.
        """
        if not value:
            self.add(kind, line, cell, choice=setting)
            return
        note = f"{kind} It is now read with {setting} = {value.lower()}."
        self._notes.add(note)
        self._first_lines.setdefault(setting, line)
        self.add(note, line, cell)

    def withdraw(self, kind: str, count: int) -> None:
        """Forget a kind of finding if it was found exactly `count` times."""
        if self._counts[kind] == count:
            del self._counts[kind]

    def __len__(self) -> int:
        return self._counts.total() - sum(self._counts[note] for note in self._notes)

    def __contains__(self, kind: str) -> bool:
        return kind in self._counts

    def open_choices(self) -> set[str]:
        """Return the settings that the owner has yet to choose."""
        return set(self._choices.values())

    def first_line_decided_by(self, setting: str) -> int | None:
        """Return the first line whose reading depends on a setting, chosen or not."""
        return self._first_lines.get(setting)

    def texts(self, only_choices: bool = False) -> list[str]:
        """Return one text for each kind, the most frequent first, with a line for each cell."""
        wanted = self._choices.keys() if only_choices else self._counts.keys() - self._notes
        return [self._text(kind) for kind, _ in self._counts.most_common() if kind in wanted]

    def notes(self) -> list[str]:
        """Return the texts of the choices that a setting has settled."""
        return [self._text(note) for note in sorted(self._notes)]

    def _text(self, kind: str) -> str:
        parts = [kind]
        for cell, lines in self._lines_by_cell[kind].items():
            parts.append(f"{cell}in line {', '.join(map(str, lines))}")
        not_shown = self._counts[kind] - _MAX_LINES_SHOWN
        if not_shown > 0:
            parts.append(f"and {not_shown:,} more")
        return "\n".join(parts)
