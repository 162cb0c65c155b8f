"""Undoing what one example's computation changes, so that the next cannot see it."""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice
from operator import is_
from typing import Any

import numpy as np

from flwr_mvu.gradients import Unsuitable
from flwr_mvu.gradients.reachable import LARGE_CONTAINER, Variable, is_tensor

_SMALL_BYTES = 2**15
_COPIED_BYTES = 2**28
_ABSENT = object()
_logs: dict[bool, list[tuple[list[Any], int]]] = {}
"""The lists that examples last appended to, with their lengths before. See `Containers.close`."""


class Containers:
    """The dicts, lists, sets and variables among `objects`, which include objects' attributes.

    With `keep_loaded`, an empty place may be filled for good with something that is neither a
    number, text nor a small array. That is how data sets open files and fill caches.
    """

    def __init__(self, objects: list[Any], keep_loaded: bool) -> None:
        self._keep_loaded = keep_loaded
        kinds = (dict, list, set, deque)
        self._containers: list[Any] = [each for each in objects if isinstance(each, kinds)]
        self._variables = [each for each in objects if isinstance(each, Variable)]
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
        for index, variable in enumerate(self._variables):
            if (value := variable.get()) is not self._values[index]:
                if self._stays(self._values[index], value):
                    self._values[index] = value
                else:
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
        if isinstance(container, dict):
            self._restore_dict(container, saved)
        elif len(container) != len(saved) or not all(map(is_, container, saved)):
            container.clear()
            (container.update if isinstance(container, set) else container.extend)(saved)

    def _restore_dict(self, container: dict[Any, Any], saved: dict[Any, Any]) -> None:
        # A dict grows at its end, so a long cache costs no more than its new items.
        count = len(container) - len(saved) if len(saved) > LARGE_CONTAINER else len(container)
        for key in list(islice(reversed(container), max(count, 0))):
            before, value = saved.get(key, _ABSENT), container[key]
            if value is before:
                continue
            if self._stays(before, value):
                saved[key] = value
            elif before is _ABSENT:
                del container[key]
            else:
                container[key] = before
        if len(container) != len(saved):
            container.clear()
            container.update(saved)

    def _stays(self, before: object, value: Any) -> bool:
        if not self._keep_loaded or not (before is None or before is _ABSENT):
            return False
        if isinstance(value, np.ndarray | np.generic) or is_tensor(value):
            return bool(value.nbytes > _SMALL_BYTES)
        return not isinstance(value, int | float | str)


class Arrays:
    """The NumPy arrays and torch tensors among `objects`.

    Small ones and `trained` are always written back. Other tensors are written back when torch
    has counted a change, and other arrays are read-only. With `small_only`, those are left alone.
    """

    def __init__(self, objects: list[Any], small_only: bool, trained: Iterable[Any] = ()) -> None:
        arrays = [each for each in objects if isinstance(each, np.ndarray) and each.flags.writeable]
        self._arrays = [(each, each.copy()) for each in arrays if each.nbytes <= _SMALL_BYTES]
        self._locked = [each for each in arrays if each.nbytes > _SMALL_BYTES and not small_only]
        for array in self._locked:
            array.flags.writeable = False
        self._always: list[tuple[Any, Any, Any]] = []
        self._on_change: list[tuple[Any, Any, Any]] = []
        always, room = set(map(id, trained)), _COPIED_BYTES
        for tensor in sorted(filter(_is_writable_tensor, objects), key=lambda each: each.nbytes):
            data = tensor.data
            if tensor.nbytes <= _SMALL_BYTES or id(tensor) in always:
                self._always.append((tensor, data, data.clone()))
            elif not small_only:
                room -= tensor.nbytes
                self._on_change.append((tensor, data, data.clone() if room >= 0 else None))
        self._versions = [tensor._version for tensor, _, _ in self._on_change]

    def restore(self) -> None:
        """Write the arrays back, or refuse if one that was too large to copy has changed."""
        for array, saved in self._arrays:
            array[...] = saved
        for watched in self._always:
            _write_back(*watched)
        for index, (tensor, data, saved) in enumerate(self._on_change):
            if tensor._version != self._versions[index] or tensor.data_ptr() != data.data_ptr():
                if saved is None:
                    raise Unsuitable(
                        "The model changes a large frozen tensor as it runs, which would pass one "
                        "example on to the next. Turn that off: Embedding's max_norm is one cause."
                    )
                _write_back(tensor, data, saved)
                self._versions[index] = tensor._version

    def close(self) -> None:
        """Make the read-only arrays writable again, each before the views of it."""
        for array in sorted(self._locked, key=lambda each: each.base is not None):
            with suppress(ValueError):
                array.flags.writeable = True


def _is_writable_tensor(item: Any) -> bool:
    if not is_tensor(item) or str(item.layout) != "torch.strided" or item.is_meta:
        return False
    is_lazy = type(item).__name__.startswith("Uninitialized")
    return not (is_lazy or item.is_inference() or (item.numel() > 1 and 0 in item.stride()))


def _write_back(tensor: Any, data: Any, saved: Any) -> None:
    data.copy_(saved)
    if tensor.data_ptr() != data.data_ptr():  # `tensor.data = ...` has replaced its memory.
        tensor.data = data
    if tensor.grad_fn is not None and not tensor._is_view():  # Drop an example's graph.
        tensor.detach_()
