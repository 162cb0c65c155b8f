"""Discrete Gaussian letters that are masked, so that the server learns only their sum."""

import copy
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES
from flwr_mvu.accounting.bounds.gaussian_dp import Letters
from flwr_mvu.accounting.bounds.lattice import hiding_deviation, lattice_rdp
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import SMALL_MODEL, Average, Tally
from flwr_mvu.mechanisms.discrete import LARGEST_SUM, WIDTH
from flwr_mvu.mechanisms.normal import NormalNoise
from flwr_mvu.mechanisms.steps import discrete_gaussian
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.randomness import KeyStream, SecretStream
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.segments import (
    SEGMENT,
    pack_words,
    packed_bytes,
    segments,
    unpack_words,
)

MAX_MEMBERS = 1024
WIDE = 64
"""With words of this many bits, no sum can wrap."""
_MOST_NARROW = 32
_LEAST_WIDTH, _LEAST_VARIANCE = 3.0, 92.0
"""In steps: of one letter, which the proof needs, and of the honest sum, which loses under 5%."""
_TAG = np.dtype("<u8")


class SumError(PayloadError):
    """The members' payloads do not add up to a true sum."""

    def __init__(self, has_wrapped: bool) -> None:
        super().__init__(
            "The sum was too large for its words. The next has wider ones."
            if has_wrapped
            else "The masks did not cancel: a payload is damaged, or the requests differed."
        )
        self.has_wrapped = has_wrapped


class SecureSum(NormalNoise):
    """Any `members - colluders` letters together hide as normal noise of `noise_multiplier` does.

    `among` fits it to a round. Its name and its fingerprint are the same in all rounds.
    """

    colluders, members, bits = 1, 2, WIDE
    mask: Callable[[np.ndarray], None] | None = None

    def against(self, colluders: int) -> Self:
        made = copy.copy(self)
        made.colluders = checks.integer("mvu-colluders", colluders, 0, MAX_MEMBERS - 1)
        made.members = colluders + 1
        return made

    def among(
        self, members: int, bits: int = WIDE, mask: Callable[[np.ndarray], None] | None = None
    ) -> Self:
        """Return the mechanism of one round. A node also gives what masks its words."""
        if not self.colluders < members <= MAX_MEMBERS:
            raise ValueError(
                f"With mvu-colluders={self.colluders}, a secure sum needs {self.colluders + 1} "
                f"to {MAX_MEMBERS:,} members, and has {members}."
            )
        made = copy.copy(self)
        made.members, made.mask = members, mask
        made.bits = WIDE if bits == WIDE else checks.integer("bits", bits, 4, _MOST_NARROW)
        return made

    def bits_for(self, dimension: int, members: int, peak: float) -> int:
        """Return the bits for a sum whose rotated coordinates reach `peak` clip norms.

        They also suffice for the noise, and for inputs that agree on a fifth of their length.
        """
        narrow = self.among(members, _MOST_NARROW)
        agreed = members * self.divisor / 5 / math.sqrt(dimension)
        usual = 4.7 * math.sqrt(agreed**2 + members * narrow._variance(dimension))
        bits = math.ceil(math.log2(max(usual, peak) / narrow._step)) + 1
        return bits if dimension >= SMALL_MODEL and bits <= _MOST_NARROW else WIDE

    def letters_of(self, words: np.ndarray) -> np.ndarray:
        """Return the whole numbers that words without a mask stand for."""
        return words.astype(np.int64) << (WIDE - self.bits) >> (WIDE - self.bits)

    def values_of(self, words: np.ndarray, public_seed: int) -> np.ndarray:
        """Return the vector that they stand for, in clip norms."""
        values = np.empty(len(words))
        for segment in segments(len(words)):
            values[segment] = self.letters_of(words[segment]) * self._step
            if rotation := self._rotation(len(words)):
                rotation.undo(values[segment], public_seed)
        return values

    def average(self, dimension: int, public_seed: int | None = None) -> Average:
        return MaskedAverage(self, dimension, public_seed)

    @property
    def _width(self) -> float:
        narrow = math.sqrt(_LEAST_VARIANCE / (self.members - self.colluders))
        return WIDTH if self.bits == WIDE else max(narrow, _LEAST_WIDTH)

    @property
    def _step(self) -> float:
        together = self._width * math.sqrt(self.members - self.colluders)
        return self._sigma / hiding_deviation(together, together)

    def _rotation(self, dimension: int) -> Rotation | None:
        block = min(SEGMENT, 1 << (dimension.bit_length() - 1))
        return None if self.bits == WIDE else Rotation(block)

    def _settings(self) -> dict[str, object]:
        return super()._settings() | {"colluders": self.colluders}

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        if self.mask is None:
            raise ValueError("A letter of a secure sum never leaves without its mask.")
        stream, rotation = SecretStream(), self._rotation(len(vector))
        weights, tag = _tag_weights(header.public_seed), np.zeros(1, _TAG)
        # This is below 2^48, so the letters of 1,024 members fit a wide word.
        largest = (LARGEST_SUM if self.adjacency == ADD_REMOVE else 1) / self._step
        for segment in segments(len(vector)):
            with np.errstate(over="ignore"):
                centres = (vector[segment] * (factor / self._step)).clip(-largest, largest)
            if rotation:
                centres = rotation.apply(centres, header.public_seed)
            letters = discrete_gaussian.draw(centres, self._width, stream).astype(np.int64)
            tag += weights.integers(len(letters), _TAG) @ letters.view(np.uint64)
            self.mask(words := letters.astype(_word(self.bits)))
            yield pack_words(words, self.bits)
        self.mask(tag)
        yield tag.tobytes()

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        raise ValueError("Masked payloads have only the average of their whole round.")

    def body_bytes(self, dimension: int) -> int:
        return packed_bytes(dimension, self.bits) + _TAG.itemsize

    def _variance(self, dimension: int) -> float:
        return (self._width * self._step) ** 2

    def _cost(self, dimension: int) -> Cost:
        """Return the bounds on the sum, and beside them those on one member's letters alone."""
        alone = hiding_deviation(self._width * self._step, self._width)
        mu_squared = (DISTANCES[self.adjacency] / alone) ** 2
        local = Cost(lattice_rdp(mu_squared, ORDERS), letters=Letters(mu_squared))
        return replace(super()._cost(dimension), colluders=self.colluders, local=local)


