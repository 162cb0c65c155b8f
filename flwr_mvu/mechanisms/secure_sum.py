"""The secure sum: discrete Gaussian letters that are masked, so that only their sum shows.

See "Secure sums" in docs/proofs.md, where `members` is n, `colluders` is t and `bits` is b.
`masking` makes the masks.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import Self

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.lattice import hiding_deviation
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import SMALL_MODEL, Average, Tally
from flwr_mvu.mechanisms.discrete import WIDTH
from flwr_mvu.mechanisms.normal import LARGEST_SUM, NormalNoise
from flwr_mvu.mechanisms.steps import discrete_gaussian
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.randomness import KeyStream, SecretStream
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.screening import SLACK, shortest_input
from flwr_mvu.mechanisms.steps.segments import (
    SEGMENT,
    pack_words,
    packed_bytes,
    packed_slice,
    segments,
    unpack_words,
)

MAX_MEMBERS = 1024
WIDE_BITS = 64
"""With words of this many bits, no sum can wrap."""
_MIN_NARROW_BITS = 4
_MAX_NARROW_BITS = 32
_MIN_LETTER_WIDTH = 3.0
"""In steps. The proof needs this much."""
_MIN_HONEST_VARIANCE = 92.0
"""In squared steps. With this much in the honest members' sum, the lattice costs under 5%."""
_WRAP_CHANCE = 1e-6
"""With this chance at most, the noise alone makes some coordinate too large for its word."""
_SIGNAL_IN_DEVIATIONS = 4.7
"""Narrow words also leave room for this many deviations of a rotated coordinate of the inputs."""
_TAG = np.dtype("<u8")

Mask = Callable[[np.ndarray], None]
"""Adds a member's next masks to unsigned words, in place."""


class SumError(PayloadError):
    """The members' payloads do not add up to a true sum. `has_wrapped` says if it was too large."""

    def __init__(self, has_wrapped: bool) -> None:
        if has_wrapped:
            message = "The sum was too large for its words. The next has wider ones."
        else:
            message = "The masks did not cancel: a payload is damaged, or the requests differed."
        super().__init__(message)
        self.has_wrapped = has_wrapped


