"""The isolating path: plain autograd on one example at a time. It takes any model."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.summing import NOT_FINITE, BatchOutcome, Unit
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.factors import piece_size
from flwr_mvu.per_example.torch.indices import index_check
from flwr_mvu.per_example.torch.objective import Objective


def wide(tensor: Tensor) -> Tensor:
    """Return `tensor` in float64, on its own device if that has the type."""
    return (tensor.cpu() if tensor.is_mps else tensor).double()


class OneAtATime:
    """A `Summer` over `parameters`, which the objective's model holds."""

    def __init__(
        self,
        objective: Objective,
        parameters: Sequence[Tensor],
        clip_norm: float,
        isolation: Isolation,
        outcome: BatchOutcome,
    ) -> None:
        self.objective, self.parameters, self.clip_norm = objective, parameters, clip_norm
        self.isolation, self.outcome = isolation, outcome

    @cached_property
    def _flat(self) -> Tensor:
        size = sum(map(Tensor.numel, self.parameters))
        return wide(self.parameters[0].new_zeros(0)).new_zeros(size)

    @cached_property
    def totals(self) -> list[Tensor]:
        """Of each parameter, in float64."""
        parts = self._flat.split([each.numel() for each in self.parameters])
        return [part.view(each.shape) for part, each in zip(parts, self.parameters, strict=True)]

    def add(self, unit: Unit, seed: int | None = None) -> None:
        """`seed` serves the first row. The others draw their own."""
        total: dict[int, Tensor] = {}
        count, shares = 0, 0.0
        for row, example in unit:
            result, seed = self.outcome.attempt(row, self._finite, example, seed), None
            if result is not None:
                gradients, share, norm = result
                total |= {i: _added(each, total.get(i)) for i, each in gradients.items()}
                count, shares = count + 1, shares + share
        if count and self.outcome.accept(row, norm := _norm(total) / count if count > 1 else norm):
            limit = self.clip_norm * min(shares / count, 1)
            for index, gradient in total.items():
                _add(self.totals[index], gradient, clip_factor(norm, limit) / count)

    def take(self) -> Tensor:
        flat = self._flat
        del self._flat
        vars(self).pop("totals", None)
        return flat

    def _finite(self, example: Example, seed: int | None) -> tuple[dict[int, Tensor], float, float]:
        gradients, share = self.isolation.call(self.run, example, seed=seed)
        if not math.isfinite(norm := _norm(gradients)):
            raise FloatingPointError(NOT_FINITE)
        return gradients, share, norm

    def run(self, example: Example) -> tuple[dict[int, Tensor], float]:
        """Return the gradients, and the share of the clip norm. The caller sets the guards."""
        with index_check(self.parameters[0].device):
            value, share = self.objective(*example.batch_of_one(self.parameters[0]))
        found = torch.autograd.grad(value, self.parameters, allow_unused=True)
        gradients = {index: each for index, each in enumerate(found) if each is not None}
        return {i: wide(g).coalesce() if g.is_sparse else g for i, g in gradients.items()}, float(
            share
        )


def _added(gradient: Tensor, earlier: Tensor | None) -> Tensor:
    if earlier is None:
        return gradient
    if gradient.is_sparse and earlier.is_sparse:
        return (gradient + earlier).coalesce()
    return wide(gradient.to_dense()) + wide(earlier.to_dense())


def _pieces(tensor: Tensor) -> Sequence[Tensor]:
    flat, size = tensor.reshape(-1), piece_size(tensor)
    return flat.split(size) if len(flat) > size else [flat]


def _add(total: Tensor, gradient: Tensor, weight: float) -> None:
    if gradient.is_sparse or gradient.device != total.device:
        total.add_(wide(gradient).to(total.device), alpha=weight)
        return
    for part, piece in zip(_pieces(total), _pieces(gradient), strict=True):
        part.add_(wide(piece), alpha=weight)


def _norm(gradients: dict[int, Tensor]) -> float:
    values = (each.values() if each.is_sparse else each for each in gradients.values())
    pieces = (wide(piece) for each in values for piece in _pieces(each))
    return math.sqrt(sum(float(piece @ piece) for piece in pieces))
