"""An example as the values in it and the form around them, so that like examples can be stacked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.per_example.torch.graphs import as_graph_batch, is_graph

_NUMBERS = (float, int, bool)
_LEAF = "leaf"


@dataclass(frozen=True)
class Flag:
    """A switch among the model's arguments. It is part of the form, and is passed as it is."""

    value: bool


class Weighted(NamedTuple):
    """Takes a target's place, to carry the example's weight to the objective."""

    target: Any
    weight: Any


class SameAsInput(NamedTuple):
    """Takes the place of the target of a row that has none, as an autoencoder's."""


class Example(NamedTuple):
    """One (input, target), or several of one person."""

    leaves: list[Any]
    form: tuple[Any, ...]
    """The nesting, and each leaf's shape and dtype. It is hashable."""
    collated: bool
    """The leaves are those of a batch of one already."""

    @classmethod
    def of(cls, pair: Sequence[Any], collated: bool, copy: bool) -> "Example":
        """With `copy`, the example shares no memory with `pair`, whose source may reuse it."""
        leaves: list[Any] = []
        form = tuple, _flatten(pair[0], leaves, collated), _flatten(pair[1], leaves, collated)
        if copy:
            leaves = [leaf.clone() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        return cls(leaves, form, collated)

    @classmethod
    def joined(cls, rows: Sequence["Example"]) -> "Example":
        """Return one person's rows as one example."""
        if len(rows) == 1:
            return rows[0]
        leaves = [leaf for row in rows for leaf in row.leaves]
        return cls(leaves, (list, *(row.form for row in rows)), rows[0].collated)

    def filled_with(self, value: int) -> "Example":
        """Return an example of the same form that holds nothing of this one."""
        return self._replace(leaves=[_filled(leaf, value) for leaf in self.leaves])

    def pairs(self, leaves: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Return each (input, target), with other leaves in their places."""
        rebuilt = _rebuild(self.form, iter(leaves))
        return rebuilt if self.form[0] is list else [rebuilt]

    def batch_of_one(self, like: Tensor) -> tuple[Any, Any]:
        """Return a copy of (input, target) as the model takes it."""
        return self.pairs([column[0] for column in stack([self], like)])[0]


def stack(examples: Sequence[Example], like: Tensor) -> list[Any]:
    """Return, for each leaf, copies of the examples' batches of one, on `like`'s device."""
    columns = []
    for column in zip(*(example.leaves for example in examples), strict=True):
        if isinstance(first := column[0], Tensor):
            # Left to itself, torch picks the strides, and so the kernels, by those of all examples.
            is_plain = type(first) is Tensor and first.layout == torch.strided
            out = first.new_empty(len(column), *first.shape) if is_plain else None
            stacked = torch.stack(column, out=out)
        elif type(column[0]) in _NUMBERS:
            stacked = torch.from_numpy(np.array(column, type(column[0])))
        elif is_graph(first):
            columns.append([graph.clone().to(like.device) for graph in column])
            continue
        else:
            columns.append([leaf if examples[0].collated else [leaf] for leaf in column])
            continue
        columns.append(as_batches(stacked, like, examples[0].collated))
    return columns


def as_batches(stacked: Tensor, like: Tensor, collated: bool = False) -> Any:
    """Return the examples along the first axis as batches of one, on `like`'s device."""
    if stacked.dtype == torch.float64 and (like.dtype == torch.float32 or like.is_mps):
        stacked = stacked.float()  # NumPy's default, which the model would refuse.
    return (stacked if collated else stacked.unsqueeze(1)).to(like.device)


def _filled(leaf: Any, value: int) -> Any:
    if type(leaf) in _NUMBERS:
        return type(leaf)(value)
    if type(leaf) is Tensor and leaf.layout == torch.strided:
        return torch.full(leaf.shape, value, dtype=leaf.dtype, device=leaf.device)
    raise TypeError("Only numbers and plain tensors can be made up.")


def _flatten(value: Any, leaves: list[Any], collated: bool) -> tuple[Any, ...]:
    if type(value) is Tensor and not value.ndim and value.dtype is torch.int64:
        value = value.item()  # A label, which is quicker to copy and to stack as a number.
    if type(value) in _NUMBERS:
        leaves.append(value)
        return _LEAF, type(value)
    if isinstance(value, Tensor):
        tensor = value.detach() if value.requires_grad else value
        if type(tensor).__module__.startswith("torchvision."):  # Its transforms tag their outputs.
            tensor = tensor.as_subclass(Tensor)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        tensor = torch.from_numpy(np.array(value))
    elif isinstance(value, list) and _holds_numbers(value):
        tensor = torch.tensor(value)
    elif isinstance(value, tuple | list):
        return type(value), *[_flatten(part, leaves, collated) for part in value]
    elif isinstance(value, Mapping):
        return dict, *[(key, _flatten(part, leaves, collated)) for key, part in value.items()]
    elif value is None or type(value) is Flag:
        return None, value and value.value
    elif is_graph(value):
        leaves.append(as_graph_batch(value))
        return _LEAF, object
    elif collated or isinstance(value, str | bytes):
        leaves.append(value)
        return _LEAF, object
    else:
        raise TypeError(
            f"An example holds a {type(value).__name__}. Turn it into a tensor, in the data "
            "set's transform or in `prepare`."
        )
    leaves.append(tensor)
    return _LEAF, tensor.shape, tensor.dtype, tensor.layout, tensor.device, type(tensor)


def _holds_numbers(value: Any) -> bool:
    while isinstance(value, list) and value:
        value = value[0]
    return type(value) in _NUMBERS


def _rebuild(form: tuple[Any, ...], leaves: Iterator[Any]) -> Any:
    kind, *parts = form
    if kind is None or kind is _LEAF:
        return next(leaves) if kind else parts[0]
    if kind is dict:
        return {key: _rebuild(part, leaves) for key, part in parts}
    values = [_rebuild(part, leaves) for part in parts]
    return kind(*values) if hasattr(kind, "_fields") else kind(values)
