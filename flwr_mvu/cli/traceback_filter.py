"""Taking the traceback of a deliberate refusal out of what a run shows. Its log file keeps it.

Flower prints a traceback for whatever ends a ServerApp. If this library has raised it on purpose,
the command's own error says all. Any other traceback shows a bug, and stays.
"""

import re
from collections.abc import Iterator
from pathlib import Path

_BEGINNING = re.compile(r"ERROR *: +\w+ raised an exception")
_END = re.compile(r"ERROR *: +Exit Code: \d+")
_FRAME = re.compile(r'  File "(?P<path>.*)", line \d+.*\n(?P<code>.*)')
_LIBRARY = Path(__file__).parents[1]
_FLOWERS_ADVICE = (
    "An unhandled exception occurred",
    "For more information, visit: <https://flower",
)


class TracebackFilter:
    """Holds back the lines of a ServerApp's last traceback until it is known whose it is."""

    def __init__(self) -> None:
        self._held: list[str] = []

    def take(self, line: str) -> Iterator[str]:
        """Take a line of the log, and yield those that are now to be shown."""
        if _END.match(line):
            yield from self.flush()
        elif self._held or _BEGINNING.match(line):
            self._held.append(line.rstrip("\n"))
        elif not line.startswith(_FLOWERS_ADVICE):
            yield line

    def flush(self) -> list[str]:
        """Return the lines that are held, unless they are those of a refusal."""
        held = self._held
        self._held = []
        return [] if _is_a_refusal("\n".join(held)) else held


def _is_a_refusal(traceback: str) -> bool:
    """Return whether its innermost frame is a `raise` in this library."""
    frames = list(_FRAME.finditer(traceback))
    if not frames:
        return False
    innermost = frames[-1]
    is_ours = Path(innermost["path"]).is_relative_to(_LIBRARY)
    return is_ours and innermost["code"].lstrip().startswith("raise ")
