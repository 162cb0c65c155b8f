"""Showing a run's log while it goes on, for `demo` and `run`. It decides nothing of the run."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator

from rich.progress import Progress

from flwr_mvu.aggregation.nodes import IDS_MUST_LAST
from flwr_mvu.cli.traceback_filter import TracebackFilter
from flwr_mvu.progress import printable

_ROUND = re.compile(r"\[ROUND (\d+)/(\d+)\]")
_SPEND = re.compile(r"'mvu-epsilon': (.+?), 'mvu-upload-bytes': (\d+)")
_DOWNLOAD = re.compile(r"'mvu-download-bytes': (\d+)")
_ACCURACY = re.compile(r"Server evaluation.*'accuracy': ([\d.e-]+)")
_WARNINGS_AND_WAITS = r"(flwr-mvu:|Waiting for (?!nodes)).*"
_APP_OUTPUT = r"^(?!INFO|Successfully installed|\w+ ?:\s+flwr-mvu:).+|The study is done.*"
_SIMULATED_NODE = re.compile(
    r"\(ClientAppActor pid=\d+\) (?P<text>.*?)( \[repeated \d+x across cluster\].*)?$"
)
"""What a simulated node has printed, as Ray passes it on."""
_ROUTINE_ON_A_NODE = re.compile(r"INFO *: +flwr-mvu:")
_TRUE_OF_EVERY_SIMULATION = (
    "default simulated SuperNodes changed",
    "Manually terminating ClientAppActor",
    IDS_MUST_LAST,
)
_ROUNDS_NAMED = 10
"""Where no bar can be drawn, so many lines stand for it."""


@contextlib.contextmanager
def live_report(*, everything: bool = False) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes each line of the server's log, and shows what matters.

    That is progress, results, waits and warnings. With `everything`, it is also what the app prints
    itself, and the traceback of a bug.
    """
    tracebacks = TracebackFilter()
    with Progress(transient=True) as progress:
        display = _LogDisplay(progress, everything=everything)

        def read(line: str) -> None:
            for each in tracebacks.take(line):
                display.read(each)

        try:
            yield read
        finally:
            for each in tracebacks.flush():
                display.read(each)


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
        self._said_by_nodes: set[str] = set()

    def read(self, line: str) -> None:
        """Act on a line by the first pattern that it matches."""
        if any(text in line for text in _TRUE_OF_EVERY_SIMULATION):
            return
        handlers = (
            (_SIMULATED_NODE, self._show_output_of_a_node),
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
        stride = max(math.ceil(rounds / _ROUNDS_NAMED), 1)
        is_named = self._round == rounds or self._round % stride == 0
        if is_named and self._everything and not self._progress.console.is_terminal:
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
        self._show(match[0])

    def _show_output_of_a_node(self, match: re.Match[str]) -> None:
        """Show what the app prints on a simulated node, and each of the library's warnings once."""
        text = match["text"]
        if not self._everything or _ROUTINE_ON_A_NODE.match(text):
            return
        warning = re.search(_WARNINGS_AND_WAITS, text)
        if not warning:
            self._show(f"A node: {text}" if text.strip() else "")
        elif warning[0] not in self._said_by_nodes:
            self._said_by_nodes.add(warning[0])
            self._show(warning[0])

    def _show(self, text: str) -> None:
        """Print a line, unless it is blank or repeats the last one."""
        text = printable(text.rstrip().expandtabs())
        if text and text != self._last_shown:
            self._last_shown = text
            self._progress.console.print(text, markup=False, highlight=False, soft_wrap=True)