class SecureSum(NormalNoise):
    """A mechanism whose members each add a part of the noise, and mask their letters.

    The letters of any `members - colluders` members together hide as well as normal noise of
    `noise_multiplier`. Its cost states that bound, and beside it the local bound of one member's
    letters, which holds however many side with the server. `among` fits the mechanism to a round.
    Its `repr` and its fingerprint are the same in all rounds.

    Attributes
    ----------
    colluders : int
        The most members that may side with the server.
    members : int
        The number of payloads in the round's sum.
    bits : int
        The size of a word. The sum is taken modulo 2^bits.
    mask : callable, optional
        On a node, what masks its words.
    """

    colluders = 1
    members = 2
    bits = WIDE_BITS
    mask: Mask | None = None

    def against(self, colluders: int) -> Self:
        """Return the mechanism that stands this many colluders, among the fewest members."""
        mechanism = copy.copy(self)
        mechanism.colluders = checks.integer("mvu-colluders", colluders, 0, MAX_MEMBERS - 1)
        mechanism.members = colluders + 1
        return mechanism

    def among(self, members: int, bits: int = WIDE_BITS, mask: Mask | None = None) -> Self:
        """Return the mechanism of one round. Without a `mask` it cannot encode."""
        if not self.colluders < members <= MAX_MEMBERS:
            raise ValueError(
                f"With mvu-colluders={self.colluders}, a secure sum needs {self.colluders + 1} "
                f"to {MAX_MEMBERS:,} members, and has {members}."
            )
        mechanism = copy.copy(self)
        mechanism.members = members
        mechanism.mask = mask
        if bits == WIDE_BITS:
            mechanism.bits = WIDE_BITS
        else:
            mechanism.bits = checks.integer("bits", bits, _MIN_NARROW_BITS, _MAX_NARROW_BITS)
        return mechanism

    def bits_for(self, dimension: int, members: int, peak: float) -> int:
        """Return the size of word for a sum whose rotated coordinates reach `peak` clip norms.

        It also suffices for the noise, and for inputs that agree on a fifth of their length.
        """
        narrow = self.among(members, _MAX_NARROW_BITS)
        signal = members * self.divisor / 5 / math.sqrt(dimension)
        noise = math.sqrt(members * narrow._variance(dimension))
        noise_in_deviations = -NormalDist().inv_cdf(_WRAP_CHANCE / 2 / dimension)
        expected = math.hypot(_SIGNAL_IN_DEVIATIONS * signal, noise_in_deviations * noise)
        largest_letter = max(expected, peak) / narrow._step
        bits = math.ceil(math.log2(largest_letter)) + 1  # One is for the sign.
        if dimension < SMALL_MODEL or bits > _MAX_NARROW_BITS:
            return WIDE_BITS
        return bits

    def letters_of(self, words: np.ndarray) -> np.ndarray:
        """Return the signed whole numbers that words without a mask stand for."""
        unused_bits = WIDE_BITS - self.bits
        return (words.astype(np.int64) << unused_bits) >> unused_bits

    def values_of(self, words: np.ndarray, public_seed: int) -> np.ndarray:
        """Return the vector that words without a mask stand for, in clip norms."""
        rotation = self._rotation(len(words))
        values = np.empty(len(words))
        for segment in segments(len(words)):
            values[segment] = self.letters_of(words[segment]) * self._step
            if rotation is not None:
                rotation.undo(values[segment], public_seed)
        return values

    def average(
        self, dimension: int, public_seed: int | None = None, longest: float | None = None
    ) -> Average:
        return MaskedAverage(self, dimension, public_seed, longest)

    def body_bytes(self, dimension: int) -> int:
        return packed_bytes(dimension, self.bits) + _TAG.itemsize

    @property
    def _honest_members(self) -> int:
        return self.members - self.colluders

    @property
    def _width(self) -> float:
        """The deviation of one member's letter, in steps. A smaller one takes fewer bits."""
        if self.bits == WIDE_BITS:
            return WIDTH
        return max(math.sqrt(_MIN_HONEST_VARIANCE / self._honest_members), _MIN_LETTER_WIDTH)

    @property
    def _step(self) -> float:
        """The step, in clip norms, at which the honest sum hides as `noise_multiplier` says."""
        honest_width = self._width * math.sqrt(self._honest_members)
        return self._sigma / hiding_deviation(deviation=honest_width, width=honest_width)

    def _rotation(self, dimension: int) -> Rotation | None:
        """Return the rotation that spreads a sum, so that narrow words can hold it."""
        if self.bits == WIDE_BITS:
            return None
        return Rotation.for_dimension(dimension, largest_block=SEGMENT)

    def _settings(self) -> dict[str, object]:
        return super()._settings() | {"colluders": self.colluders}

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterator[bytes]:
        if self.mask is None:
            raise ValueError("A letter of a secure sum never leaves without its mask.")
        stream = SecretStream()
        rotation = self._rotation(len(vector))
        tag = _Tag(header.public_seed)
        scale = factor / self._step
        largest_input = LARGEST_SUM if self.adjacency == ADD_REMOVE else 1
        # This is below 2^48, so the letters of 1,024 members fit a wide word.
        largest_centre = largest_input / self._step

        for segment in segments(len(vector)):
            centres = discrete_gaussian.clamped_centres(vector[segment], scale, largest_centre)
            if rotation is not None:
                centres = rotation.apply(centres, header.public_seed)
            letters = discrete_gaussian.draw(centres, self._width, stream).astype(np.int64)
            tag.add(letters)
            words = letters.astype(_word_type(self.bits))
            self.mask(words)
            yield pack_words(words, self.bits)
        self.mask(tag.word)
        yield tag.word.tobytes()

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        raise ValueError("Masked payloads have only the average of their whole round.")

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        return 0.0  # Masked words are uniform, whatever the input.

    def _variance(self, dimension: int) -> float:
        return (self._width * self._step) ** 2

    def _cost(self, dimension: int) -> Cost:
        """Return the bounds on the sum, and beside them those on one member's letters alone."""
        own_deviation = hiding_deviation(self._width * self._step, self._width)
        local = self._gaussian_cost(own_deviation)
        return replace(super()._cost(dimension), colluders=self.colluders, local=local)


