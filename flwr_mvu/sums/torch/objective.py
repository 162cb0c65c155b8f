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

Loss = Callable[[Any, Any], Tensor]
_WHOLE = torch.ones(())
_SIGNATURES = {
    function: inspect.signature(function)
    for function in (F.cross_entropy, F.nll_loss, F.binary_cross_entropy_with_logits)
}


def outputs_of(model: nn.Module, inputs: Any, **more: Any) -> Any:
    if isinstance(inputs, dict):
        return model(**inputs | more)
    return model(*inputs, **more) if type(inputs) in (tuple, list) else model(inputs, **more)


def labelled(model: nn.Module, inputs: Any, target: Any) -> Any:
    """Return the outputs of a model that computes its own loss."""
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
        raise ValueError('The model returned no loss. Give each row "labels", or pass a loss.')
    return value


@dataclass(frozen=True)
class Objective:
    model: nn.Module
    loss: Loss | None
    """None takes the model's own."""

    def __call__(self, inputs: Any, target: Any) -> tuple[Tensor, Tensor]:
        """Return the loss of a batch of one, and the share of the clip norm that it may use."""
        if self.loss is None:
            return judged(None, labelled(self.model, inputs, target), target).sum(), _WHOLE
        outputs = outputs_of(self.model, inputs)
        with _ClassWeights() as weights:
            value = judged(self.loss, outputs, target).sum()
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
