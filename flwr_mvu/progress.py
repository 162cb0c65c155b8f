"""A progress bar on standard error."""

from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Yield `items` while showing how many are done."""
    from rich import console, progress

    return progress.track(items, description, total=total, console=console.Console(stderr=True))
