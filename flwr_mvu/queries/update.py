"""The query of training: the change in a model's arrays, or minus their gradient."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Query

Arrays = Mapping[str, np.ndarray]

_VOTES_SHARE = 0.05
"""With an adaptive clip, the share of a unit's squared norm that its vote may take."""


@dataclass(frozen=True)
class Update(Query):
    """The float arrays that are trained, in the model's order, as one flat vector."""

    shapes: Mapping[str, tuple[int, ...]]
    excluded: tuple[str, ...]
    clip_norm: float
    threshold: float | None = None
    """With one, each unit's vector is clipped at this length and then scaled by `scale`. A last
    coordinate holds each unit's vote on the next threshold, so that it follows their median."""

    @classmethod
    def of(cls, arrays: Arrays, excluded: Collection[str], clip_norm: float) -> Self:
        """Return the query for those of a model's float arrays that are not excluded."""
        included = {name: array for name, array in arrays.items() if name not in excluded}
        # NumPy sees bfloat16 and float8 as raw bytes, of the kind "V".
        unsupported = [name for name, array in included.items() if array.dtype.kind in "Vc"]
        if unsupported:
            raise ValueError(
                f"{', '.join(unsupported[:5])} cannot be trained in bfloat16, float8 or a complex "
                "type. Send them as float32, or list them in mvu-exclude."
            )
        shapes = {
            name: array.shape
            for name, array in included.items()
            if array.dtype.kind == "f" and array.size
        }
        if not shapes:
            raise ValueError("The model has no float array to train. Exclude fewer arrays.")
        return cls(shapes, tuple(sorted(excluded)), clip_norm)

    @property
    def dimension(self) -> int:
        """The number of trained parameters, and one more for any votes."""
        parameters = sum(math.prod(shape) for shape in self.shapes.values())
        return parameters + 1 if self.threshold else parameters

    @property
    def bound(self) -> float:
        """The clip norm."""
        return self.clip_norm

    @property
    def gradients(self) -> Self:
        """The query for the clipped gradients alone, without the votes."""
        return replace(self, clip_norm=self.threshold or self.clip_norm, threshold=None)

    @property
    def scale(self) -> float:
        """The factor that takes a vector from the threshold to its share of `clip_norm`."""
        if not self.threshold:
            return 1.0
        return math.sqrt(1 - _VOTES_SHARE) * self.clip_norm / self.threshold

    @property
    def vote_scale(self) -> float:
        """What a payload's last coordinate holds for a vote of 1. Payloads hold minus the sum."""
        return -math.sqrt(_VOTES_SHARE) * self.clip_norm

    def with_votes(self, total: np.ndarray, norms: Sequence[float]) -> np.ndarray:
        """Return this query's sum, from that of `gradients` and the lengths before clipping.

        A vote lies from -1 to 1, and shares the norm with its gradient. So a unit still adds at
        most `clip_norm`.
        """
        if not self.threshold:
            return total
        votes = _votes(norms, self.threshold)
        return np.append(total * self.scale, -self.vote_scale * math.fsum(votes))

    def each_with_its_vote(self, updates: np.ndarray) -> np.ndarray:
        """Return what each client encodes: its row of `updates`, clipped and scaled, and its vote.

        The mechanism clips that again. A zero update has no vote, so that it stays the zero vector
        of zero-out adjacency, and devices without data do not pull the threshold down.
        """
        if not self.threshold:
            return updates
        vectors = np.empty((len(updates), self.dimension), updates.dtype)
        with np.errstate(all="ignore"):
            norms = np.sqrt(np.square(updates, dtype=np.float64).sum(axis=1))
            factors = clip_factor(norms, self.threshold) * self.scale
            np.multiply(updates, factors[:, np.newaxis], out=vectors[:, :-1])
            votes = np.where(norms == 0, 0, _votes(norms, self.threshold))
        vectors[:, -1] = self.vote_scale * votes
        return vectors

    def estimate(self, noisy: NoisySum) -> dict[str, np.ndarray]:
        """Return the mean of the payloads, for each array."""
        return dict(self.split(noisy.values / noisy.payloads))

    def split(self, flat: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each name with a view of its part of the last axis of `flat`."""
        start = 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            yield name, flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            start = stop

    def spread(self, flat: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Return a flat vector over all arrays from one over `names`, with zeros for the rest."""
        if list(names) == list(self.shapes):
            return flat
        whole = np.zeros(self.dimension)
        parts = dict(self.split(whole))
        start = 0
        for name in names:
            part = parts[name]
            part[...] = flat[start : start + part.size].reshape(part.shape)
            start += part.size
        return whole

    def vectors(self, before: Arrays | None, after: Arrays, leading: tuple[int, ...]) -> np.ndarray:
        """Return `after - before` with a flat last axis, or `-after` for gradients.

        `leading` is the shape that each array of `after` has before its own: one row per device.
        """
        for name, shape in self.shapes.items():
            array = after.get(name)
            if array is None or array.shape != leading + shape or array.dtype.kind not in "fiu":
                raise ValueError(f"The reply needs {name!r} with shape {leading + shape}.")
        sides = [before, after] if before else [after]
        widest = max(side[name].dtype.itemsize for side in sides for name in self.shapes)
        dtype = np.float64 if widest > np.dtype(np.float32).itemsize else np.float32

        flat = np.empty((*leading, self.dimension), dtype)
        with np.errstate(all="ignore"):
            for name, part in self.split(flat):
                if before:
                    np.subtract(after[name], before[name], out=part, dtype=dtype)
                else:
                    np.negative(after[name], out=part, dtype=dtype)
        return flat


def _votes(norms: ArrayLike, threshold: float) -> np.ndarray:
    """Return the logarithm of each length over the threshold, cut to lie from -1 to 1."""
    return np.log(np.clip(np.divide(norms, threshold), 1 / math.e, math.e))
