"""What a command shows on standard error while it works.

rich is imported inside the functions, as a node that answers a message draws no bar.
"""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeVar

T = TypeVar("T")


def say(text: str) -> None:
    """Tell the user what is going on, also where no bar can be drawn."""
    print(text, file=sys.stderr, flush=True)


def printable(text: object) -> str:
    r"""Return another party's text with nothing in it that could command a terminal.

    Examples
    --------
    >>> print(printable("ward\x1b[2J"))
    ward\x1b[2J
    """
    return "".join(map(_escaped, str(text)))


def _escaped(character: str) -> str:
    return character if character.isprintable() else ascii(character).strip("'")


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Yield `items` while showing how many are done. `total` is needed if they have no length."""
    from rich import progress

    return progress.track(items, description, total=total, console=_console())


@contextmanager
def track_reading(file: BinaryIO, size: int) -> Iterator[BinaryIO]:
    """Yield the file with a bar that shows how many of its `size` bytes have been read."""
    from rich import progress

    tracked: Any
    with progress.wrap_file(file, size, description="Reading", console=_console()) as tracked:
        yield io.BufferedReader(tracked)


@contextmanager
def steps(total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that names each step as it begins. The bar vanishes at the end."""
    from rich import progress

    with progress.Progress(console=_console(), transient=True) as bar:
        task = bar.add_task("", total=total, completed=-1)

        def begin_step(description: str) -> None:
            bar.update(task, description=description, advance=1)

        yield begin_step


def _console() -> Any:
    from rich.console import Console

    return Console(stderr=True)
