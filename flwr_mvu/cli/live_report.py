"""Showing a run's log while it goes on, for `demo` and `run`. It decides nothing of the run."""

import contextlib
import re
from collections.abc import Callable, Iterator

from rich.progress import Progress

from flwr_mvu.progress import printable

_ROUND = re.compile(r"\[ROUND (\d+)/(\d+)\]")
_SPEND = re.compile(r"'mvu-epsilon': (.+?), 'mvu-upload-bytes': (\d+)")
_DOWNLOAD = re.compile(r"'mvu-download-bytes': (\d+)")
_ACCURACY = re.compile(r"Server evaluation.*'accuracy': ([\d.e-]+)")
_WARNINGS_AND_WAITS = r"(flwr-mvu:|Waiting for (?!nodes)).*"
_APP_OUTPUT = r"^(?!INFO|Successfully installed|\w+ ?:\s+flwr-mvu:).+|The study is done.*"
_SIMULATED_NODE = "ClientAppActor"
"""Ray's prefix for what a simulated node has printed."""


@contextlib.contextmanager
def live_report(*, everything: bool = False) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes each line of the server's log, and shows what matters.

    That is progress, results, waits and warnings. With `everything`, it is also what the app prints
    itself, and its errors.
    """
    with Progress() as progress:
        yield _LogDisplay(progress, everything=everything).read


class _LogDisplay:
    """A progress bar, with a line above it for each evaluation and each message."""

    def __init__(self, progress: Progress, *, everything: bool) -> None:
        self._progress = progress
        self._task = progress.add_task("Starting", total=None)
        self._everything = everything
        patterns = [_WARNINGS_AND_WAITS, _APP_OUTPUT] if everything else [_WARNINGS_AND_WAITS]
        self._message = re.compile("|".join(patterns))
        self._round = 0
        self._epsilon = "0"
        self._uploaded_bytes = 0
        self._downloaded_bytes = 0
        self._last_shown = ""

    def read(self, line: str) -> None:
        """Act on a line by the first pattern that it matches."""
        handlers = (
            (_ROUND, self._start_round),
            (_SPEND, self._count_spend),
            (_ACCURACY, self._show_accuracy),
            (self._message, self._show_message),
        )
        for pattern, handle in handlers:
            match = pattern.search(line)
            if match:
                handle(match)
                return

    def _start_round(self, match: re.Match[str]) -> None:
        self._round = int(match[1])
        rounds = int(match[2])
        title = f"Round {self._round} of {rounds}"
        self._progress.update(self._task, description=title, completed=self._round, total=rounds)
        if self._everything and not self._progress.console.is_terminal:
            self._show(title)

    def _count_spend(self, match: re.Match[str]) -> None:
        self._epsilon = f"{float(match[1]):.2f}"
        self._uploaded_bytes += int(match[2])
        self._downloaded_bytes += sum(map(int, _DOWNLOAD.findall(match.string)))

    def _show_accuracy(self, match: re.Match[str]) -> None:
        self._show(
            f"round {self._round:>4}  accuracy {float(match[1]):6.1%}  "
            f"epsilon {self._epsilon:>5}  uploaded {self._uploaded_bytes:,} bytes, "
            f"downloaded {self._downloaded_bytes:,}"
        )

    def _show_message(self, match: re.Match[str]) -> None:
        if self._everything or _SIMULATED_NODE not in match.string:
            self._show(match[0])

    def _show(self, text: str) -> None:
        """Print a line, unless it is blank or repeats the last one."""
        text = printable(text.rstrip().expandtabs())
        if text and text != self._last_shown:
            self._last_shown = text
            self._progress.console.print(text, markup=False, highlight=False, soft_wrap=True)
