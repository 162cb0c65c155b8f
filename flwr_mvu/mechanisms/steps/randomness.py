"""Secret randomness for noise, and public randomness that both sides derive from a seed.

All noise comes from a `SecretStream`, which no seed of Python, NumPy or torch touches. The
`seeded_*` functions are public, and no guarantee rests on them.
"""

import hashlib
import math
import os
from functools import lru_cache

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import DTypeLike

_KEY_BYTES = 32
_NONCE = bytes(12)
"""A key makes only one stream, so the nonce can be fixed."""
_AES_BLOCK_BYTES = 16
_ZEROS = memoryview(bytes(2**19))
_BYTES_PER_SECRET_KEY = 2**30
_WORD = np.dtype("<u4")


class KeyStream:
    """The key stream of AES-256 in counter mode. A key serves for up to 2^36 bytes."""

    def __init__(self, key: bytes) -> None:
        # GCM's key stream is counter mode, and OpenSSL runs it about twice as fast as its CTR.
        self._encryptor = Cipher(algorithms.AES(key), modes.GCM(_NONCE)).encryptor()

    def integers(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Return `count` integers, uniform over all values of `dtype`."""
        size = count * np.dtype(dtype).itemsize
        buffer = np.empty(size + _AES_BLOCK_BYTES, np.uint8)  # The cipher asks for a spare block.
        for start in range(0, size, len(_ZEROS)):
            self._encryptor.update_into(_ZEROS[: size - start], buffer.data[start:])
        return buffer[:size].view(dtype)


class SecretStream(KeyStream):
    """A stream under a new key from the operating system.

    Each encoding makes its own stream, so no state survives to be copied by a fork.
    """

    def __init__(self) -> None:
        self._take_new_key()

    def integers(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Return `count` integers, uniform over all values of `dtype`."""
        if self._bytes_used > _BYTES_PER_SECRET_KEY:
            self._take_new_key()
        self._bytes_used += count * np.dtype(dtype).itemsize
        return super().integers(count, dtype)

    def below(self, bound: int) -> int:
        """Return an integer that is exactly uniform on [0, bound), for a bound up to 2^64."""
        spare_bits = 64 - (bound - 1).bit_length()
        while True:
            value = int(self.integers(1, np.uint64)[0]) >> spare_bits
            if value < bound:
                return value

    def _take_new_key(self) -> None:
        super().__init__(os.urandom(_KEY_BYTES))
        self._bytes_used = 0


def seeded_bytes(seed: int, purpose: str, count: int) -> bytes:
    """Return public bytes that depend on the arguments alone, on every platform and version."""
    return hashlib.shake_128(f"flwr-mvu {purpose} {seed}".encode()).digest(count)


def seeded_bits(seed: int, purpose: str, count: int) -> np.ndarray:
    """Return `count` public bits, as uint8."""
    packed = seeded_bytes(seed, purpose, math.ceil(count / 8))
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count)


def seeded_words(seed: int, purpose: str, count: int) -> np.ndarray:
    """Return `count` public uint32 values."""
    return np.frombuffer(seeded_bytes(seed, purpose, count * _WORD.itemsize), _WORD)


@lru_cache(maxsize=4)
def seeded_signs(seed: int, purpose: str, count: int) -> np.ndarray:
    """Return `count` public signs. They are cached, so callers must not write to them."""
    return to_signs(seeded_bits(seed, purpose, count))


def to_signs(bits: np.ndarray) -> np.ndarray:
    """Return 1 for each bit of 0 and -1 for each bit of 1, as float32."""
    return (1 - 2 * bits.view(np.int8)).astype(np.float32)
