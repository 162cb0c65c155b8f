"""Showing a run while it goes on."""

import contextlib
import re
from collections.abc import Callable, Iterator

from rich.progress import Progress

from flwr_mvu.progress import printable

_OURS = r"(flwr-mvu:|Waiting for (?!nodes)).*"
_THEIRS = r"^(?!INFO|Successfully installed|\w+ ?:\s+flwr-mvu:).+|The study is done.*"


@contextlib.contextmanager
def live_report(everything: bool = False) -> Iterator[Callable[[str], None]]:
    """Yield a reader of the server's log that shows progress, results, waits and warnings.

    With `everything`, it also shows what an app prints itself, and its errors.
    """
    shown = re.compile(_OURS + f"|{_THEIRS}" * everything)
    with Progress() as progress:
        task = progress.add_task("Starting", total=None)
        status, uploaded = {"round": "0", "epsilon": "0", "shown": ""}, [0]

        def show(text: str) -> None:
            if text.strip() and status["shown"] != (text := printable(text.rstrip().expandtabs())):
                status["shown"] = text
                progress.console.print(text, markup=False, highlight=False, soft_wrap=True)

        def read(line: str) -> None:
            if found := re.search(r"\[ROUND (\d+)/(\d+)\]", line):
                status["round"], name = found[1], f"Round {found[1]} of {found[2]}"
                progress.update(
                    task, description=name, completed=int(found[1]), total=int(found[2])
                )
                if everything and not progress.console.is_terminal:
                    show(name)
            elif found := re.search(r"'mvu-epsilon': (.+?), 'mvu-upload-bytes': (\d+)", line):
                status["epsilon"] = f"{float(found[1]):.2f}"
                uploaded.append(int(found[2]))
            elif found := re.search(r"Server evaluation.*'accuracy': ([\d.e-]+)", line):
                show(
                    f"round {status['round']:>4}  accuracy {float(found[1]):6.1%}  "
                    f"epsilon {status['epsilon']:>5}  uploaded {sum(uploaded):,} bytes"
                )
            elif found := shown.search(line):
                show(found[0] * ("ClientAppActor" not in line or everything))

        yield read
