"""Dropout masks for all lanes at once, each a function of its own lane's seed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LEAST, _SPAN = -(2**31), 2**32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class DropoutMasks:
    """Each place in a mask has a fixed random number, which a lane's seed maps to another.

    The map is one to one, so a lane's numbers are uniform and independent. Privacy does not rest on
    that, but only on each mask being no function of another lane.
    """

    def __init__(self, seeds: np.ndarray, device: torch.device) -> None:
        halves = (seeds.astype(np.uint64) * _GOLDEN).view(np.int32).reshape(-1, 2)
        factors, self._offsets = torch.from_numpy(halves).to(device).T
        self._factors = factors | 1
        self._places = torch.Generator(device).manual_seed(0)

    def next(self, shape: Sequence[int], chance: float) -> Tensor:
        """Return a mask for each lane, which keeps each place with this chance."""
        numbers = self._factors.new_empty(shape).random_(_LEAST, -_LEAST, generator=self._places)
        lanes = (-1, *[1] * len(shape))
        mapped = (self._factors.view(lanes) * numbers).add_(self._offsets.view(lanes))
        return mapped < _LEAST + min(round(chance * _SPAN), _SPAN - 1)
