"""Undoing what one example's computation writes into arrays, so that the next cannot see it."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from flwr_mvu.per_example.isolation.reachable import is_tensor

SMALL_BYTES = 2**15
_COPIED_BYTES = 2**28


class Arrays:
    """The NumPy arrays and torch tensors among `objects`.

    Small ones and `state` are always written back. Other tensors are written back when torch has
    counted a change, and other arrays are read-only. With `small_only`, those are left alone.
    """

    def __init__(self, objects: list[Any], small_only: bool, state: Iterable[Any] = ()) -> None:
        arrays = [each for each in objects if isinstance(each, np.ndarray) and each.flags.writeable]
        self._arrays = [(each, each.copy()) for each in arrays if each.nbytes <= SMALL_BYTES]
        self._locked = [each for each in arrays if each.nbytes > SMALL_BYTES and not small_only]
        for array in self._locked:
            array.flags.writeable = False
        self._always: list[tuple[Any, Any, Any]] = []
        self._on_change: list[tuple[Any, Any, Any]] = []
        always, room = set(map(id, state)), 0 if small_only else _COPIED_BYTES
        for tensor in sorted(filter(_is_writable_tensor, objects), key=lambda each: each.nbytes):
            if tensor.nbytes <= SMALL_BYTES or id(tensor) in always:
                self._always.append((tensor, tensor.data, tensor.data.clone()))
            elif (room := room - tensor.nbytes) >= 0:
                self._on_change.append((tensor, tensor.data, tensor.data.clone()))
        self._versions = [tensor._version for tensor, _, _ in self._on_change]
        leaves = [
            each for each in filter(is_tensor, objects) if each.requires_grad and each.is_leaf
        ]
        self._gradients = [(each, each.grad) for each in leaves]
        self._forget_gradients()

    def restore(self) -> None:
        """Write the arrays back."""
        self._forget_gradients()
        for array, saved in self._arrays:
            array[...] = saved
        for watched in self._always:
            _write_back(*watched)
        for index, (tensor, data, saved) in enumerate(self._on_change):
            if tensor._version != self._versions[index] or tensor.data_ptr() != data.data_ptr():
                _write_back(tensor, data, saved)
                self._versions[index] = tensor._version

    def close(self) -> None:
        """Give back the gradients, and make arrays writable again, each before the views of it."""
        for tensor, gradient in self._gradients:
            tensor.grad = gradient
        for array in sorted(self._locked, key=lambda each: each.base is not None):
            with suppress(ValueError):
                array.flags.writeable = True

    def _forget_gradients(self) -> None:
        """`backward` adds to what the last example has left."""
        for tensor, _ in self._gradients:
            tensor.grad = None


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
