"""A rounded copy of a model, which travels whole or as a change of a few bits a parameter.

Each segment of a copy holds multiples of one power of two, so the whole copy is a list of small
integers. The server and the nodes make their copies with the same two functions, `read_whole` and
`apply_change`. Each of their steps is exact or is one IEEE operation, so the copies are equal bit
for bit on any platform. docs/formats.md has both formats.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import seeded_signs
from flwr_mvu.mechanisms.steps.rotation import hadamard, inverse_hadamard
from flwr_mvu.mechanisms.steps.segments import pack_words, packed_bytes, segments, unpack_words
from flwr_mvu.plans.settings import MAX_DOWNLOAD_BITS
from flwr_mvu.queries.update import Arrays

MAX_COPY_BYTES = 800_000_000
"""For the rounded arrays, and again for the fixed ones. Flower holds a node's state in 2 GB."""
DTYPES = ("float16", "float32", "float64")
NAME_BYTES = 16

_BLOCK = 256
"""So many values are rotated together, and share a scale. As a power of 16, it rotates exactly."""
_STEPS = (1.596, 0.9957, 0.5860, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308)
"""For 1 to 8 bits: the even spacing of letters with the least error on a standard normal."""
_ERRORS = (0.603, 0.345, 0.194, 0.107, 0.0591, 0.0322, 0.0174, 0.00937)
"""The root mean square of that error."""
_FIRST_SPACING = 1 / 16
"""As a share of the values' deviation. It takes about 8 bits."""
_FINEST_BITS = 22
"""A spacing lies at most so many bits below a segment's largest value."""
_LEVEL_BITS = 40
"""So many bits below its largest value, every value of a rounded segment is a whole number."""
_LOWEST_EXPONENT = -120
"""Above it, float32 has no subnormal number, which some processors would flush to zero."""
_LARGEST_VALUE = 2.0**100
_WORD = np.dtype("<u4")
_WORD_BITS = 32
_SCALE = np.dtype("<f2")
_WHOLE_HEAD = np.dtype([("exponent", "i1"), ("width", "u1"), ("lowest", "<i4")])
FLOAT32_BYTES = 4
_TYPICAL_WIDTH = 9


class ArrayLayout(NamedTuple):
    """An array of a copy, without its values."""

    name: str
    dtype: str
    shape: tuple[int, ...]


def can_round(array: np.ndarray) -> bool:
    """Return whether a copy can hold this array: plain floats, none of them huge or NaN."""
    if array.dtype.name not in DTYPES or not array.dtype.isnative or not array.size:
        return False
    return float(array.min()) > -_LARGEST_VALUE and float(array.max()) < _LARGEST_VALUE


def layout_of(arrays: Arrays) -> list[ArrayLayout]:
    """Return the names, types and shapes of the arrays, in their order."""
    return [ArrayLayout(name, array.dtype.name, array.shape) for name, array in arrays.items()]


