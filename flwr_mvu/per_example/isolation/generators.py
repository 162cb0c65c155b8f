"""Giving each example random numbers of its own, whatever the app has seeded."""

import random
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example.chance import example_seeds

UNUSED_SEED = 20_220_801
"""For a call whose result is thrown away if it draws a random number."""


class _Generator(NamedTuple):
    seed: Callable[[int], object]
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]
    mark: Callable[[], object]
    """Returns what tells one state from another. The next number is quicker to get than it."""


class Generators:
    """The global generators of Python, NumPy and torch, and any others among `objects`."""

    def __init__(self, objects: Iterable[object]) -> None:
        shared: list[object] = [random, np.random]
        if torch := sys.modules.get("torch"):
            shared += [torch.default_generator, *torch.cuda.default_generators]
            if torch.backends.mps.is_available():
                shared.append(torch.mps)
        self._generators = [each for each in map(_adapt, [*shared, *objects]) if each]
        self._originals = [each.get_state() for each in self._generators]
        self._seeds = example_seeds()
        self.reseed(UNUSED_SEED)
        self._unused = [each.mark() for each in self._generators]
        self.reseed()

    def reseed(self, seed: int | None = None) -> None:
        """Seed all from the operating system, or else from `seed`, each with another stream."""
        seed = next(self._seeds) if seed is None else seed
        for offset, generator in enumerate(self._generators):
            generator.seed((seed + offset) % 2**32)  # Equal seeds would give equal numbers.

    def were_used(self) -> bool:
        """Tell whether any has been used or seeded since `reseed(UNUSED_SEED)`. Ask only once."""
        return [each.mark() for each in self._generators] != self._unused

    def close(self) -> None:
        """Give the app its own streams back."""
        for generator, state in zip(self._generators, self._originals, strict=True):
            generator.set_state(state)


def _adapt(item: Any) -> _Generator | None:
    torch = sys.modules.get("torch")
    if item is random or (
        isinstance(item, random.Random) and type(item) is not random.SystemRandom
    ):
        return _Generator(item.seed, item.getstate, item.setstate, item.random)
    if item is np.random or isinstance(item, np.random.RandomState):
        return _Generator(
            item.seed, lambda: item.get_state(legacy=False), item.set_state, item.rand
        )
    if isinstance(item, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(item, "bit_generator", item)

        def set_state(state: object) -> None:
            bits.state = state

        return _Generator(
            lambda seed: set_state(type(bits)(seed).state),
            lambda: bits.state,
            set_state,
            bits.random_raw,
        )
    if torch and isinstance(item, torch.Generator):
        return _of_torch(item.manual_seed, item.get_state, item.set_state)
    if torch and item is torch.mps and torch.backends.mps.is_available():
        return _of_torch(item.manual_seed, item.get_rng_state, item.set_rng_state)
    return None


def _of_torch(seed: Any, get_state: Any, set_state: Any) -> _Generator:
    return _Generator(seed, get_state, set_state, lambda: get_state().numpy().tobytes())
