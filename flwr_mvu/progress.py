"""Progress, on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


def say(text: str) -> None:
    """Tell the user what is going on, also where no bar can be drawn."""
    print(text, file=sys.stderr, flush=True)


def printable(text: object) -> str:
    """Return another party's text with nothing in it that could command a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Yield `items` while showing how many are done."""
    from rich import console, progress

    return progress.track(items, description, total=total, console=console.Console(stderr=True))


@contextmanager
def steps(total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that names each step as it begins. The bar vanishes at the end."""
    from rich import console, progress

    with progress.Progress(console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=total, completed=-1)
        yield lambda description: bar.update(task, description=description, advance=1)
