"""Checking an operator's indices before its kernel runs.

On a CPU, a label or a token out of range raises an error, which costs that example alone. On a GPU
it fails an assertion in the kernel, after which no example can use the device.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from flwr_mvu.per_example.torch.dispatch import DispatchMode, name_of

_LOOKUPS = {"embedding", "embedding_renorm", "_embedding_bag", "_embedding_bag_forward_only"}
_ALONG_AN_AXIS = {
    *("gather", "scatter", "scatter_add", "scatter_reduce"),
    *("index_add", "index_copy", "index_reduce", "index_select"),
}
_Range = tuple[Tensor, float, float]
"""Values, with the least and the most that the kernel takes."""


def check_indices(name: str, args: Sequence[Any]) -> None:
    """Raise IndexError if the ATen operator of this name would fail its kernel's assertion."""
    for values, least, most in _ranges(name, args):
        if not bool(((values >= least) & (values <= most)).all()):
            raise IndexError(f"{name} has a value outside {least} to {most}.")


def _ranges(name: str, args: Sequence[Any]) -> Iterator[_Range]:
    if name in ("nll_loss_forward", "nll_loss2d_forward"):
        scores, labels, _, _, ignored = args[:5]
        classes = scores.shape[min(1, scores.ndim - 1)]
        yield labels.masked_fill(labels == ignored, 0), 0, classes - 1
    elif name in ("multi_margin_loss", "multilabel_margin_loss_forward"):
        yield args[1], 0 if name == "multi_margin_loss" else -1, args[0].shape[-1] - 1
    elif name in ("take", "put"):
        yield args[1], -args[0].numel(), args[0].numel() - 1
    elif name == "index_fill" and args[0].ndim:
        yield args[2], -args[0].shape[args[1]], args[0].shape[args[1]] - 1
    elif name in _LOOKUPS:
        yield args[1], 0, len(args[0]) - 1
    elif name in _ALONG_AN_AXIS and args[0].ndim:
        yield args[2], 0, args[0].shape[args[1]] - 1
    elif name in ("index", "index_put"):
        axis = 0
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -args[0].shape[axis], args[0].shape[axis] - 1
            axis += index.ndim if is_mask else 1
    elif name == "binary_cross_entropy":
        yield args[0], 0, 1
        yield args[1], 0, 1


def needs_checks(device: torch.device) -> bool:
    return device.type != "cpu"


def index_check(device: torch.device) -> AbstractContextManager[Any]:
    """Apply `check_indices` to every operator within the block, if the device needs that."""
    return _IndexCheck() if needs_checks(device) else nullcontext()


class _IndexCheck(DispatchMode):
    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        check_indices(name_of(operator), args)
        return operator(*args, **(kwargs or {}))
