"""An example as its values, or *leaves*, and the *form* around them, as a pytree has them.

Examples of one form can be stacked into a chunk. A form is a nested tuple, and each of its nodes
starts with its kind:

================================  ==========================================================
`(tuple, *forms)`                 a tuple, and likewise a list or a named tuple
`(dict, *pairs)`                  a mapping, with a (key, form) for each item
`(None, value)`                   a constant: None, or a `Flag`'s value
`("leaf", *facts)`                a value, with its type, or a tensor's shape, dtype and so on
================================  ==========================================================
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.per_example.torch.graphs import as_graph_batch, is_graph

Form = tuple[Any, ...]
_NUMBERS = (float, int, bool)
_LEAF = "leaf"


@dataclass(frozen=True)
class Flag:
    """A switch among the model's arguments. It is part of the form, and is passed as it is."""

    value: bool


class WeightedTarget(NamedTuple):
    """Takes a target's place, to carry the example's weight to the objective."""

    target: Any
    weight: Any


class SameAsInput(NamedTuple):
    """Takes the place of the target of a row that has none, as an autoencoder's."""


class Example(NamedTuple):
    """One (input, target), or a list of them for one person."""

    leaves: list[Any]
    form: Form
    collated: bool
    """Whether the leaves are those of a batch of one already."""

    @classmethod
    def of(cls, pair: Sequence[Any], *, collated: bool, copy: bool) -> "Example":
        """Take an (input, target) apart.

        With `copy`, the example shares no memory with `pair`, whose source may reuse it.
        """
        leaves: list[Any] = []
        input_form = _flatten(pair[0], leaves, collated)
        target_form = _flatten(pair[1], leaves, collated)
        if copy:
            leaves = [leaf.clone() if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        return cls(leaves, (tuple, input_form, target_form), collated)

    @classmethod
    def joined(cls, rows: Sequence["Example"]) -> "Example":
        """Return one person's rows as one example. A single row is returned as it is."""
        if len(rows) == 1:
            return rows[0]
        leaves = [leaf for row in rows for leaf in row.leaves]
        forms = [row.form for row in rows]
        return cls(leaves, (list, *forms), rows[0].collated)

    def filled_with(self, value: int) -> "Example":
        """Return an example of the same form that holds nothing of this one."""
        return self._replace(leaves=[_filled(leaf, value) for leaf in self.leaves])

    def pairs(self, leaves: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Return each (input, target), with these leaves in place of the example's own."""
        rebuilt = _unflatten(self.form, iter(leaves))
        return rebuilt if self.form[0] is list else [rebuilt]

    def batch_of_one(self, like: Tensor) -> tuple[Any, Any]:
        """Return a copy of (input, target) as the model takes it, on `like`'s device."""
        leaves = [stacked[0] for stacked in stack([self], like)]
        return self.pairs(leaves)[0]


def stack(examples: Sequence[Example], like: Tensor) -> list[Any]:
    """Return, for each leaf, copies of the examples' batches of one, on `like`'s device."""
    collated = examples[0].collated
    columns = zip(*(example.leaves for example in examples), strict=True)
    return [_stack_leaves(column, like, collated) for column in columns]


def _stack_leaves(leaves: tuple[Any, ...], like: Tensor, collated: bool) -> Any:
    first = leaves[0]
    if isinstance(first, Tensor):
        # Left to itself, torch picks the strides, and so the kernels, by those of all examples.
        out = first.new_empty(len(leaves), *first.shape) if _is_plain_tensor(first) else None
        return as_batches(torch.stack(leaves, out=out), like, collated)
    if type(first) in _NUMBERS:
        return as_batches(torch.from_numpy(np.array(leaves, type(first))), like, collated)
    if is_graph(first):
        return [graph.clone().to(like.device) for graph in leaves]
    return [leaf if collated else [leaf] for leaf in leaves]


def as_batches(stacked: Tensor, like: Tensor, collated: bool = False) -> Any:
    """Return the examples along the first axis as batches of one, on `like`'s device."""
    if stacked.dtype == torch.float64 and (like.dtype == torch.float32 or like.is_mps):
        stacked = stacked.float()  # NumPy's default is float64, which the model would refuse.
    if not collated:
        stacked = stacked.unsqueeze(1)
    return stacked.to(like.device)


def _is_plain_tensor(value: Any) -> bool:
    return type(value) is Tensor and value.layout == torch.strided


def _filled(leaf: Any, value: int) -> Any:
    if type(leaf) in _NUMBERS:
        return type(leaf)(value)
    if _is_plain_tensor(leaf):
        return torch.full(leaf.shape, value, dtype=leaf.dtype, device=leaf.device)
    raise TypeError("Only numbers and plain tensors can be made up.")


def _flatten(value: Any, leaves: list[Any], collated: bool) -> Form:
    """Append the leaves of `value` to `leaves`, and return its form."""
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
    else:
        return _flatten_other(value, leaves, collated)
    leaves.append(tensor)
    return _LEAF, tensor.shape, tensor.dtype, tensor.layout, tensor.device, type(tensor)


def _flatten_other(value: Any, leaves: list[Any], collated: bool) -> Form:
    """Do as `_flatten` for a constant, or for a leaf that cannot run in lanes."""
    if value is None:
        return None, None
    if type(value) is Flag:
        return None, value.value
    if is_graph(value):
        leaves.append(as_graph_batch(value))
    elif collated or isinstance(value, str | bytes):
        leaves.append(value)
    else:
        raise TypeError(
            f"An example holds a {type(value).__name__}. Turn it into a tensor, in the data "
            "set's transform or in `prepare`."
        )
    return _LEAF, object


def _holds_numbers(value: Any) -> bool:
    while isinstance(value, list) and value:
        value = value[0]
    return type(value) in _NUMBERS


def _unflatten(form: Form, leaves: Iterator[Any]) -> Any:
    kind, *parts = form
    if kind is _LEAF:
        return next(leaves)
    if kind is None:
        return parts[0]
    if kind is dict:
        return {key: _unflatten(part, leaves) for key, part in parts}
    values = [_unflatten(part, leaves) for part in parts]
    is_named_tuple = hasattr(kind, "_fields")
    return kind(*values) if is_named_tuple else kind(values)
