"""The gradients of many examples for one parameter, held in whatever form is cheapest.

Each form gives every lane's squared norm, and adds some lanes up with a weight for each.
Beside the norm comes the squared mass: the sum of the norms of the terms that make up the gradient.
All are in float64, from values of at most 32 bits. docs/proofs.md bounds the rounding.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_ROWS = 2**9
"""The most outer products in one matrix product."""
_CANCELLATION = 64
Picked = Tensor | range
"""Lanes. Those of a range need no copy."""


def picking(lanes: np.ndarray, device: torch.device) -> Picked:
    """Return rising lanes in the form that is quickest to pick."""
    is_without_gaps = not len(lanes) or lanes[-1] == len(lanes) - 1
    return range(len(lanes)) if is_without_gaps else torch.from_numpy(lanes).to(device)


def piece_size(like: Tensor) -> int:
    """Return how many values to widen at once: what a CPU's cache holds, or keeps a GPU busy."""
    return 2**19 if like.is_cpu else 2**26


class Dense(NamedTuple):
    """One whole gradient in each lane."""

    gradients: Tensor

    def squares(self) -> Tensor:
        return _squares(self.gradients).expand(2, -1)

    def add_to(self, total: Tensor, lanes: Picked, weights: Tensor) -> None:
        for part in _parts(len(lanes), piece_size(total) // max(total.numel(), 1)):
            rows = _widened(self.gradients, lanes[part])
            total.view(-1).addmv_(rows.reshape(len(rows), -1).T, weights[part])

    def dense(self, shape: torch.Size) -> Tensor:
        return self.gradients


class Products(NamedTuple):
    """Lane i's gradient is the sum over positions t of `outer(left[i, t], right[i, t])`."""

    left: Tensor
    right: Tensor

    @property
    def pays(self) -> bool:
        return factors_pay(self.left.shape[1], self.left.shape[2], self.right.shape[2])

    def squares(self) -> Tensor:
        if self.left.shape[1] == 1:
            return (_squares(self.left) * _squares(self.right)).expand(2, -1)
        pairs = ([side[part].double() for side in self] for part in self._parts(len(self.left)))
        return torch.cat([self._squares(*pair) for pair in pairs], dim=1)

    def add_to(self, total: Tensor, lanes: Picked, weights: Tensor) -> None:
        for part in self._parts(len(lanes)):
            left, right = (_widened(side, lanes[part]) for side in self)
            (left if left.shape[2] < right.shape[2] else right).mul_(weights[part, None, None])
            factors = left.flatten(0, 1).T.contiguous(), right.flatten(0, 1)
            if left.shape[1] == 1:
                total.view(left.shape[2], -1).addmm_(*factors)
            else:  # Each term by itself would count as one more addition to the total.
                total += torch.mm(*factors).view_as(total)

    def dense(self, shape: torch.Size) -> Tensor:
        return (self.left.float().mT @ self.right.float()).view(-1, *shape)

    def _parts(self, count: int) -> Iterator[slice]:
        (_, positions, rows), columns = self.left.shape, self.right.shape[2]
        # A thin product waits on memory, and a wide one on the processor.
        products = min(max(piece_size(self.left) // (rows + columns), min(rows, columns)), _ROWS)
        return _parts(count, products // positions)

    @staticmethod
    def _squares(left: Tensor, right: Tensor) -> Tensor:
        products = (left @ left.mT) * (right @ right.mT)
        mass = products.diagonal(dim1=1, dim2=2).sqrt().sum(dim=1)
        return torch.stack([products.sum(dim=(1, 2)).clamp(min=0), mass.square()])


class EmbeddingRows(NamedTuple):
    """Lane i has `values[i, k]` in row `rows[i, k]` of an embedding. A repeated row has zeros."""

    rows: Tensor
    values: Tensor

    @classmethod
    def of(cls, indices: Tensor, gradients: Tensor) -> "EmbeddingRows":
        """Merge the positions of a lane that look up the same row, into the first of them."""
        rising, order = indices.contiguous().sort(dim=1, stable=True)
        firsts = order.gather(1, torch.searchsorted(rising, indices.contiguous()))
        places = (
            firsts + indices.shape[1] * torch.arange(len(firsts), device=firsts.device)[:, None]
        )
        gradients = gradients.float()
        values = gradients.new_zeros(gradients.shape)
        values.flatten(0, 1).index_add_(0, places.flatten(), gradients.flatten(0, 1))
        return cls(indices, values)

    def squares(self) -> Tensor:
        return _squares(self.values).expand(2, -1)

    def add_to(self, total: Tensor, lanes: Picked, weights: Tensor) -> None:
        for part in _parts(len(lanes), piece_size(total) // self.values[0].numel()):
            values = _widened(self.values, lanes[part]).mul_(weights[part, None, None])
            total.index_add_(0, _picked(self.rows, lanes[part]).flatten(), values.flatten(0, 1))

    def dense(self, shape: torch.Size) -> Tensor:
        places = self.rows[..., None].long().expand_as(self.values)
        return self.values.new_zeros(len(places), *shape).scatter_add_(1, places, self.values)


LaneGradients = Dense | Products | EmbeddingRows


def trusted_norms(forms: Iterable[LaneGradients], clip_norm: float) -> np.ndarray:
    """Return the lanes' norms, or NaN where terms so nearly cancel that rounding may hide one."""
    squares = reduce(torch.add, (each.squares() for each in forms))
    norms, masses = squares.sqrt().cpu().numpy()
    return np.where(masses <= _CANCELLATION * np.maximum(norms, clip_norm), norms, np.nan)


def factors_pay(positions: int, rows: int, columns: int) -> bool:
    """Tell whether norms cost less from `Products` than from whole gradients."""
    is_cheaper = 2 * positions * (rows + columns) < rows * columns
    return positions == 1 or (positions <= _ROWS and is_cheaper)


def merged(forms: Sequence[LaneGradients], shape: torch.Size) -> LaneGradients:
    """Return one form for all the uses of a parameter."""
    if len(forms) > 1 and all(isinstance(form, Products) for form in forms):
        forms = [Products(*(torch.cat(side, dim=1) for side in zip(*forms, strict=True)))]
    first, *others = forms
    if not others and (not isinstance(first, Products) or first.pays):
        return first
    return Dense(sum((form.dense(shape) for form in others), first.dense(shape)))


def held_bytes(form: LaneGradients) -> int:
    """Return the memory that a form takes."""
    return sum(part.nbytes for part in form if isinstance(part, Tensor))


def _picked(values: Tensor, lanes: Picked) -> Tensor:
    if isinstance(lanes, range):
        return values[lanes.start : lanes.stop]
    return values.index_select(0, lanes)


def _widened(values: Tensor, lanes: Picked) -> Tensor:
    return _picked(values, lanes).to(torch.float64, copy=True)


def _squares(values: Tensor) -> Tensor:
    rows, size = values.reshape(len(values), -1), piece_size(values)
    if rows.numel() > size and len(rows) > 1:
        return torch.cat(list(map(_squares, rows.split(max(size // rows.shape[1], 1)))))
    return torch.linalg.vector_norm(rows.double(), dim=1).square_()


def _parts(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1)))
