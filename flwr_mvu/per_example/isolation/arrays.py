"""Undoing what one example's computation writes into arrays, so that the next cannot see it."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from flwr_mvu.per_example.isolation.reachable import is_tensor

SMALL_BYTES = 2**15
"""An array of at most so many bytes is quick to write back after every example."""
_MAX_COPIED_BYTES = 2**28
"""The memory for copies of larger tensors. Any beyond it are not watched."""


class ArraySnapshot:
    """The values of the NumPy arrays and torch tensors among `objects`.

    Small ones and `state` are always written back. Other tensors are written back when torch has
    counted a change, and other arrays are read-only. With `small_only`, those are left alone.
    """

    def __init__(self, objects: list[Any], *, small_only: bool, state: Iterable[Any] = ()) -> None:
        self._small_arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._locked_arrays: list[np.ndarray] = []
        for array in filter(_is_writable_array, objects):
            if array.nbytes <= SMALL_BYTES:
                self._small_arrays.append((array, array.copy()))
            elif not small_only:
                array.flags.writeable = False
                self._locked_arrays.append(array)

        self._always_restored: list[_SavedTensor] = []
        self._restored_on_change: list[_SavedTensor] = []
        state_ids = set(map(id, state))
        bytes_left = 0 if small_only else _MAX_COPIED_BYTES
        for tensor in sorted(filter(_is_writable_tensor, objects), key=lambda each: each.nbytes):
            if tensor.nbytes <= SMALL_BYTES or id(tensor) in state_ids:
                self._always_restored.append(_SavedTensor(tensor))
            elif tensor.nbytes <= bytes_left:
                bytes_left -= tensor.nbytes
                self._restored_on_change.append(_SavedTensor(tensor))

        tensors = filter(is_tensor, objects)
        leaves = [tensor for tensor in tensors if tensor.requires_grad and tensor.is_leaf]
        self._saved_gradients = [(leaf, leaf.grad) for leaf in leaves]
        self._clear_gradients()

    def restore(self) -> None:
        """Write the saved values back."""
        self._clear_gradients()
        for array, values in self._small_arrays:
            array[...] = values
        for saved in self._always_restored:
            saved.write_back()
        for saved in self._restored_on_change:
            saved.write_back_if_changed()

    def close(self) -> None:
        """Give back the app's own gradients, and make its arrays writable again."""
        for tensor, gradient in self._saved_gradients:
            tensor.grad = gradient
        # A view can be made writable only after the array that it shows.
        for array in sorted(self._locked_arrays, key=lambda each: each.base is not None):
            with suppress(ValueError):
                array.flags.writeable = True

    def _clear_gradients(self) -> None:
        """Clear each `grad`, as `backward` would add to what the last example has left."""
        for tensor, _ in self._saved_gradients:
            tensor.grad = None


class _SavedTensor:
    """A tensor, with its memory and a copy of its values."""

    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor
        self._memory = tensor.data
        self._values = tensor.data.clone()
        self._version = tensor._version

    def write_back(self) -> None:
        """Give the tensor its memory and its values again."""
        tensor = self._tensor
        self._memory.copy_(self._values)
        if tensor.data_ptr() != self._memory.data_ptr():  # The app has set `tensor.data`.
            tensor.data = self._memory
        if tensor.grad_fn is not None and not tensor._is_view():  # Drop an example's graph.
            tensor.detach_()

    def write_back_if_changed(self) -> None:
        """Do that only if torch has counted a change, or the memory is another."""
        tensor = self._tensor
        if tensor._version != self._version or tensor.data_ptr() != self._memory.data_ptr():
            self.write_back()
            self._version = tensor._version


def _is_writable_array(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.flags.writeable


def _is_writable_tensor(item: Any) -> bool:
    if not is_tensor(item) or str(item.layout) != "torch.strided" or item.is_meta:
        return False
    if type(item).__name__.startswith("Uninitialized"):  # A lazy layer's.
        return False
    is_expanded = item.numel() > 1 and 0 in item.stride()
    return not (is_expanded or item.is_inference())
