"""The switch that keeps the trial runs of a comparison out of the files of an app's own runs.

An app may start its strategy in a thread, and Flower's older server reaches its nodes from
threads, so the switch is for the whole process. `flower/simulation.py` says which nodes heed it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

_open_blocks: list[None] = []


@contextmanager
def trial() -> Iterator[None]:
    """Make every run within the block a trial, which has no checkpoint."""
    _open_blocks.append(None)
    try:
        yield
    finally:
        _open_blocks.pop()


def is_trial() -> bool:
    """Return whether some thread of this process is within `trial`."""
    return bool(_open_blocks)
