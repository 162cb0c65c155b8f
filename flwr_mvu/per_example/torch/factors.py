"""The gradients of all lanes for one parameter, held in whatever way is cheapest.

Each of the three classes has the same methods. `squares` gives two rows, with a column for each
lane: the squared norm, and the squared *mass*, which is the sum of the norms of the terms that make
up the gradient. `add_to` adds some lanes to a total, each times its clip factor. Both work in
float64, from values of at most 32 bits. docs/proofs.md bounds the rounding.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MAX_PRODUCTS = 2**9
"""The most outer products that one matrix product adds up."""
_MAX_CANCELLATION = 64
"""A norm is trusted while the mass is at most so many times it, or the clip norm."""
_CPU_BLOCK_SIZE = 2**19
_GPU_BLOCK_SIZE = 2**26

LaneIndex = Tensor | range
"""Some of the lanes. Those of a range need no copy."""


def lane_index(lanes: np.ndarray, device: torch.device) -> LaneIndex:
    """Return the quickest index for these lanes, which are in rising order."""
    is_without_gaps = not len(lanes) or lanes[-1] == len(lanes) - 1
    return range(len(lanes)) if is_without_gaps else torch.from_numpy(lanes).to(device)


def block_size(like: Tensor) -> int:
    """Return how many values to widen at once: what a CPU's cache holds, or keeps a GPU busy."""
    return _CPU_BLOCK_SIZE if like.is_cpu else _GPU_BLOCK_SIZE


class DenseGradients(NamedTuple):
    """One whole gradient in each lane."""

    gradients: Tensor

    def squares(self) -> Tensor:
        """Return each lane's squared norm and squared mass, which are the same here."""
        return _squared_norms(self.gradients).expand(2, -1)

    def add_to(self, total: Tensor, lanes: LaneIndex, factors: Tensor) -> None:
        """Add these lanes' gradients to `total`, each times its factor."""
        lanes_at_once = block_size(total) // max(total.numel(), 1)
        for block in _blocks(len(lanes), lanes_at_once):
            rows = _float64_copy(self.gradients, lanes[block])
            total.view(-1).addmv_(rows.reshape(len(rows), -1).T, factors[block])

    def dense(self, shape: torch.Size) -> Tensor:
        """Return each lane's whole gradient."""
        return self.gradients


