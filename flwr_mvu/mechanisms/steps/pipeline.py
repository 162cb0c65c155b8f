"""MVU's steps for one model size: sketch or rotate, go through the channel, pack, and back.

"Rotation and `max_bytes`" in docs/proofs.md shows why the channel's bounds hold for every seed.
"""

import math
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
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
_MIN_COORDINATES_FOR_THREADS = 2**24
_MAX_THREADS = 8
_MAX_BYTE = 255


@dataclass(frozen=True)
class Pipeline:
    """A channel, and the optional step before it.

    Attributes
    ----------
    dimension : int
        The length of the vector.
    channel : Channel
        What turns each coordinate into a letter.
    rotation : Rotation, optional
        Spreads the vector, so that the channel's range can be narrow.
    sketch : Sketch, optional
        Shortens the vector, in place of a rotation.
    """

    dimension: int
    channel: Channel
    rotation: Rotation | None = None
    sketch: Sketch | None = None

    @property
    def coordinates(self) -> int:
        """The number of letters in a payload."""
        return self.dimension if self.sketch is None else self.sketch.kept

    @property
    def body_bytes(self) -> int:
        """The length of a payload without its header."""
        return packed_bytes(self.coordinates, self.channel.bits)

    def radius(self, adjacency: str) -> float:
        """Return a bound on the norm of the channel's input, or for sums on the distance of two."""
        if adjacency == ADD_REMOVE:  # Rounding towards zero can move two sums apart.
            return ROUNDED_RADIUS + 2 * self.channel.input_error * math.sqrt(self.coordinates)
        return ROUNDED_RADIUS

    def rdp(self, orders: np.ndarray, adjacency: str) -> np.ndarray:
        """Return the bound on the Renyi divergence of one payload."""
        return _cached_rdp(self, tuple(orders.tolist()), adjacency).copy()

    def letters(self, adjacency: str) -> LetterWidths:
        """Return the bound on the log-ratios of one payload's letters."""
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
        """Return the results of `work` on each segment of `vector * factor`, in order.

        `work` takes a segment as the channel gets it, and the factor that is still to apply. For a
        large vector it runs in several threads.
        """
        if self.sketch is not None:
            # Clipping again is what makes every seed and sample safe.
            vector, factor = clip(self.sketch.apply(vector, factor, header), 1.0)

        def work_on(segment: slice) -> T:
            values = vector[segment]
            if self.rotation is not None:
                values = self.rotation.apply(values, header.public_seed)
            return work(values, factor)

        if len(vector) < _MIN_COORDINATES_FOR_THREADS:
            return map(work_on, segments(len(vector)))
        with ThreadPoolExecutor(min(_usable_cores(), _MAX_THREADS)) as pool:
            return pool.map(work_on, segments(len(vector)))

    def encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        """Return the packed letters of `vector * factor`, segment by segment."""
        stream_of_thread: dict[int, SecretStream] = defaultdict(SecretStream)

        def packed_letters(values: np.ndarray, factor: float) -> bytes:
            stream = stream_of_thread[threading.get_ident()]
            letters = self.channel.sample(values, factor, stream)
            return pack(letters, self.channel.bits)

        return self.map_channel_inputs(packed_letters, vector, factor, header)

    def shortest_input(self, body: memoryview) -> float:
        """Return the least length of an input that can give a body, by its counts of letters."""
        bits = self.channel.bits
        if bits == 1:
            ones = int.from_bytes(body).bit_count()
            return self.channel.shortest_input(np.array([max(self.coordinates - ones, 0), ones]))
        counts = np.zeros(2**bits, np.int64)
        for _, letters in unpack(body, self.coordinates, bits):
            counts += np.bincount(letters, minlength=len(counts))
        return self.channel.shortest_input(counts)

    def undo(self, sums: np.ndarray, public_seed: int) -> np.ndarray:
        """Return the sum of the vectors, from that of the channel's outputs. `sums` is reused."""
        if self.sketch is not None:
            return self.sketch.undo(sums, public_seed)
        if self.rotation is not None:
            for segment in segments(len(sums)):
                self.rotation.undo(sums[segment], public_seed)
        return sums


@lru_cache(maxsize=16)
def _cached_rdp(pipeline: Pipeline, orders: tuple[float, ...], adjacency: str) -> np.ndarray:
    radius = pipeline.radius(adjacency)
    return pipeline.channel.rdp(np.array(orders), adjacency, pipeline.coordinates, radius)


class LetterTally:
    """The sum of a round's letters, kept as integers until the total is asked for."""

    def __init__(self, pipeline: Pipeline, public_seed: int) -> None:
        self._pipeline = pipeline
        self._public_seed = public_seed
        self._alphabet, self._step = pipeline.channel.integer_alphabet
        length = pipeline.dimension if pipeline.sketch is None else pipeline.sketch.width
        self._sums = np.zeros(length, np.int64)

        # Letters that count ones are first added up as single bytes, which is several times faster.
        self._recent_ones: np.ndarray | None = None
        self._recent_responses = 0
        if isinstance(pipeline.channel, OneBitChannel) and pipeline.sketch is None:
            self._recent_ones = np.zeros(length, np.uint8)

    def add(self, header: Header, body: memoryview) -> None:
        """Add the letters of one payload."""
        pipeline = self._pipeline
        parts = unpack(body, pipeline.coordinates, pipeline.channel.bits)
        if self._recent_ones is not None:
            responses = len(self._alphabet) - 1
            if self._recent_responses + responses > _MAX_BYTE:
                self._add_recent(self._recent_ones)
            self._recent_responses += responses
            for segment, letters in parts:
                self._recent_ones[segment] += letters
        elif pipeline.sketch is not None:
            positions = pipeline.sketch.positions(header)
            for segment, letters in parts:
                np.add.at(self._sums, positions[segment], self._alphabet.take(letters))
        else:
            for segment, letters in parts:
                self._sums[segment] += self._alphabet.take(letters)

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""
        if self._recent_ones is not None:
            self._add_recent(self._recent_ones)
        return self._pipeline.undo(self._sums * self._step, self._public_seed)

    def _add_recent(self, ones: np.ndarray) -> None:
        """Move the recent responses into the sums, where each counts as 1 or -1."""
        for segment in segments(len(ones)):
            self._sums[segment] += 2 * ones[segment].astype(np.int16) - self._recent_responses
        ones[:] = 0
        self._recent_responses = 0


def _usable_cores() -> int:
    """Return the number of cores, or this process's share of them if OMP_NUM_THREADS gives one."""
    cores = os.cpu_count() or 1
    share = os.environ.get("OMP_NUM_THREADS", "")
    if share.isdecimal() and int(share) > 0:
        return min(int(share), cores)
    return cores