class MaskedAverage(Average):
    """The mean of one round of a secure sum. It adds up words, and checks them against the tags.

    Attributes
    ----------
    peak : float
        Once the sum is decoded, its largest rotated coordinate, in clip norms.
    """

    _mechanism: SecureSum

    def __init__(
        self, mechanism: SecureSum, dimension: int, public_seed: int | None, longest: float | None
    ) -> None:
        super().__init__(mechanism, dimension, public_seed, longest)
        self.peak = 0.0
        self._words = np.zeros(dimension, _word_type(mechanism.bits))
        self._sum_of_tags = np.zeros(1, _TAG)
        self._public_seed = public_seed or 0

    def add(self, payloads: Iterable[object]) -> None:
        """Add all of `payloads`, or raise `PayloadError` and add none."""
        bits = self._mechanism.bits
        checked = [self._read(payload) for payload in payloads]
        for header, body in checked:
            self._public_seed = header.public_seed
            for segment in segments(len(self._words)):
                sums = self._words[segment]
                sums += unpack_words(body[packed_slice(segment, bits)], len(sums), bits, sums.dtype)
            self._sum_of_tags += np.frombuffer(body[-_TAG.itemsize :], _TAG)
            self.count += 1

    def partial_sum(self) -> np.ndarray:
        """Return what `resume` needs to go on from here: the words, and then the tag."""
        return np.append(self._words, self._sum_of_tags)

    def resume(self, partial_sum: np.ndarray, count: int) -> None:
        """Go on from the `partial_sum` of an earlier average of `count` payloads."""
        self._words[:] = partial_sum[:-1]
        self._sum_of_tags[:] = partial_sum[-1]
        self.count = count

    def _decode(self) -> np.ndarray:
        mechanism = self._mechanism
        if self.count != mechanism.members:
            raise PayloadError(f"Only {self.count} of its {mechanism.members} members are in it.")
        tag_of_sum = _Tag(self._public_seed)
        for segment in segments(len(self._words)):
            letters = mechanism.letters_of(self._words[segment])
            tag_of_sum.add(letters)
            self.peak = max(self.peak, int(np.abs(letters).max()) * mechanism._step)
        difference = int((self._sum_of_tags - tag_of_sum.word)[0])
        if difference != 0:
            # Wrapping changes a letter by a multiple of 2^bits, and so the tag too.
            raise SumError(has_wrapped=difference % 2**mechanism.bits == 0)
        values = mechanism.values_of(self._words, self._public_seed)
        deviation = math.sqrt(self.count * mechanism._variance(len(values)))
        if shortest_input([values], deviation) > SLACK * self.count * self._longest_input:
            raise PayloadError("No honest members could send this sum. The masks hide who did.")
        return values


class _Tag:
    """A check on a vector of letters: their sum with public random weights, modulo 2^64.

    It is linear, so the members' tags add up to the tag of their true sum.
    """

    def __init__(self, public_seed: int) -> None:
        self._weights = KeyStream(hashlib.sha256(f"flwr-mvu tag {public_seed}".encode()).digest())
        self.word = np.zeros(1, _TAG)

    def add(self, letters: np.ndarray) -> None:
        """Take in the next int64 letters."""
        self.word += self._weights.integers(len(letters), _TAG) @ letters.view(np.uint64)


def _word_type(bits: int) -> np.dtype:
    """Return the narrowest unsigned little-endian type with at least this many bits."""
    return np.min_scalar_type(2**bits - 1).newbyteorder("<")
