"""Padding a text to one of a few public lengths, so that texts of many lengths share chunks.

A text's own length decides its padded one, and a made-up text of that length decides whether the
model ignores the padding. So no text has a say in another's shape.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from flwr_mvu.per_example.isolation.generators import UNUSED_SEED
from flwr_mvu.per_example.summing import FAILURES
from flwr_mvu.per_example.torch.examples import Example, WeightedTarget
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime

_TOKENS = "input_ids"
_LABELS = "labels"
_REQUIRED_KEYS = {_TOKENS, "attention_mask"}
_ALLOWED_KEYS = _REQUIRED_KEYS | {"token_type_ids"}
_IGNORED_LABEL = -100
_MIN_STEP = 8
_TOLERANCE = 0.01
"""The share of its norm by which padding may move a gradient. Half precision rounds by so much."""


def public_length(length: int) -> int:
    """Round up to a multiple of 8, and beyond 64 to one of four lengths in each doubling."""
    next_power_of_two = 2 ** (length - 1).bit_length()
    step = max(_MIN_STEP, next_power_of_two // 8)
    return math.ceil(length / step) * step


class TextPadding:
    """Pads the examples that have Hugging Face's tokens and mask, for the model of `summer`."""

    def __init__(self, summer: OneAtATime) -> None:
        self._summer = summer
        config = getattr(summer.objective.model, "config", None)
        pad_token = getattr(config, "pad_token_id", None) or 0
        self._pad_values = {_TOKENS: pad_token, _LABELS: _IGNORED_LABEL}
        self._is_harmless: dict[Hashable, bool] = {}

    def __call__(self, example: Example) -> Example:
        """Return a padded text, or else the very example that was given."""
        try:
            length = _token_count(example)
            if not length or length == public_length(length):
                return example
            if example.form not in self._is_harmless:
                self._is_harmless[example.form] = self._keeps_gradient(example.filled_with(1))
            if self._is_harmless[example.form]:
                return self._padded(example, public_length(length))
        except FAILURES:
            pass  # If the example is at fault, it fails where that is counted.
        return example

    def _padded(self, text: Example, length: int) -> Example:
        def pad(key: str, values: Tensor) -> Tensor:
            missing = length - values.shape[-1]
            return F.pad(values, (0, missing), value=self._pad_values.get(key, 0))

        return _map_sequences(text, pad)

    def _keeps_gradient(self, filler: Example) -> bool:
        """Return whether a made-up text of the filler's form keeps its gradient when padded."""
        length = _token_count(filler)

        def with_varied_tokens(key: str, values: Tensor) -> Tensor:
            if key != _TOKENS:
                return values
            # The tokens 3 to 7, as the first few are often special.
            return values + 2 + torch.arange(length).to(values) % 5

        text = _map_sequences(filler, with_varied_tokens)
        try:
            unpadded = self._gradient(text)
            padded = self._gradient(self._padded(text, public_length(length)))
            return bool((unpadded - padded).norm() < _TOLERANCE * unpadded.norm())
        except FAILURES:
            return False

    def _gradient(self, text: Example) -> Tensor:
        """Return a text's flat gradient without dropout, whose masks would follow the length."""
        summer = self._summer
        with _not_training(summer.objective.model):
            gradients, _ = summer.isolation.call(
                summer.gradients_of, text, seed=UNUSED_SEED, may_log=False
            )
        return torch.cat([each.to_dense().flatten().float() for each in gradients.values()])


@contextmanager
def _not_training(model: nn.Module) -> Iterator[None]:
    """Clear each module's `training` flag within the block.

    To call `eval` could change weights, as LoRA's merge does. One text would cause that for all.
    """
    training_modules = [module for module in model.modules() if module.training]
    for module in training_modules:
        module.training = False
    try:
        yield
    finally:
        for module in training_modules:
            module.training = True


def _token_count(example: Example) -> int:
    """Return the number of tokens, or 0 for anything but one text with its mask."""
    _, input_form, _ = example.form
    if input_form[0] is not dict:
        return 0
    keys = dict(input_form[1:]).keys()
    if not _REQUIRED_KEYS <= keys <= _ALLOWED_KEYS:
        return 0
    shapes: set[Any] = {getattr(leaf, "shape", ()) for leaf in example.leaves[: len(keys)]}
    if len(shapes) != 1:
        return 0
    shape = shapes.pop()
    axes_of_one_text = 2 if example.collated else 1
    return shape[-1] if len(shape) == axes_of_one_text else 0


def _map_sequences(text: Example, change: Callable[[str, Tensor], Tensor]) -> Example:
    """Apply `change(key, values)` to each input, and to a target with a label for each token."""
    [(inputs, target)] = text.pairs(text.leaves)

    def changed_target(target: Any) -> Any:
        if isinstance(target, WeightedTarget):
            return target._replace(target=changed_target(target.target))
        is_sequence = isinstance(target, Tensor) and target.shape == inputs[_TOKENS].shape
        if is_sequence and not target.is_floating_point():
            return change(_LABELS, target)
        return target

    changed_inputs = {key: change(key, values) for key, values in inputs.items()}
    return Example.of((changed_inputs, changed_target(target)), collated=text.collated, copy=False)
