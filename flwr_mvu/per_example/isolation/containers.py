"""Undoing what one example's computation stores in objects, so that the next cannot see it."""

from collections import deque
from itertools import chain, islice
from operator import is_
from typing import Any

import numpy as np

from flwr_mvu.per_example.isolation.arrays import SMALL_BYTES
from flwr_mvu.per_example.isolation.reachable import LARGE_CONTAINER, Reference, is_tensor

_ABSENT = object()
_logs: dict[bool, list[tuple[list[Any], int]]] = {}
"""The lists that examples last appended to, with their lengths before. See `Containers.close`."""


class Containers:
    """The dicts, lists, sets and variables among `objects`, which include objects' attributes.

    With `keep_loaded`, an empty place may be filled for good with something that is neither a
    number, text nor a small array. That is how data sets open files and fill caches. The empty
    places and flags that are set beside it stay too.
    """

    def __init__(self, objects: list[Any], keep_loaded: bool) -> None:
        self._keep_loaded = keep_loaded
        kinds = (dict, list, set, deque)
        self._containers: list[Any] = [each for each in objects if isinstance(each, kinds)]
        self._variables = [each for each in objects if isinstance(each, Reference)]
        self._appended: dict[int, list[Any]] = {}
        reached = set(map(id, self._containers))
        for log, length in _logs.pop(keep_loaded, ()):
            if id(log) in reached:
                self._appended[id(log)] = log[length:]
                del log[length:]
        self._saved = [dict(c) if isinstance(c, dict) else list(c) for c in self._containers]
        self._values = [variable.get() for variable in self._variables]
        self._lengths = list(map(len, self._containers))
        self._watched = [
            each.values() if isinstance(each, dict) else each
            for each in self._containers
            if 0 < len(each) <= LARGE_CONTAINER
        ]
        self._items = list(chain.from_iterable(self._watched))

    def restore(self, keep_appended: bool) -> bool:
        """Put back all that has changed, and tell whether a list had grown.

        A long container has changed if its length has.
        """
        if not all(map(is_, values := [each.get() for each in self._variables], self._values)):
            staying = self._staying(dict(enumerate(zip(self._values, values, strict=True))))
            for index, variable in enumerate(self._variables):
                if index in staying:
                    self._values[index] = values[index]
                elif values[index] is not self._values[index]:
                    variable.set(self._values[index])
        if self._lengths == list(map(len, self._containers)) and all(
            map(is_, chain.from_iterable(self._watched), self._items)
        ):
            return False
        has_grown = False
        for container, saved in zip(self._containers, self._saved, strict=True):
            if isinstance(container, list) and len(container) > len(saved):
                has_grown = True
                if keep_appended:
                    self._appended.setdefault(id(container), []).extend(container[len(saved) :])
            if len(container) != len(saved) or 0 < len(saved) <= LARGE_CONTAINER:
                self._restore(container, saved)
        self._lengths = list(map(len, self._containers))
        self._watched = [each for each in self._watched if len(each) <= LARGE_CONTAINER]
        self._items = list(chain.from_iterable(self._watched))
        return has_grown

    def close(self) -> None:
        """Give back what examples appended to lists, as apps log their losses that way.

        The next sum hides these items again.
        """
        logs = [(each, len(each)) for each in self._containers if self._appended.get(id(each))]
        for log, _ in logs:
            log.extend(self._appended[id(log)])
        _logs[self._keep_loaded] = logs

    def _restore(self, container: Any, saved: Any) -> None:
        has_changed = len(container) != len(saved) or not all(map(is_, container, saved))
        if isinstance(container, dict):
            if has_changed or not all(map(is_, container.values(), saved.values())):
                self._restore_dict(container, saved)
        elif has_changed:
            container.clear()
            (container.update if isinstance(container, set) else container.extend)(saved)

    def _restore_dict(self, container: dict[Any, Any], saved: dict[Any, Any]) -> None:
        # A dict grows at its end, so a long cache costs no more than its new items.
        count = len(container) - len(saved) if len(saved) > LARGE_CONTAINER else len(container)
        recent = islice(reversed(container), max(count, 0))
        pairs = {key: (saved.get(key, _ABSENT), container[key]) for key in recent}
        staying = self._staying(pairs)
        for key, (before, value) in pairs.items():
            if key in staying:
                saved[key] = value
            elif before is _ABSENT:
                del container[key]
            elif value is not before:
                container[key] = before
        if len(container) != len(saved):
            container.clear()
            container.update(saved)

    def _staying(self, pairs: dict[Any, tuple[Any, Any]]) -> set[Any]:
        """Return the keys whose change, from the first of a pair to the second, loads something."""
        filled = {key: new for key, (old, new) in pairs.items() if old is None or old is _ABSENT}
        if not (self._keep_loaded and any(map(_is_loaded, filled.values()))):
            return set()
        return {*filled, *(key for key, (old, _) in pairs.items() if isinstance(old, bool))}


def _is_loaded(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic) or is_tensor(value):
        return bool(value.nbytes > SMALL_BYTES)
    return not isinstance(value, int | float | str | None)
