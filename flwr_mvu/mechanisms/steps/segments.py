"""Cutting a vector into segments that fit the processor's cache, and packing each one's letters.

The segments are part of the payload's format, which docs/formats.md describes.
"""

from collections.abc import Iterator

import numpy as np

SEGMENT = 2**16

# In a new process, glibc returns each segment's temporaries to the kernel, and faulting them in
# again makes encoding several times slower. It stops once a larger block has been freed.
np.empty(2**24, np.uint8)


def segments(count: int) -> Iterator[slice]:
    """Split `count` coordinates into runs of `SEGMENT`. The last run also takes the remainder."""
    last_start = max(count // SEGMENT - 1, 0) * SEGMENT
    for start in range(0, last_start, SEGMENT):
        yield slice(start, start + SEGMENT)
    yield slice(last_start, count)


def packed_bytes(count: int, bits: int) -> int:
    """Return the size of `count` packed letters."""
    return (count * bits + 7) // 8


def packed_slice(segment: slice, bits: int) -> slice:
    """Return where the letters of a segment lie in a packed body."""
    return slice(packed_bytes(segment.start, bits), packed_bytes(segment.stop, bits))


def pack(letters: np.ndarray, bits: int) -> bytes:
    """Pack one segment: the lowest bit of every letter, then the next bit, and so on."""
    if bits == 1:
        return np.packbits(letters).tobytes()
    bit_values = 1 << np.arange(bits, dtype=np.uint8)
    return np.packbits(letters & bit_values[:, None]).tobytes()


def unpack(body: memoryview, count: int, bits: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each segment of a packed body of `count` letters, with its uint8 letters."""
    data = np.frombuffer(body, np.uint8)
    for segment in segments(count):
        packed = data[packed_slice(segment, bits)]
        yield segment, _unpack_segment(packed, segment.stop - segment.start, bits)


def _unpack_segment(packed: np.ndarray, count: int, bits: int) -> np.ndarray:
    bit_planes = np.unpackbits(packed, count=count * bits).reshape(bits, count)
    letters = bit_planes[0]
    for bit in range(1, bits):
        letters += bit_planes[bit] * np.uint8(2**bit)
    return letters


def pack_words(words: np.ndarray, bits: int) -> bytes:
    """Pack one segment of wider letters: the lowest byte of each, the next, and then as `pack`."""
    whole_bytes, other_bits = divmod(bits, 8)
    byte_planes = words.view(np.uint8).reshape(len(words), -1).T
    packed = byte_planes[:whole_bytes].tobytes()
    if other_bits > 0:
        packed += pack(byte_planes[whole_bytes] % 2**other_bits, other_bits)
    return packed


def unpack_words(data: memoryview, count: int, bits: int, word: np.dtype) -> np.ndarray:
    """Return the `count` words of the type `word` that `pack_words` packed."""
    whole_bytes, other_bits = divmod(bits, 8)
    packed = np.frombuffer(data, np.uint8)
    words = np.zeros(count, word)
    byte_planes = words.view(np.uint8).reshape(count, -1).T
    byte_planes[:whole_bytes] = packed[: whole_bytes * count].reshape(whole_bytes, count)
    if other_bits > 0:
        byte_planes[whole_bytes] = _unpack_segment(packed[whole_bytes * count :], count, other_bits)
    return words
