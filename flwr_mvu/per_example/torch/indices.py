"""Checking an operator's indices before its kernel runs.

On a CPU, a label or a token out of range raises an error, which costs that example alone. On a GPU
it fails an assertion in the kernel, after which no example can use the device.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flwr_mvu.per_example.torch.dispatch import DispatchMode, operator_name

_LOOKUPS = {"embedding", "embedding_renorm", "_embedding_bag", "_embedding_bag_forward_only"}
_ALONG_AN_AXIS = {
    "gather",
    "index_add",
    "index_copy",
    "index_reduce",
    "index_select",
    "scatter",
    "scatter_add",
    "scatter_reduce",
}


class _ValidRange(NamedTuple):
    """An operator's argument, with the lowest and the highest value that its kernel takes."""

    values: Tensor
    low: float
    high: float


def needs_checks(device: torch.device) -> bool:
    """Return whether a bad index would cost more than one example on this device."""
    return device.type != "cpu"


def index_check(device: torch.device) -> AbstractContextManager[Any]:
    """Apply `check_indices` to every operator within the block, if the device needs that."""
    return _IndexCheck() if needs_checks(device) else nullcontext()


def check_indices(name: str, args: Sequence[Any]) -> None:
    """Raise IndexError if the ATen operator of this name would fail its kernel's assertion."""
    for values, low, high in _valid_ranges(name, args):
        is_valid = (values >= low) & (values <= high)
        if not bool(is_valid.all()):
            raise IndexError(f"{name} has a value outside {low} to {high}.")


def _valid_ranges(name: str, args: Sequence[Any]) -> Iterator[_ValidRange]:
    if name in ("nll_loss_forward", "nll_loss2d_forward"):
        scores, labels, _, _, ignored_label = args[:5]
        classes = scores.shape[min(1, scores.ndim - 1)]
        yield _below(classes, labels.masked_fill(labels == ignored_label, 0))
    elif name == "multi_margin_loss":
        scores, labels = args[:2]
        yield _below(scores.shape[-1], labels)
    elif name == "multilabel_margin_loss_forward":
        scores, labels = args[:2]
        yield _ValidRange(labels, low=-1, high=scores.shape[-1] - 1)  # -1 ends a list of labels.
    elif name in ("take", "put"):
        source, index = args[:2]
        yield _from_either_end(source.numel(), index)
    elif name == "index_fill" and args[0].ndim:
        source, axis, index = args[:3]
        yield _from_either_end(source.shape[axis], index)
    elif name in _LOOKUPS:
        table, tokens = args[:2]
        yield _below(len(table), tokens)
    elif name in _ALONG_AN_AXIS and args[0].ndim:
        source, axis, index = args[:3]
        yield _below(source.shape[axis], index)
    elif name in ("index", "index_put"):
        source, indices = args[:2]
        yield from _subscript_ranges(source, indices)
    elif name == "binary_cross_entropy":
        probabilities, targets = args[:2]
        yield _ValidRange(probabilities, low=0, high=1)
        yield _ValidRange(targets, low=0, high=1)


def _subscript_ranges(source: Tensor, indices: Sequence[Tensor | None]) -> Iterator[_ValidRange]:
    """Yield the ranges for `source[indices]`. None takes a whole axis, and a mask several."""
    axis = 0
    for index in indices:
        if index is None:
            axis += 1
        elif index.dtype in (torch.bool, torch.uint8):
            axis += index.ndim
        else:
            yield _from_either_end(source.shape[axis], index)
            axis += 1


def _below(size: int, index: Tensor) -> _ValidRange:
    return _ValidRange(index, low=0, high=size - 1)


def _from_either_end(size: int, index: Tensor) -> _ValidRange:
    return _ValidRange(index, low=-size, high=size - 1)


class _IndexCheck(DispatchMode):
    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        check_indices(operator_name(operator), args)
        return operator(*args, **(kwargs or {}))
