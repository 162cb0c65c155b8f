"""The query of training: the change in a model's arrays, or minus their gradient."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import CLIP_NORMS
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Query

Arrays = Mapping[str, np.ndarray]
_VOTES_SHARE, _FOLLOWS = 0.05, 0.7


@dataclass(frozen=True)
class Update(Query):
    """The float arrays that are trained, in the model's order, as one flat vector."""

    shapes: Mapping[str, tuple[int, ...]]
    excluded: tuple[str, ...]
    clip_norm: float
    threshold: float | None = None
    """With one, gradients are clipped at this length and then scaled to `clip_norm`. A last
    coordinate holds each unit's vote on the next threshold, so that it follows their median."""

    @classmethod
    def of(cls, arrays: Arrays, excluded: Collection[str], clip_norm: float) -> Self:
        trained = {name: array for name, array in arrays.items() if name not in excluded}
        if odd := [name for name, array in trained.items() if array.dtype.kind in "Vc"]:
            raise ValueError(
                f"{', '.join(odd[:5])} cannot be trained in bfloat16, float8 or a complex type. "
                "Send them as float32, or list them in mvu-exclude."
            )
        shapes = {name: a.shape for name, a in trained.items() if a.dtype.kind == "f" and a.size}
        if not shapes:
            raise ValueError("The model has no float array to train. Exclude fewer arrays.")
        return cls(shapes, tuple(sorted(excluded)), clip_norm)

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes.values())) + bool(self.threshold)

    @property
    def bound(self) -> float:
        return self.clip_norm

    @property
    def gradients(self) -> Self:
        """The query for the clipped gradients alone."""
        return replace(self, clip_norm=self.threshold or self.clip_norm, threshold=None)

    def with_votes(self, total: np.ndarray, norms: Sequence[float]) -> np.ndarray:
        """Return this query's sum, from that of `gradients` and the lengths before clipping."""
        if not self.threshold:
            return total
        votes = np.log(np.clip(np.divide(norms, self.threshold), 1 / math.e, math.e))
        scaled = total * (math.sqrt(1 - _VOTES_SHARE) / self.threshold)
        return np.append(scaled, math.sqrt(_VOTES_SHARE) * math.fsum(votes)) * self.clip_norm

    def next_threshold(self, last: float) -> float | None:
        """`last` is the payloads' last coordinate for a mean unit. They hold minus the sum."""
        vote = np.clip(-last / math.sqrt(_VOTES_SHARE) / self.clip_norm, -1, 1)
        return self.threshold and float(
            np.clip(self.threshold * math.exp(_FOLLOWS * vote), *CLIP_NORMS)
        )

    def estimate(self, noisy: NoisySum) -> dict[str, np.ndarray]:
        """Return the mean of the payloads, for each array."""
        return dict(self.split(noisy.values / noisy.payloads))

    def to_json(self) -> None:
        return None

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
        whole, start = np.zeros(self.dimension), 0
        parts = dict(self.split(whole))
        for part in (parts[name] for name in names):
            part[...] = flat[start : start + part.size].reshape(part.shape)
            start += part.size
        return whole

    def vectors(self, before: Arrays | None, after: Arrays, leading: tuple[int, ...]) -> np.ndarray:
        """Return `after - before` with a flat last axis, or `-after` for gradients."""
        for name, shape in self.shapes.items():
            array = after.get(name)
            if array is None or array.shape != leading + shape or array.dtype.kind not in "fiu":
                raise ValueError(f"The reply needs {name!r} with shape {leading + shape}.")
        dtypes = [side[name].dtype for side in (before, after) if side for name in self.shapes]
        dtype = np.float64 if max(d.itemsize for d in dtypes) > 4 else np.float32
        flat = np.empty((*leading, self.dimension), dtype)
        with np.errstate(all="ignore"):
            for name, part in self.split(flat):
                if before:
                    np.subtract(after[name], before[name], out=part, dtype=dtype)
                else:
                    np.negative(after[name], out=part, dtype=dtype)
        return flat
