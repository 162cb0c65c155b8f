"""Dropout masks for all lanes at once, each a function of its own lane's seed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_INT32_MIN = -(2**31)
_INT32_COUNT = 2**32
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
"""As a fraction of 2^64. To multiply by it spreads a seed over 64 bits."""


class DropoutMasks:
    """The masks of one forward pass, with one lane for each of `seeds`.

    Each place in a mask has a fixed random number, which a lane's seed maps to another. The map is
    one to one, so a lane's numbers are uniform and independent. Privacy does not rest on that, but
    only on each mask being no function of another lane.
    """

    def __init__(self, seeds: np.ndarray, device: torch.device) -> None:
        spread_seeds = seeds.astype(np.uint64) * _GOLDEN_RATIO
        halves = torch.from_numpy(spread_seeds.view(np.int32).reshape(-1, 2)).to(device)
        self._multipliers = halves[:, 0] | 1  # An odd one has an inverse modulo 2^32.
        self._offsets = halves[:, 1]
        self._generator = torch.Generator(device).manual_seed(0)

    def next(self, shape: Sequence[int], keep_probability: float) -> Tensor:
        """Return the next mask of each lane, which is True in the places that are kept."""
        numbers = self._multipliers.new_empty(shape)
        numbers.random_(_INT32_MIN, _INT32_MIN + _INT32_COUNT, generator=self._generator)
        by_lane = (-1,) + (1,) * len(shape)
        mapped = (self._multipliers.view(by_lane) * numbers).add_(self._offsets.view(by_lane))
        kept_numbers = min(round(keep_probability * _INT32_COUNT), _INT32_COUNT - 1)
        return mapped < _INT32_MIN + kept_numbers
