"""What a sum draws in secret: its sample, the order of reading, and each example's seed and lane.

The sample, the seeds and the lanes come straight from the operating system, so no seed of the app
has a say in them.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

_SEEDS_AT_ONCE = 256


class _FixedDraws(NamedTuple):
    seed: int
    shuffled: bool


_fixed_draws: ContextVar[_FixedDraws | None] = ContextVar("fixed_draws", default=None)


@contextmanager
def insecure_fixed_draws(seed: int, shuffled: bool = False) -> Iterator[None]:
    """Make all draws repeatable within the block, which voids privacy. For dry runs and tests.

    Every row is sampled, and all examples share one seed. A lane follows an example's position, so
    a test that compares two data sets bit for bit must choose the lanes itself.

    Parameters
    ----------
    seed : int
    shuffled : bool
        Whether rows are read in an order that follows from `seed`, and not in their own.
    """
    token = _fixed_draws.set(_FixedDraws(seed, shuffled))
    try:
        yield
    finally:
        _fixed_draws.reset(token)


def draw_seeds(count: int) -> np.ndarray:
    """Return seeds of 32 bits, which is all that NumPy's and torch's global generators take."""
    fixed = _fixed_draws.get()
    if fixed is not None:
        return np.full(count, fixed.seed)
    return np.frombuffer(os.urandom(4 * count), np.uint32)


def example_seeds() -> Iterator[int]:
    """Yield new seeds without end."""
    while True:
        yield from draw_seeds(_SEEDS_AT_ONCE).tolist()


def draw_lanes(count: int, choices: int) -> np.ndarray:
    """Return a number below `choices` for each example, independent of those of the others."""
    fixed = _fixed_draws.get()
    if fixed is not None:
        return np.random.default_rng(fixed.seed).integers(choices, size=count)
    return draw_seeds(count).astype(np.int64) % choices


def poisson_sample(rows: Sequence[int], rate: float = 1.0) -> Sequence[int]:
    """Return a Poisson sample of the rows, in a random order.

    Each row is taken independently, with a probability of at most `rate`.
    """
    fixed = _fixed_draws.get()
    if fixed is not None:
        return _in_fixed_order(rows, fixed)
    sample = np.asarray(rows, np.int64)
    if rate < 1:
        draws = np.frombuffer(os.urandom(8 * len(sample)), np.uint64)
        threshold = np.uint64(int(rate * 2**64))
        sample = sample[draws < threshold]
    return np.random.default_rng().permutation(sample).tolist()


def _in_fixed_order(rows: Sequence[int], fixed: _FixedDraws) -> Sequence[int]:
    if not fixed.shuffled:
        return rows
    # The last comes first, so that whatever is built on first use is built from another row.
    others = np.random.default_rng(fixed.seed).permutation(rows[:-1]).tolist()
    return [*rows[-1:], *others]
