"""Padding a text to one of a few public lengths, so that texts of many lengths share chunks.

A text's own length decides its padded one, and a made-up text of that length decides whether the
model ignores the padding. So no text has a say in another's shape.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.torch.examples import Example, Weighted
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime

_TOKENS, _MASK, _LABELS = "input_ids", "attention_mask", "labels"
_KEYS = {_TOKENS, _MASK, "token_type_ids"}
_IGNORED_LABEL = -100
_TOLERANCE = 0.01
"""Of a gradient's norm. Half precision rounds by about so much."""


def public_length(length: int) -> int:
    """Round up to a multiple of 8, and beyond 64 to one of four lengths in each doubling."""
    step = max(8, 2 ** ((length - 1).bit_length() - 3))
    return -(-length // step) * step


class Padding:
    """Pads the examples that have Hugging Face's tokens and mask, and passes on all others."""

    def __init__(self, alone: OneAtATime) -> None:
        self._alone = alone
        config = getattr(alone.objective.model, "config", None)
        self._fill = {_TOKENS: getattr(config, "pad_token_id", 0) or 0, _LABELS: _IGNORED_LABEL}
        self._is_harmless: dict[Hashable, bool] = {}

    def __call__(self, example: Example) -> Example:
        with suppress(*FAILURES):
            length = _length(example)
            if not length or length == public_length(length):
                return example
            if example.form not in self._is_harmless:
                self._is_harmless[example.form] = self._changes_no_gradient(example.filled_with(1))
            if self._is_harmless[example.form]:
                return self._padded(example, public_length(length))
        return example

    def _padded(self, text: Example, length: int) -> Example:
        def pad(key: str, values: Tensor) -> Tensor:
            return F.pad(values, (0, length - values.shape[-1]), value=self._fill.get(key, 0))

        return _along_tokens(text, pad)

    def _changes_no_gradient(self, filler: Example) -> bool:
        length = _length(filler)

        def varied(key: str, values: Tensor) -> Tensor:
            return values + 2 + torch.arange(length).to(values) % 5 if key == _TOKENS else values

        text = _along_tokens(filler, varied)
        with suppress(*FAILURES):
            plain = self._gradient(text)
            padded = self._gradient(self._padded(text, public_length(length)))
            return bool((plain - padded).norm() < _TOLERANCE * plain.norm())
        return False

    def _gradient(self, text: Example) -> Tensor:
        """Return it without dropout, whose masks would follow the length."""
        alone = self._alone
        with _not_training(alone.objective.model):
            gradients, _ = alone.isolation.call(alone.run, text, seed=UNUSED_SEED, may_log=False)
        return torch.cat([each.to_dense().flatten().float() for each in gradients.values()])


@contextmanager
def _not_training(model: nn.Module) -> Iterator[None]:
    """Clear the flags alone. `eval` may change weights, and one text would cause that for all."""
    training = [module for module in model.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _length(example: Example) -> int:
    """Return the number of tokens, or 0 for anything but one text with its mask."""
    _, (kind, *parts), _ = example.form
    if kind is not dict or not {_TOKENS, _MASK} <= dict(parts).keys() <= _KEYS:
        return 0
    shapes: set[Any] = {getattr(leaf, "shape", ()) for leaf in example.leaves[: len(parts)]}
    shape = shapes.pop()
    return shape[-1] if not shapes and len(shape) == 1 + example.collated else 0


def _along_tokens(text: Example, change: Callable[[str, Tensor], Tensor]) -> Example:
    """Change each input, and the target if it has a label for each token."""
    [(inputs, target)] = text.pairs(text.leaves)

    def changed(target: Any) -> Any:
        if isinstance(target, Weighted):
            return target._replace(target=changed(target.target))
        is_alike = isinstance(target, Tensor) and target.shape == inputs[_TOKENS].shape
        return change(_LABELS, target) if is_alike and not target.is_floating_point() else target

    new_inputs = {key: change(key, values) for key, values in inputs.items()}
    return Example.of((new_inputs, changed(target)), text.collated, copy=False)