class OuterProducts(NamedTuple):
    """Lane i's gradient is the sum over positions t of `outer(left[i, t], right[i, t])`.

    For a linear layer, `left` is the gradient at its output and `right` is its input.
    """

    left: Tensor
    right: Tensor

    @property
    def is_cheaper_than_dense(self) -> bool:
        """Whether the norms cost less from the factors than from whole gradients."""
        _, positions, rows = self.left.shape
        return products_are_cheaper(positions, rows, columns=self.right.shape[2])

    def squares(self) -> Tensor:
        """Return each lane's squared norm and squared mass."""
        lanes, positions, _ = self.left.shape
        if positions == 1:
            return (_squared_norms(self.left) * _squared_norms(self.right)).expand(2, -1)
        return torch.cat([self._ghost_squares(block) for block in self._blocks(lanes)], dim=1)

    def add_to(self, total: Tensor, lanes: LaneIndex, factors: Tensor) -> None:
        """Add these lanes' gradients to `total`, each times its factor."""
        _, positions, rows = self.left.shape
        for block in self._blocks(len(lanes)):
            left = _float64_copy(self.left, lanes[block])
            right = _float64_copy(self.right, lanes[block])
            smaller = left if rows < right.shape[2] else right
            smaller.mul_(factors[block, None, None])
            left = left.flatten(0, 1).T.contiguous()
            right = right.flatten(0, 1)
            if positions == 1:
                total.view(rows, -1).addmm_(left, right)
            else:  # Each term by itself would count as one more addition to the total.
                total += torch.mm(left, right).view_as(total)

    def dense(self, shape: torch.Size) -> Tensor:
        """Return each lane's whole gradient."""
        return (self.left.float().mT @ self.right.float()).view(-1, *shape)

    def _blocks(self, lanes: int) -> Iterator[slice]:
        _, positions, rows = self.left.shape
        columns = self.right.shape[2]
        # A thin product waits on memory, and a wide one on the processor.
        fitting_products = block_size(self.left) // (rows + columns)
        products = min(max(fitting_products, min(rows, columns)), _MAX_PRODUCTS)
        return _blocks(lanes, products // positions)

    def _ghost_squares(self, block: slice) -> Tensor:
        """Return `squares` for some lanes, from the inner products of each pair of terms."""
        left = self.left[block].double()
        right = self.right[block].double()
        inner_products = (left @ left.mT) * (right @ right.mT)
        masses = inner_products.diagonal(dim1=1, dim2=2).sqrt().sum(dim=1)
        squared_norms = inner_products.sum(dim=(1, 2)).clamp(min=0)
        return torch.stack([squared_norms, masses.square()])


class EmbeddingRows(NamedTuple):
    """Lane i has `values[i, k]` in row `rows[i, k]` of an embedding. A repeated row has zeros."""

    rows: Tensor
    values: Tensor

    @classmethod
    def of(cls, tokens: Tensor, gradients: Tensor) -> "EmbeddingRows":
        """Merge the positions of a lane that look up the same row, into the first of them."""
        lanes, positions = tokens.shape
        sorted_tokens, order = tokens.contiguous().sort(dim=1, stable=True)
        first_positions = order.gather(1, torch.searchsorted(sorted_tokens, tokens.contiguous()))
        lane_starts = positions * torch.arange(lanes, device=tokens.device)
        targets = first_positions + lane_starts[:, None]

        gradients = gradients.float()
        values = gradients.new_zeros(gradients.shape)
        values.flatten(0, 1).index_add_(0, targets.flatten(), gradients.flatten(0, 1))
        return cls(tokens, values)

    def squares(self) -> Tensor:
        """Return each lane's squared norm and squared mass, which are the same here."""
        return _squared_norms(self.values).expand(2, -1)

    def add_to(self, total: Tensor, lanes: LaneIndex, factors: Tensor) -> None:
        """Add these lanes' gradients to `total`, each times its factor."""
        lanes_at_once = block_size(total) // self.values[0].numel()
        for block in _blocks(len(lanes), lanes_at_once):
            rows = _select(self.rows, lanes[block])
            values = _float64_copy(self.values, lanes[block]).mul_(factors[block, None, None])
            total.index_add_(0, rows.flatten(), values.flatten(0, 1))

    def dense(self, shape: torch.Size) -> Tensor:
        """Return each lane's whole gradient."""
        rows = self.rows[..., None].long().expand_as(self.values)
        return self.values.new_zeros(len(rows), *shape).scatter_add_(1, rows, self.values)


LaneGradients = DenseGradients | OuterProducts | EmbeddingRows


def trusted_norms(gradients: Iterable[LaneGradients], clip_norm: float) -> np.ndarray:
    """Return each lane's norm over all parameters.

    It is NaN where terms so nearly cancel that rounding may hide it.
    """
    squares = reduce(torch.add, (each.squares() for each in gradients))
    norms, masses = squares.sqrt().cpu().numpy()
    is_trusted = masses <= _MAX_CANCELLATION * np.maximum(norms, clip_norm)
    return np.where(is_trusted, norms, np.nan)


def products_are_cheaper(positions: int, rows: int, columns: int) -> bool:
    """Return whether norms cost less from `OuterProducts` than from whole gradients."""
    if positions == 1:
        return True
    return positions <= _MAX_PRODUCTS and 2 * positions * (rows + columns) < rows * columns


def merged(terms: Sequence[LaneGradients], shape: torch.Size) -> LaneGradients:
    """Return the sum of the gradients from all uses of a parameter that has this shape."""
    products = [term for term in terms if isinstance(term, OuterProducts)]
    if len(products) == len(terms) > 1:
        left = torch.cat([term.left for term in products], dim=1)
        right = torch.cat([term.right for term in products], dim=1)
        terms = [OuterProducts(left, right)]

    first, *others = terms
    is_costly = isinstance(first, OuterProducts) and not first.is_cheaper_than_dense
    if not (others or is_costly):
        return first
    total = first.dense(shape)
    for term in others:
        total = total + term.dense(shape)
    return DenseGradients(total)


def held_bytes(gradients: LaneGradients) -> int:
    """Return the memory that these gradients take."""
    return sum(part.nbytes for part in gradients)


def _select(values: Tensor, lanes: LaneIndex) -> Tensor:
    if isinstance(lanes, range):
        return values[lanes.start : lanes.stop]
    return values.index_select(0, lanes)


def _float64_copy(values: Tensor, lanes: LaneIndex) -> Tensor:
    return _select(values, lanes).to(torch.float64, copy=True)


def _squared_norms(values: Tensor) -> Tensor:
    """Return the squared norm of each lane, in float64."""
    rows = values.reshape(len(values), -1)
    size = block_size(values)
    if rows.numel() > size and len(rows) > 1:
        lanes_at_once = max(size // rows.shape[1], 1)
        return torch.cat([_squared_norms(block) for block in rows.split(lanes_at_once)])
    return torch.linalg.vector_norm(rows.double(), dim=1).square_()


def _blocks(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, count, size))
