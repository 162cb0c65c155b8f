"""The server's side of the rounded copy that the nodes hold, and its place in a checkpoint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from flwr_mvu.protocol import rounding
from flwr_mvu.protocol.download import read_layout, to_json
from flwr_mvu.queries.update import Arrays

_JUMP = 8
"""A change that leaves this many times the last one's error is a new model, as after a restart."""


@dataclass(frozen=True)
class RoundedCopy:
    """What nodes train on in one round, in place of the server's trained arrays."""

    arrays: Arrays
    source: bytes
    """The name of the exact arrays that it stands for."""
    base: bytes = b""
    """The name of the last round's copy, if `change` leads from that to this one."""
    change: bytes = b""
    error: float = math.inf
    """The distance from the exact arrays that the change has left, if there is one."""

    @classmethod
    def first(cls, model: Arrays, source: bytes) -> Self:
        """Return a copy that builds on no other."""
        arrays = rounding.read_whole(rounding.layout_of(model), rounding.write_first(model))
        return cls(arrays, source)

    def towards(self, model: Arrays, source: bytes, bits: int) -> "RoundedCopy":
        """Return the next round's copy. Its change also holds what earlier ones have left out."""
        if rounding.layout_of(model) != rounding.layout_of(self.arrays):
            return self.first(model, source)
        change = rounding.write_change(model, self.arrays, bits, self.name)
        arrays = rounding.apply_change(self.arrays, change, self.name)
        error = rounding.distance(model, arrays)
        if error > _JUMP * self.error:
            afresh = self.first(model, source)
            if rounding.distance(model, afresh.arrays) < error:
                return afresh
        return RoundedCopy(arrays, source, self.name, change, error)

    @cached_property
    def name(self) -> bytes:
        """The hash by which messages name it."""
        return rounding.name_of(self.arrays)

    @cached_property
    def layout(self) -> str:
        """The names, types and shapes of its arrays, as a message has them."""
        return to_json(rounding.layout_of(self.arrays))

    @cached_property
    def whole(self) -> bytes:
        """Its values, for a node that lacks the last copy."""
        return rounding.write_whole(self.arrays)

    def to_stored(self) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint keeps."""
        parts = {"layout": self.layout.encode(), "whole": self.whole, "source": self.source}
        return {key: np.frombuffer(part, np.uint8) for key, part in parts.items()}

    @classmethod
    def from_stored(cls, stored: Mapping[str, np.ndarray]) -> Self:
        """Read what `to_stored` returned."""
        layout = read_layout(stored["layout"].tobytes().decode())
        arrays = rounding.read_whole(layout, stored["whole"].tobytes())
        return cls(arrays, stored["source"].tobytes())
