"""The loss of one example: the app's, a Hugging Face model's own, or a LightningModule's."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from flwr_mvu.per_example.torch.examples import SameAsInput, WeightedTarget

Loss = Callable[[Any, Any], Tensor]
"""From a model's outputs and the target of a batch of one, to its loss."""
NO_TARGET_GUIDE = "For a model without a target, see 'No target' in docs/guide.md."
LIGHTNING_MODULES = ("lightning.", "pytorch_lightning.")
_WHOLE_CLIP_NORM = torch.ones(())
_LOSSES_WITH_CLASS_WEIGHTS = {
    function: inspect.signature(function)
    for function in (F.cross_entropy, F.nll_loss, F.binary_cross_entropy_with_logits)
}


def call_model(model: nn.Module, inputs: Any, **keywords: Any) -> Any:
    """Return the model's outputs. A dict holds its keywords, and a tuple or list its arguments."""
    if isinstance(inputs, dict):
        return model(**(inputs | keywords))
    if type(inputs) in (tuple, list):
        return model(*inputs, **keywords)
    return model(inputs, **keywords)


def has_training_step(model: nn.Module) -> bool:
    """Return whether the model defines its loss as a LightningModule does."""
    step = getattr(type(model), "training_step", None)
    return step is not None and not str(step.__module__).startswith(LIGHTNING_MODULES)


def call_with_target(model: nn.Module, inputs: Any, target: Any) -> Any:
    """Return the outputs of a model that computes its own loss."""
    if has_training_step(model):
        step: Any = model.training_step
        batch = inputs if target is None else (inputs, target)
        takes_batch_index = len(inspect.signature(step).parameters) > 1
        return step(batch, 0) if takes_batch_index else step(batch)
    if target is None:
        return call_model(model, inputs)
    return call_model(model, inputs, labels=target)


def target_for(inputs: Any, target: Any, outputs: Any) -> Any:
    """Return what the outputs are compared with: the target, or the input if a row has none."""
    if not isinstance(target, SameAsInput):
        return target
    if isinstance(outputs, Tensor) and outputs.shape != inputs.shape:  # A loss would broadcast.
        raise ValueError(
            "A row has no target, and the model's output has another shape than its input. Pass "
            f"prepare=, a function from a row to a pair (input, target). {NO_TARGET_GUIDE}"
        )
    return inputs


def apply_loss(loss: Loss, outputs: Any, target: Any) -> Tensor:
    """Return `loss(outputs, target)`. torch's own losses get a Hugging Face model's logits."""
    function = loss.func if isinstance(loss, partial) else loss
    module = getattr(function, "__module__", "")
    if hasattr(outputs, "logits") and str(module).startswith("torch."):
        outputs = outputs.logits
    return loss(outputs, target)


def own_loss(outputs: Any) -> Tensor:
    """Return the loss among the outputs of `call_with_target`."""
    if isinstance(outputs, Mapping):
        loss = outputs.get("loss")
    elif hasattr(outputs, "loss"):
        loss = outputs.loss
    elif isinstance(outputs, tuple):
        loss = outputs[0]
    else:
        loss = outputs
    if not (isinstance(loss, Tensor) and loss.numel() == 1):
        raise ValueError(
            f'The model returned no loss. Give each row "labels", or pass a loss. {NO_TARGET_GUIDE}'
        )
    return loss


@dataclass(frozen=True)
class Objective:
    """A model with its loss."""

    model: nn.Module
    loss: Loss | None
    """None takes the model's own."""

    def __call__(self, inputs: Any, target: Any) -> tuple[Tensor, Tensor]:
        """Return the loss of a batch of one, and the share of the clip norm that it may use.

        The share lies in 0 to 1. A weight scales both, so that clipping does not cancel it.
        """
        if isinstance(target, WeightedTarget):
            loss, clip_share = self(inputs, target.target)
            weight = target.weight.sum()
            return loss * weight, clip_share * weight

        if self.loss is not None:
            outputs = call_model(self.model, inputs)
            target = target_for(inputs, target, outputs)
            with _ClassWeights() as class_weights:
                loss = apply_loss(self.loss, outputs, target).sum()
        elif has_training_step(self.model):
            with _ClassWeights() as class_weights:
                loss = own_loss(call_with_target(self.model, inputs, target)).sum()
        else:
            return own_loss(call_with_target(self.model, inputs, target)).sum(), _WHOLE_CLIP_NORM

        if class_weights.clip_share is None:
            return loss, _WHOLE_CLIP_NORM
        return loss, class_weights.clip_share.detach().nan_to_num(0.0).clamp(0, 1)

    def mean(self, pairs: Sequence[tuple[Any, Any]]) -> tuple[Tensor, Tensor]:
        """Return the mean loss and the mean share over one person's rows."""
        if len(pairs) == 1:
            return self(*pairs[0])
        results = [self(inputs, target) for inputs, target in pairs]
        losses, clip_shares = zip(*results, strict=True)
        mean_loss = torch.stack(losses).mean()
        mean_share = sum(clip_shares[1:], start=clip_shares[0]) / len(pairs)
        return mean_loss, mean_share.clamp(max=1)


class _ClassWeights(TorchFunctionMode):
    """Keeps class weights in force for an example with one target.

    torch's mean divides by the target's weight, which cancels it. Clipping would cancel it too, so
    the example's share of the clip norm is its weight over the largest. With several labels, pixels
    or tokens, the weights already act among them, and the loss is left as it is.
    """

    clip_share: Tensor | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        if function not in _LOSSES_WITH_CLASS_WEIGHTS:
            return result
        if len(args) <= 2 and kwargs.get("weight") is None and kwargs.get("pos_weight") is None:
            return result

        call = _LOSSES_WITH_CLASS_WEIGHTS[function].bind(*args, **kwargs)
        call.apply_defaults()
        if function is F.binary_cross_entropy_with_logits:
            self._note_positive_weight(call.arguments)
            return result
        return self._with_class_weight(function, call.arguments, result)

    def _note_positive_weight(self, arguments: dict[str, Any]) -> None:
        positive_weight = arguments["pos_weight"]
        if positive_weight is not None and arguments["input"].numel() <= 1:
            weight = (1 + (positive_weight - 1) * arguments["target"]).mean()
            self.clip_share = weight / positive_weight.max().clamp(min=1)

    def _with_class_weight(self, function: Any, arguments: dict[str, Any], loss: Tensor) -> Tensor:
        """Note the share of a loss over classes, and return that loss with the weight in it."""
        weights = arguments["weight"]
        target = arguments["target"]
        if weights is None or arguments["input"].numel() > len(weights):
            return loss
        if target.is_floating_point():  # It holds a probability for each class.
            self.clip_share = target.flatten() @ weights / weights.max()
            return loss

        mask = target != arguments["ignore_index"]
        self.clip_share = (weights[target * mask] * mask).sum() / weights.max()
        if arguments["reduction"] == "mean":
            return function(**(arguments | {"reduction": "sum"}))
        return loss
