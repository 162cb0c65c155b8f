"""Undoing what one example's computation stores in objects, so that the next cannot see it."""

from collections import deque
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from operator import is_
from typing import Any

import numpy as np

from flwr_mvu.per_example.isolation.arrays import SMALL_BYTES
from flwr_mvu.per_example.isolation.reachable import LARGE_CONTAINER, PythonVariable, is_tensor

_ABSENT = object()
_logs_of_last_sum: dict[bool, list[tuple[list[Any], int]]] = {}
"""By `keep_loaded`, the lists that examples last appended to, each with its length before."""


class ContainerSnapshot:
    """The contents of the dicts, lists, sets and variables among `objects`.

    An object's attributes are among them, as its `__dict__`.

    With `keep_loaded`, an empty place may be filled for good with something that is neither a
    number, text nor a small array. That is how data sets open files and fill caches. The empty
    places and flags that are set beside it stay too.
    """

    def __init__(self, objects: list[Any], *, keep_loaded: bool) -> None:
        self._keep_loaded = keep_loaded
        self._variables = [each for each in objects if isinstance(each, PythonVariable)]
        self._containers: list[Any] = [
            each for each in objects if isinstance(each, dict | list | set | deque)
        ]
        # What examples have appended to each list, by the list's id.
        self._appended: dict[int, list[Any]] = {}
        self._hide_earlier_logs()

        self._saved_values = [variable.get() for variable in self._variables]
        self._saved_contents = [
            dict(container) if isinstance(container, dict) else list(container)
            for container in self._containers
        ]
        # Live views of the items of all short containers, to see at once whether any has changed.
        self._watched = [
            container.values() if isinstance(container, dict) else container
            for container in self._containers
            if 0 < len(container) <= LARGE_CONTAINER
        ]
        self._note_lengths_and_items()

    def restore(self, *, keep_appended: bool) -> bool:
        """Put back all that has changed, and return whether a list had grown.

        A long container has changed if its length has. With `keep_appended`, the items that were
        appended to a list are kept for `close`.
        """
        values = [variable.get() for variable in self._variables]
        if not _are_identical(values, self._saved_values):
            self._restore_variables(values)
        has_same_lengths = self._lengths == list(map(len, self._containers))
        if has_same_lengths and _are_identical(chain.from_iterable(self._watched), self._items):
            return False

        has_grown = False
        for container, saved in zip(self._containers, self._saved_contents, strict=True):
            if isinstance(container, list) and len(container) > len(saved):
                has_grown = True
                if keep_appended:
                    self._appended.setdefault(id(container), []).extend(container[len(saved) :])
            if len(container) != len(saved) or 0 < len(saved) <= LARGE_CONTAINER:
                self._restore_container(container, saved)
        self._watched = [each for each in self._watched if len(each) <= LARGE_CONTAINER]
        self._note_lengths_and_items()
        return has_grown

    def close(self) -> None:
        """Give back what examples have appended to lists, as apps log their losses that way."""
        logs = []
        for container in self._containers:
            appended = self._appended.get(id(container))
            if appended:
                logs.append((container, len(container)))
                container.extend(appended)
        _logs_of_last_sum[self._keep_loaded] = logs

    def _hide_earlier_logs(self) -> None:
        """Take out again what the last `close` gave back, so that no example can see it."""
        container_ids = set(map(id, self._containers))
        for log, length in _logs_of_last_sum.pop(self._keep_loaded, ()):
            if id(log) in container_ids:
                self._appended[id(log)] = log[length:]
                del log[length:]

    def _note_lengths_and_items(self) -> None:
        self._lengths = list(map(len, self._containers))
        self._items = list(chain.from_iterable(self._watched))

    def _restore_variables(self, values: list[Any]) -> None:
        changes = dict(enumerate(zip(self._saved_values, values, strict=True)))
        loaded = self._loaded_keys(changes)
        for index, (old, new) in changes.items():
            if index in loaded:
                self._saved_values[index] = new
            elif new is not old:
                self._variables[index].set(old)

    def _restore_container(self, container: Any, saved: Any) -> None:
        has_changed = len(container) != len(saved) or not _are_identical(container, saved)
        if isinstance(container, dict):
            if has_changed or not _are_identical(container.values(), saved.values()):
                self._restore_dict(container, saved)
        elif has_changed:
            container.clear()
            if isinstance(container, set):
                container.update(saved)
            else:
                container.extend(saved)

    def _restore_dict(self, container: dict[Any, Any], saved: dict[Any, Any]) -> None:
        keys_to_check = len(container)
        if len(saved) > LARGE_CONTAINER:
            # A dict grows at its end, so a long cache costs no more than its new items.
            keys_to_check = max(len(container) - len(saved), 0)
        last_keys = islice(reversed(container), keys_to_check)
        changes = {key: (saved.get(key, _ABSENT), container[key]) for key in last_keys}

        loaded = self._loaded_keys(changes)
        for key, (old, new) in changes.items():
            if key in loaded:
                saved[key] = new
            elif old is _ABSENT:
                del container[key]
            elif new is not old:
                container[key] = old
        if len(container) != len(saved):  # A key was deleted.
            container.clear()
            container.update(saved)

    def _loaded_keys(self, changes: Mapping[Any, tuple[Any, Any]]) -> set[Any]:
        """Return the keys whose new value stays, from each key's old and new value."""
        if not self._keep_loaded:
            return set()
        filled = {key: new for key, (old, new) in changes.items() if old is None or old is _ABSENT}
        if not any(map(_is_loaded, filled.values())):
            return set()
        flags = {key for key, (old, _) in changes.items() if isinstance(old, bool)}
        return filled.keys() | flags


def _are_identical(items: Iterable[Any], others: Iterable[Any]) -> bool:
    return all(map(is_, items, others))


def _is_loaded(value: Any) -> bool:
    """Return whether this looks like an open file or a cache, and not like a count or a state."""
    if isinstance(value, np.ndarray | np.generic) or is_tensor(value):
        return bool(value.nbytes > SMALL_BYTES)
    return not isinstance(value, int | float | str | None)
