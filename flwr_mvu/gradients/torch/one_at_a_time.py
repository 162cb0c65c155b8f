"""The clipped gradient sum of a torch model, which sees one example at a time."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from flwr_mvu.gradients import Unsuitable
from flwr_mvu.gradients.isolation import Isolation
from flwr_mvu.gradients.summing import Outcome, clipped_sum

Loss = Callable[[Any, Any], Tensor]


def model_sum(
    model: nn.Module,
    loss: Loss,
    examples: Iterable[Any],
    names: Sequence[str],
    clip_norm: float,
    outcome: Outcome,
) -> np.ndarray:
    """Return the sum of the examples' clipped gradients over `names`. Frozen arrays get zeros."""
    if any(isinstance(module, _BatchNorm) and module.training for module in model.modules()):
        raise Unsuitable("BatchNorm mixes examples. Use GroupNorm, or put it in eval mode.")
    state = model.state_dict(keep_vars=True)
    tensors = [state[name] for name in names]
    with Isolation([model, loss], trained=tensors) as isolation:
        return clipped_sum(examples, _Summer(model, loss, tensors, clip_norm, outcome, isolation))


class _Summer:
    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        tensors: list[Tensor],
        clip_norm: float,
        outcome: Outcome,
        isolation: Isolation,
    ) -> None:
        self._model, self._loss, self._tensors = model, loss, tensors
        self._clip_norm, self._outcome, self._isolation = clip_norm, outcome, isolation
        self._total = torch.zeros(sum(each.numel() for each in tensors), dtype=torch.float64)

    def add(self, example: Any) -> None:
        try:
            gradient = self._isolation.call(self._gradient, example)
        except Unsuitable:
            raise
        except Exception as error:
            self._outcome.fail(error)
            return
        norm = float(gradient.norm())
        if self._outcome.accept(norm):
            self._total.add_(gradient, alpha=self._clip_norm / max(norm, self._clip_norm))

    def take(self) -> np.ndarray:
        total, self._total = self._total, torch.zeros_like(self._total)
        return total.numpy()

    def _gradient(self, example: Any) -> Tensor:
        inputs, target = (part.to(self._tensors[0].device) for part in example)
        trained = [each for each in self._tensors if each.requires_grad]
        value = self._loss(self._model(inputs), target).sum()
        found = iter(torch.autograd.grad(value, trained, materialize_grads=True))
        parts = [next(found) if t.requires_grad else torch.zeros_like(t) for t in self._tensors]
        return torch.cat([part.flatten() for part in parts]).cpu().double()
