"""What a sum draws in secret: its examples, their order, and a seed and a lane for each."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_fixed: ContextVar[tuple[int, bool] | None] = ContextVar("fixed", default=None)


@contextmanager
def insecure_fixed_chances(seed: int, shuffled: bool = False) -> Iterator[None]:
    """For dry runs and tests: give all examples one seed, and read them in a known order."""
    token = _fixed.set((seed, shuffled))
    try:
        yield
    finally:
        _fixed.reset(token)


def drawn_seeds(count: int) -> np.ndarray:
    """Return 32-bit seeds, which is all that NumPy's and torch's global generators take."""
    fixed = _fixed.get()
    return np.full(count, fixed[0]) if fixed else np.frombuffer(os.urandom(4 * count), np.uint32)


def example_seeds() -> Iterator[int]:
    while True:
        yield from drawn_seeds(256).tolist()


def drawn_lanes(count: int, width: int) -> np.ndarray:
    """Return a lane for each example, whatever those of the others are."""
    if fixed := _fixed.get():
        return np.random.default_rng(fixed[0]).integers(width, size=count)
    return drawn_seeds(count).astype(np.int64) % width


def drawn(rows: Sequence[int], rate: float = 1.0) -> Sequence[int]:
    """Take each row with a chance of at most `rate`, and return them in the order of reading.

    A dry run takes all.
    """
    if not (fixed := _fixed.get()):
        taken = np.asarray(rows, np.int64)
        if rate < 1:
            draws = np.frombuffer(os.urandom(8 * len(taken)), np.uint64)
            taken = taken[draws < np.uint64(int(rate * 2**64))]
        return list(np.random.default_rng().permutation(taken).tolist())
    seed, shuffled = fixed
    if not shuffled:
        return rows
    # The last comes first, so that whatever is built on first use is built from another row.
    return [*rows[-1:], *np.random.default_rng(seed).permutation(rows[:-1]).tolist()]
