"""The loss of one example."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from flwr_mvu.per_example.torch.examples import SameAsInput, Weighted

Loss = Callable[[Any, Any], Tensor]
NO_TARGET_GUIDE = "For a model without a target, see 'No target' in docs/guide.md."
_WHOLE = torch.ones(())
LIGHTNING = ("lightning.", "pytorch_lightning.")
_SIGNATURES = {
    function: inspect.signature(function)
    for function in (F.cross_entropy, F.nll_loss, F.binary_cross_entropy_with_logits)
}


def outputs_of(model: nn.Module, inputs: Any, **more: Any) -> Any:
    if isinstance(inputs, dict):
        return model(**inputs | more)
    return model(*inputs, **more) if type(inputs) in (tuple, list) else model(inputs, **more)


def has_training_step(model: nn.Module) -> bool:
    """Tell whether the model defines its loss as a LightningModule does."""
    step = getattr(type(model), "training_step", None)
    return step is not None and not str(step.__module__).startswith(LIGHTNING)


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


def labelled(model: nn.Module, inputs: Any, target: Any) -> Any:
    """Return the outputs of a model that computes its own loss."""
    if has_training_step(model):
        step: Any = model.training_step
        batch = inputs if target is None else (inputs, target)
        takes_index = len(inspect.signature(step).parameters) > 1
        return step(batch, 0) if takes_index else step(batch)
    return outputs_of(model, inputs, **{} if target is None else {"labels": target})


def judged(loss: Loss | None, outputs: Any, target: Any) -> Tensor:
    """Return `loss(outputs, target)`. torch's own losses get a Hugging Face model's logits."""
    if loss is None:
        return _own_loss(outputs)
    module = getattr(loss.func if isinstance(loss, partial) else loss, "__module__", "")
    if hasattr(outputs, "logits") and str(module).startswith("torch."):
        outputs = outputs.logits
    return loss(outputs, target)


def _own_loss(outputs: Any) -> Tensor:
    if isinstance(outputs, Mapping):
        value = outputs.get("loss")
    else:
        value = getattr(outputs, "loss", outputs[0] if isinstance(outputs, tuple) else outputs)
    if not (isinstance(value, Tensor) and value.numel() == 1):
        raise ValueError(
            f'The model returned no loss. Give each row "labels", or pass a loss. {NO_TARGET_GUIDE}'
        )
    return value


def _loss_of(model: nn.Module, inputs: Any, target: Any) -> Tensor:
    return _own_loss(labelled(model, inputs, target))


@dataclass(frozen=True)
class Objective:
    model: nn.Module
    loss: Loss | None
    """None takes the model's own."""

    def __call__(self, inputs: Any, target: Any) -> tuple[Tensor, Tensor]:
        """Return the loss of a batch of one, and the share of the clip norm that it may use.

        A weight scales both, so that clipping does not cancel it.
        """
        if isinstance(target, Weighted):
            value, share = self(inputs, target.target)
            weight = target.weight.sum()
            return value * weight, share * weight
        if self.loss is None and not has_training_step(self.model):
            return _loss_of(self.model, inputs, target).sum(), _WHOLE
        if self.loss is None:
            judge = partial(_loss_of, self.model, inputs, target)
        else:
            outputs = outputs_of(self.model, inputs)
            judge = partial(judged, self.loss, outputs, target_for(inputs, target, outputs))
        with _ClassWeights() as weights:
            value = judge().sum()
        share = weights.share
        return value, _WHOLE if share is None else share.detach().nan_to_num(0.0).clamp(0, 1)

    def mean(self, pairs: Sequence[tuple[Any, Any]]) -> tuple[Tensor, Tensor]:
        """Return the means of both over one person's rows."""
        if len(pairs) == 1:
            return self(*pairs[0])
        values, shares = zip(*starmap(self, pairs), strict=True)
        return torch.stack(values).mean(), (sum(shares[1:], shares[0]) / len(shares)).clamp(max=1)


class _ClassWeights(TorchFunctionMode):
    """Keeps class weights in force for an example with one target.

    torch's mean divides by the target's weight, which cancels it. Clipping would cancel it too, so
    the example's share of the clip norm is its weight over the largest. With several labels, pixels
    or tokens, the weights already act among them, and the loss is left as it is.
    """

    share: Tensor | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        value = function(*args, **(kwargs := kwargs or {}))
        has_weights = args[2:] or any(kwargs.get(k) is not None for k in ("weight", "pos_weight"))
        if not (function in _SIGNATURES and has_weights):
            return value
        call = _SIGNATURES[function].bind(*args, **kwargs)
        call.apply_defaults()
        given = call.arguments
        target, weight = given["target"], given["weight"]
        is_binary = function is F.binary_cross_entropy_with_logits
        if given["input"].numel() > (1 if is_binary else 0 if weight is None else len(weight)):
            return value
        if is_binary:
            if (positive := given["pos_weight"]) is not None:
                self.share = (1 + (positive - 1) * target).mean() / positive.max().clamp(min=1)
        elif target.is_floating_point():
            self.share = target.flatten() @ weight / weight.max()
        else:
            counted = target != given["ignore_index"]
            self.share = (weight[target * counted] * counted).sum() / weight.max()
            if given["reduction"] == "mean":
                value = function(**given | {"reduction": "sum"})
        return value