def name_of(copy: Arrays) -> bytes:
    """Return the hash by which a message names a copy."""
    digest = hashlib.sha256()
    for name, array in copy.items():
        digest.update(f"{len(name)} {name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.digest()[:NAME_BYTES]


# A whole copy.


def write_first(model: Arrays) -> bytes:
    """Round a model to about 8 bits a parameter, and return that copy for `read_whole`."""
    exponents = [
        _exponent_for(_FIRST_SPACING * float(values.std()), values)
        for values in _segments_of(model)
    ]
    return _write_levels(model, exponents)


def write_whole(copy: Arrays) -> bytes:
    """Return a copy for `read_whole`, without any loss."""
    return _write_levels(copy, [_exponent_of(values) for values in _segments_of(copy)])


def read_whole(layout: Sequence[ArrayLayout], body: bytes) -> dict[str, np.ndarray]:
    """Return the copy that `write_first` or `write_whole` has written.

    Raises
    ------
    ValueError
        Before any array is made, if the copy is too large or the body does not fit its layout.
    """
    sizes = [math.prod(array.shape) for array in layout]
    item_bytes = [np.dtype(array.dtype).itemsize for array in layout]
    check_size(sum(size * each for size, each in zip(sizes, item_bytes, strict=True)))
    lengths = [part.stop - part.start for size in sizes for part in segments(size)]
    head_bytes = len(lengths) * _WHOLE_HEAD.itemsize
    if len(body) < head_bytes:
        raise ValueError("it is cut short")
    heads = np.frombuffer(body, _WHOLE_HEAD, len(lengths))
    widths = heads["width"].tolist()
    if not all(1 <= width <= _WORD_BITS for width in widths):
        raise ValueError(f"a value has from 1 to {_WORD_BITS} bits")
    parts = _split(body, head_bytes, list(map(packed_bytes, lengths, widths)))

    copy = {array.name: np.empty(array.shape, array.dtype) for array in layout}
    for target, head, part in zip(_views_of(copy), heads.tolist(), parts, strict=True):
        exponent, width, lowest = head
        words = unpack_words(part, len(target), width, _WORD)
        _store(words.astype(np.float64) + lowest, exponent, target)
    return copy


def check_size(copy_bytes: int) -> None:
    """Raise ValueError if a node would not keep so many bytes."""
    if copy_bytes > MAX_COPY_BYTES:
        raise ValueError(f"a node keeps at most {MAX_COPY_BYTES:,} bytes")


def _write_levels(arrays: Arrays, exponents: Sequence[int]) -> bytes:
    """Return each segment as multiples of 2 to its exponent, in as many bits as they need."""
    heads = []
    parts = []
    for values, exponent in zip(_segments_of(arrays), exponents, strict=True):
        levels = np.rint(np.ldexp(values, -exponent))
        lowest = int(levels.min())
        words = (levels - lowest).astype(_WORD)
        width = max(int(words.max()).bit_length(), 1)
        heads.append((exponent, width, lowest))
        parts.append(pack_words(words, width))
    return b"".join([np.array(heads, _WHOLE_HEAD).tobytes(), *parts])


def _exponent_of(values: np.ndarray) -> int:
    """Return the exponent of the largest power of two that divides all of a copy's values."""
    finest = _top_exponent(values) - _LEVEL_BITS
    used_bits = int(np.bitwise_or.reduce(np.ldexp(values, -finest).astype(np.int64)))
    if not used_bits:
        return 0
    lowest_bit = used_bits & -used_bits
    return finest + lowest_bit.bit_length() - 1


# A change.


def write_change(model: Arrays, copy: Arrays, bits: int, base: bytes) -> bytes:
    """Return the step from a copy towards the model, in `bits` a parameter, for `apply_change`.

    A rotation spreads the step evenly, so that a few large values lose no more than the others.
    `base` is the copy's name.
    """
    parts = [bytes([bits])]
    for wanted, held in zip(_segments_of(model), _segments_of(copy), strict=True):
        change = np.zeros(_padded(len(held)))
        change[: len(held)] = wanted - held
        blocks = hadamard(change * _signs(base, len(change)), _BLOCK).reshape(-1, _BLOCK)
        mean_squares = np.mean(blocks**2, axis=1, keepdims=True)

        # A spacing below the letters' own error adds little to it, and keeps the whole copy short.
        error = _ERRORS[bits - 1] * math.sqrt(mean_squares.mean())
        exponent = _exponent_for(error, wanted, held)
        steps = _STEPS[bits - 1] * np.sqrt(mean_squares)
        scales = np.ldexp(steps / 2, -exponent).astype(_SCALE)
        places = np.floor(blocks / np.where(steps > 0, steps, 1)) + 2 ** (bits - 1)
        letters = np.clip(places, 0, 2**bits - 1).astype(_WORD).ravel()
        parts += [np.int8(exponent).tobytes(), scales.tobytes(), pack_words(letters, bits)]
    return b"".join(parts)


def apply_change(copy: Arrays, body: bytes, base: bytes) -> dict[str, np.ndarray]:
    """Return the next copy, from the one with the name `base` and what `write_change` wrote.

    Raises
    ------
    ValueError
        If the body does not fit the copy.
    """
    bits = body[0] if body else 0
    if not 1 <= bits <= MAX_DOWNLOAD_BITS:
        raise ValueError(f"a change has from 1 to {MAX_DOWNLOAD_BITS} bits")
    lengths = [len(view) for view in _views_of(copy)]
    parts = _split(body, 1, [_segment_bytes(length, bits) for length in lengths])

    changed = {name: np.empty(array.shape, array.dtype) for name, array in copy.items()}
    for target, held, part in zip(_views_of(changed), _segments_of(copy), parts, strict=True):
        count = _padded(len(held))
        exponent = int.from_bytes(part[:1], signed=True)
        scales = np.frombuffer(part, _SCALE, count // _BLOCK, offset=1)
        if not np.isfinite(scales).all():
            raise ValueError("a scale is not finite")
        letters = unpack_words(part[1 + scales.nbytes :], count, bits, _WORD)

        # A block holds small multiples of its scale, so its sums are exact in any order.
        odd_numbers = 2.0 * letters - (2**bits - 1)
        blocks = odd_numbers.reshape(-1, _BLOCK) * scales[:, np.newaxis]
        change = inverse_hadamard(blocks.ravel(), _BLOCK) * _signs(base, count)
        levels = np.rint(np.ldexp(held, -exponent) + change[: len(held)])
        _store(levels, exponent, target)
    return changed


def distance(model: Arrays, copy: Arrays) -> float:
    """Return the Euclidean distance between a model and its copy."""
    pairs = zip(_segments_of(model), _segments_of(copy), strict=True)
    return math.sqrt(sum(float(np.sum((wanted - held) ** 2)) for wanted, held in pairs))


def _signs(base: bytes, count: int) -> np.ndarray:
    """Return the rotation's signs. They are the same in every array, so equal arrays stay equal."""
    return seeded_signs(int.from_bytes(base), "download", count)


def _padded(length: int) -> int:
    return math.ceil(length / _BLOCK) * _BLOCK


def _segment_bytes(length: int, bits: int) -> int:
    """Return the size of a segment's change: its exponent, its scales and its letters."""
    count = _padded(length)
    return 1 + count // _BLOCK * _SCALE.itemsize + packed_bytes(count, bits)


# What a run will send.


def change_bytes(dimension: int, bits: int) -> int:
    """Return about what a node with the last copy receives in a round. 0 bits are exact float32."""
    return _segment_bytes(dimension, bits) if bits else dimension * FLOAT32_BYTES


def whole_bytes(dimension: int) -> int:
    """Return about what a node without the last copy receives. It depends on the values."""
    return packed_bytes(dimension, _TYPICAL_WIDTH)


def download_bytes(dimension: int, bits: int, rounds: int = 1, evaluations: int = 0) -> int:
    """Return about what a node that is in every round receives of a model's trained arrays.

    Examples
    --------
    >>> download_bytes(25_600, bits=0, rounds=30), download_bytes(25_600, bits=2, rounds=30)
    (3072000, 220229)
    """
    exact = change_bytes(dimension, bits=0)
    first = whole_bytes(dimension) if bits else exact
    training = first + (rounds - 1) * change_bytes(dimension, bits) if rounds else 0
    return training + evaluations * exact


# Segments.


def _views_of(arrays: Arrays) -> Iterator[np.ndarray]:
    """Yield the segments of each array in turn. Those of a new array can be written to."""
    for array in arrays.values():
        flat = array.reshape(-1)
        for part in segments(len(flat)):
            yield flat[part]


def _segments_of(arrays: Arrays) -> Iterator[np.ndarray]:
    return (view.astype(np.float64) for view in _views_of(arrays))


def _split(body: bytes, start: int, sizes: Sequence[int]) -> list[memoryview]:
    """Return the parts of these sizes that follow `start`, and fill the body."""
    expected = start + sum(sizes)
    if len(body) != expected:
        raise ValueError(f"it has {len(body):,} bytes, and not {expected:,}")
    parts = []
    for size in sizes:
        parts.append(memoryview(body)[start : start + size])
        start += size
    return parts


def _exponent_for(spacing: float, *sides: np.ndarray) -> int:
    """Return the exponent of the power of two below `spacing`, or the finest that `sides` allow."""
    finest = max(max(map(_top_exponent, sides)) - _FINEST_BITS, _LOWEST_EXPONENT)
    if not spacing:
        return finest
    _, exponent_above = math.frexp(spacing)
    return max(exponent_above - 1, finest)


def _top_exponent(values: np.ndarray) -> int:
    """Return the exponent of the first power of two above all the values' sizes."""
    largest = float(np.abs(values).max())
    return math.frexp(largest)[1] if largest else _LOWEST_EXPONENT


def _store(levels: np.ndarray, exponent: int, target: np.ndarray) -> None:
    """Write these multiples of a power of two into a segment."""
    highest = float(np.finfo(target.dtype).max)
    target[:] = np.clip(np.ldexp(levels, exponent), -highest, highest)
    target += 0  # It turns -0.0 into 0.0, as whole numbers have only that.
