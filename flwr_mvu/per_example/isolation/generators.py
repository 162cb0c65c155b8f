"""Giving each example random numbers of its own, whatever the app has seeded."""

import random
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.per_example.draws import example_seeds

UNUSED_SEED = 20_220_801
"""For a call whose result is thrown away if it draws a random number."""
_SEED_RANGE = 2**32


class _Generator(NamedTuple):
    """One interface to the generators of Python, NumPy and torch."""

    seed: Callable[[int], object]
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]
    fingerprint: Callable[[], object]
    """Returns what tells one state from another. It may be the next number, which is quick."""


class RandomGenerators:
    """The global generators of Python, NumPy and torch, and any others among `objects`."""

    def __init__(self, objects: Iterable[object]) -> None:
        adapted = map(_adapt, [*_global_generators(), *objects])
        self._generators = [generator for generator in adapted if generator is not None]
        self._app_states = [generator.get_state() for generator in self._generators]
        self._seeds = example_seeds()
        self.reseed(UNUSED_SEED)
        self._fingerprints_if_unused = self._fingerprints()
        self.reseed()

    def reseed(self, seed: int | None = None) -> None:
        """Give each generator another stream, from `seed` or else from the operating system."""
        if seed is None:
            seed = next(self._seeds)
        for offset, generator in enumerate(self._generators):
            generator.seed((seed + offset) % _SEED_RANGE)  # Equal seeds would give equal numbers.

    def were_used(self) -> bool:
        """Return whether any has been used or seeded since `reseed(UNUSED_SEED)`.

        Ask only once, as to ask may use them.
        """
        return self._fingerprints() != self._fingerprints_if_unused

    def close(self) -> None:
        """Give the app its own streams back."""
        for generator, state in zip(self._generators, self._app_states, strict=True):
            generator.set_state(state)

    def _fingerprints(self) -> list[object]:
        return [generator.fingerprint() for generator in self._generators]


def _global_generators() -> list[object]:
    generators: list[object] = [random, np.random]
    torch = sys.modules.get("torch")
    if torch is not None:
        generators += [torch.default_generator, *torch.cuda.default_generators]
        if torch.backends.mps.is_available():
            generators.append(torch.mps)
    return generators


def _adapt(item: Any) -> _Generator | None:
    """Return the common interface to `item`, or None if it is no generator that can be seeded."""
    if type(item) is random.SystemRandom:
        return None
    if item is random or isinstance(item, random.Random):
        return _Generator(item.seed, item.getstate, item.setstate, fingerprint=item.random)
    if item is np.random or isinstance(item, np.random.RandomState):
        get_state = partial(item.get_state, legacy=False)
        return _Generator(item.seed, get_state, item.set_state, fingerprint=item.rand)
    if isinstance(item, np.random.Generator):
        return _adapt_bit_generator(item.bit_generator)
    if isinstance(item, np.random.BitGenerator):
        return _adapt_bit_generator(item)

    torch = sys.modules.get("torch")
    if torch and isinstance(item, torch.Generator):
        return _adapt_torch(item.manual_seed, item.get_state, item.set_state)
    if torch and item is torch.mps and torch.backends.mps.is_available():
        return _adapt_torch(item.manual_seed, item.get_rng_state, item.set_rng_state)
    return None


def _adapt_bit_generator(bits: Any) -> _Generator:
    def seed(value: int) -> None:
        bits.state = type(bits)(value).state

    def get_state() -> Any:
        return bits.state

    def set_state(state: Any) -> None:
        bits.state = state

    return _Generator(seed, get_state, set_state, fingerprint=bits.random_raw)


def _adapt_torch(seed: Any, get_state: Any, set_state: Any) -> _Generator:
    return _Generator(seed, get_state, set_state, fingerprint=lambda: get_state().numpy().tobytes())