class MaskedAverage(Average):
    """Adds up words, and checks their sum against that of the tags."""

    _mechanism: SecureSum

    def __init__(self, mechanism: SecureSum, dimension: int, public_seed: int | None) -> None:
        super().__init__(mechanism, dimension, public_seed)
        self._words, self._tag = np.zeros(dimension, _word(mechanism.bits)), np.zeros(1, _TAG)
        self._public_seed = public_seed or 0
        self.peak = 0.0
        """The largest rotated coordinate of the sum once it is decoded, in clip norms."""

    def add(self, payloads: Iterable[object]) -> None:
        bits, words = self._mechanism.bits, self._words
        for header, body in [self._read(payload) for payload in payloads]:
            self._public_seed = header.public_seed
            for segment in segments(len(words)):
                part = body[segment.start * bits // 8 : packed_bytes(segment.stop, bits)]
                words[segment] += unpack_words(part, len(words[segment]), bits, words.dtype)
            self._tag += np.frombuffer(body[-_TAG.itemsize :], _TAG)
            self.count += 1

    def partial_sum(self) -> np.ndarray:
        return np.append(self._words, self._tag)

    def resume(self, partial_sum: np.ndarray, count: int) -> None:
        self._words[:], self._tag[:], self.count = partial_sum[:-1], partial_sum[-1], count

    def _decode(self) -> np.ndarray:
        mechanism, left = self._mechanism, self._tag.copy()
        if self.count != mechanism.members:
            raise PayloadError(f"Only {self.count} of its {mechanism.members} members are in it.")
        weights = _tag_weights(self._public_seed)
        for segment in segments(len(self._words)):
            letters = mechanism.letters_of(self._words[segment])
            left -= weights.integers(len(letters), _TAG) @ letters.view(np.uint64)
            self.peak = max(self.peak, int(np.abs(letters).max()) * mechanism._step)
        if difference := int(left[0]):
            raise SumError(has_wrapped=difference % 2**mechanism.bits == 0)
        return mechanism.values_of(self._words, self._public_seed)


def _word(bits: int) -> np.dtype:
    return np.min_scalar_type(2**bits - 1).newbyteorder("<")


def _tag_weights(public_seed: int) -> KeyStream:
    """A member's tag is the sum of its whole letters with these public weights, modulo 2^64."""
    return KeyStream(hashlib.sha256(f"flwr-mvu tag {public_seed}".encode()).digest())
