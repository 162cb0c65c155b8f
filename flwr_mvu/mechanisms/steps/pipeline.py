"""The MVU steps for one model size: [sketch or rotate] -> channel -> pack, and back."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.gaussian_dp import Letters
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.steps.channels import Channel, OneBitChannel
from flwr_mvu.mechanisms.steps.clipping import clip
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.segments import pack, packed_bytes, segments, unpack
from flwr_mvu.mechanisms.steps.sketch import Sketch

T = TypeVar("T")
ROUNDED_RADIUS = 1 + 2.0**-12
"""A bound on the norm of a clipped vector after all floating-point rounding."""
_WORTH_THREADS = 2**24
"""From so many coordinates on, segments are encoded side by side."""
_MOST_THREADS = 8


@dataclass(frozen=True)
class Pipeline:
    """A channel, and the optional step before it."""

    dimension: int
    channel: Channel
    rotation: Rotation | None = None
    sketch: Sketch | None = None

    @property
    def coordinates(self) -> int:
        """The number of letters in a payload."""
        return self.sketch.kept if self.sketch else self.dimension

    @property
    def body_bytes(self) -> int:
        return packed_bytes(self.coordinates, self.channel.bits)

    def radius(self, adjacency: str) -> float:
        """Bound the norm of the channel's input, or for sums the distance between two inputs."""
        if adjacency == ADD_REMOVE:  # Rounding towards zero can move two sums apart.
            return ROUNDED_RADIUS + 2 * self.channel.input_error * math.sqrt(self.coordinates)
        return ROUNDED_RADIUS

    def rdp(self, orders: np.ndarray, adjacency: str) -> np.ndarray:
        """Bound the Renyi divergence of one payload."""
        return _cached_rdp(self, tuple(orders.tolist()), adjacency).copy()

    def letters(self, adjacency: str) -> Letters:
        """Bound the log-ratios of one payload's letters."""
        return self.channel.letters(adjacency, self.radius(adjacency))

    def cost(self, adjacency: str) -> Cost:
        """Return every bound on one payload."""
        return Cost(self.rdp(ORDERS, adjacency), letters=self.letters(adjacency))

    def map_channel_inputs(
        self,
        work: Callable[[np.ndarray, float], T],
        vector: np.ndarray,
        factor: float,
        header: Header,
    ) -> Iterable[T]:
        """Call `work` on each segment as the channel gets it, and the factor still to apply."""
        if self.sketch:
            # Clipping again is what makes every seed and sample safe.
            vector, factor = clip(self.sketch.apply(vector, factor, header), 1.0)

        def work_on(segment: slice) -> T:
            values = vector[segment]
            if self.rotation:
                values = self.rotation.apply(values, header.public_seed)
            return work(values, factor)

        if len(vector) < _WORTH_THREADS:
            return map(work_on, segments(len(vector)))
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            return pool.map(work_on, segments(len(vector)))

    def encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        """Return the packed letters of `vector * factor`, segment by segment."""

        def packed_letters(values: np.ndarray, factor: float) -> bytes:
            return pack(self.channel.sample(values, factor, SecretStream()), self.channel.bits)

        return self.map_channel_inputs(packed_letters, vector, factor, header)

    def undo(self, sums: np.ndarray, public_seed: int) -> np.ndarray:
        """Turn summed channel outputs back into a sum of vectors. `sums` is overwritten."""
        if self.sketch:
            return self.sketch.undo(sums, public_seed)
        if self.rotation:
            for segment in segments(len(sums)):
                self.rotation.undo(sums[segment], public_seed)
        return sums


@lru_cache(maxsize=16)
def _cached_rdp(pipeline: Pipeline, orders: tuple[float, ...], adjacency: str) -> np.ndarray:
    radius = pipeline.radius(adjacency)
    return pipeline.channel.rdp(np.array(orders), adjacency, pipeline.coordinates, radius)


class LetterTally:
    """Sums letters as integers, and decodes only when asked for the total."""

    def __init__(self, pipeline: Pipeline, public_seed: int) -> None:
        self._pipeline, self._seed = pipeline, public_seed
        self._levels, self._step = pipeline.channel.levels
        self._sums = np.zeros(
            pipeline.sketch.width if pipeline.sketch else pipeline.dimension, "i8"
        )
        # Evenly spaced letters are first added up as single bytes, which is several times faster.
        counts_ones = isinstance(pipeline.channel, OneBitChannel) and not pipeline.sketch
        self._recent = np.zeros(pipeline.dimension, np.uint8) if counts_ones else None
        self._recent_responses = 0

    def add(self, header: Header, body: memoryview) -> None:
        pipeline = self._pipeline
        parts = unpack(body, pipeline.coordinates, pipeline.channel.bits)
        if self._recent is not None:
            responses = len(self._levels) - 1
            if self._recent_responses + responses > 255:
                self._flush(self._recent)
            self._recent_responses += responses
            for segment, letters in parts:
                self._recent[segment] += letters
        elif pipeline.sketch:
            positions = pipeline.sketch.positions(header)
            for segment, letters in parts:
                np.add.at(self._sums, positions[segment], self._levels.take(letters))
        else:
            for segment, letters in parts:
                self._sums[segment] += self._levels.take(letters)

    def total(self) -> np.ndarray:
        if self._recent is not None:
            self._flush(self._recent)
        return self._pipeline.undo(self._sums * self._step, self._seed)

    def _flush(self, recent: np.ndarray) -> None:
        for segment in segments(len(recent)):
            self._sums[segment] += 2 * recent[segment].astype(np.int16) - self._recent_responses
        recent[:] = self._recent_responses = 0
