"""The slow path: plain autograd on one example at a time. It takes any model."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.summing import NOT_FINITE, BatchOutcome, Unit
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.factors import block_size
from flwr_mvu.per_example.torch.indices import index_check
from flwr_mvu.per_example.torch.objective import Objective

Gradients = dict[int, Tensor]
"""One example's gradient for each parameter that it has used, by the parameter's number."""


class OneAtATime:
    """A `Summer` of gradients, to which each unit adds a norm of at most `clip_norm`.

    Parameters
    ----------
    objective : Objective
    parameters : sequence of tensors
        The trained parameters of the objective's model, in the order of the flat sum.
    clip_norm : float
    isolation : Isolation
        The guards around the model and its loss.
    outcome : BatchOutcome
        It gets the norms and the failures.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: Sequence[Tensor],
        clip_norm: float,
        isolation: Isolation,
        outcome: BatchOutcome,
    ) -> None:
        self.objective = objective
        self.parameters = parameters
        self.clip_norm = clip_norm
        self.isolation = isolation
        self.outcome = outcome

    @cached_property
    def _flat_total(self) -> Tensor:
        size = sum(map(Tensor.numel, self.parameters))
        like = _float64(self.parameters[0].new_zeros(0))
        return like.new_zeros(size)

    @cached_property
    def totals(self) -> list[Tensor]:
        """Each parameter's part of the running sum, in float64."""
        parts = self._flat_total.split([each.numel() for each in self.parameters])
        return [part.view(each.shape) for part, each in zip(parts, self.parameters, strict=True)]

    def add(self, unit: Unit, seed: int | None = None) -> None:
        """Add the clipped mean gradient of a unit's rows.

        `seed` serves the first row. The others draw their own.
        """
        unit_total: Gradients = {}
        count = 0
        clip_shares = 0.0
        for row, example in unit:
            result = self.outcome.attempt(row, self._finite_gradients, example, seed)
            seed = None
            if result is None:
                continue
            gradients, clip_share, norm = result
            for number, gradient in gradients.items():
                unit_total[number] = _sum_of(gradient, unit_total.get(number))
            count += 1
            clip_shares += clip_share
        if count == 0:
            return

        if count > 1:
            norm = _norm(unit_total) / count
        if self.outcome.accept(row, norm):
            bound = self.clip_norm * min(clip_shares / count, 1)
            factor = clip_factor(norm, bound) / count
            for number, gradient in unit_total.items():
                _add_scaled(self.totals[number], gradient, factor)

    def take(self) -> Tensor:
        """Return the flat sum since the last call."""
        total = self._flat_total
        # The next use builds both anew.
        del self._flat_total
        vars(self).pop("totals", None)
        return total

    def gradients_of(self, example: Example) -> tuple[Gradients, float]:
        """Return an example's gradients, and its share of the clip norm, without any guards."""
        like = self.parameters[0]
        with index_check(like.device):
            loss, clip_share = self.objective(*example.batch_of_one(like))
        found = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        gradients = {}
        for number, gradient in enumerate(found):
            if gradient is not None:
                gradients[number] = (
                    _float64(gradient).coalesce() if gradient.is_sparse else gradient
                )
        return gradients, float(clip_share)

    def _finite_gradients(
        self, example: Example, seed: int | None
    ) -> tuple[Gradients, float, float]:
        """Return what `gradients_of` does under the guards, and the norm, which must be finite."""
        gradients, clip_share = self.isolation.call(self.gradients_of, example, seed=seed)
        norm = _norm(gradients)
        if not math.isfinite(norm):
            raise FloatingPointError(NOT_FINITE)
        return gradients, clip_share, norm


def _float64(tensor: Tensor) -> Tensor:
    """Return `tensor` in float64, on its own device if that has the type."""
    return tensor.cpu().double() if tensor.is_mps else tensor.double()


def _sum_of(gradient: Tensor, earlier: Tensor | None) -> Tensor:
    if earlier is None:
        return gradient
    if gradient.is_sparse and earlier.is_sparse:
        return (gradient + earlier).coalesce()
    return _float64(gradient.to_dense()) + _float64(earlier.to_dense())


def _flat_blocks(tensor: Tensor) -> Sequence[Tensor]:
    flat = tensor.reshape(-1)
    size = block_size(tensor)
    return flat.split(size) if len(flat) > size else [flat]


def _add_scaled(total: Tensor, gradient: Tensor, factor: float) -> None:
    if gradient.is_sparse or gradient.device != total.device:
        total.add_(_float64(gradient).to(total.device), alpha=factor)
        return
    for total_block, block in zip(_flat_blocks(total), _flat_blocks(gradient), strict=True):
        total_block.add_(_float64(block), alpha=factor)


def _norm(gradients: Gradients) -> float:
    squares = []
    for gradient in gradients.values():
        values = gradient.values() if gradient.is_sparse else gradient
        for block in map(_float64, _flat_blocks(values)):
            squares.append(float(block @ block))
    return math.sqrt(sum(squares))
