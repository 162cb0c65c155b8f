"""Secret randomness for noise, and public randomness that both sides derive from a seed."""

import hashlib
import os
from functools import lru_cache

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import DTypeLike

_ZEROS = memoryview(bytes(2**19))
_AES_BLOCK = 16
_BYTES_PER_KEY = 2**30


class KeyStream:
    """AES-256 in counter mode. A key serves for up to 2^36 bytes."""

    def __init__(self, key: bytes) -> None:
        # GCM's key stream is counter mode, and OpenSSL runs it about twice as fast as its CTR.
        self._encryptor = Cipher(algorithms.AES(key), modes.GCM(bytes(12))).encryptor()

    def integers(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """Return `count` integers, uniform over all values of `dtype`."""
        size = count * np.dtype(dtype).itemsize
        buffer = np.empty(size + _AES_BLOCK, np.uint8)
        for start in range(0, size, len(_ZEROS)):
            self._encryptor.update_into(_ZEROS[: size - start], buffer.data[start:])
        return buffer[:size].view(dtype)


class SecretStream(KeyStream):
    """A stream under a new key from the operating system.

    Each encoding makes its own stream, so no state survives to be copied by a fork.
    """

    def __init__(self) -> None:
        self._new_key()

    def _new_key(self) -> None:
        super().__init__(os.urandom(32))
        self._used = 0

    def integers(self, count: int, dtype: DTypeLike) -> np.ndarray:
        if self._used > _BYTES_PER_KEY:
            self._new_key()
        self._used += count * np.dtype(dtype).itemsize
        return super().integers(count, dtype)

    def below(self, bound: int) -> int:
        """Return an integer that is exactly uniform on [0, bound), for a bound up to 2^64."""
        shift = 64 - (bound - 1).bit_length()
        while (value := int(self.integers(1, np.uint64)[0]) >> shift) >= bound:
            pass
        return value


def public_bytes(seed: int, purpose: str, count: int) -> bytes:
    """Return bytes that depend on the arguments alone, on every platform and NumPy version."""
    return hashlib.shake_128(f"flwr-mvu {purpose} {seed}".encode()).digest(count)


@lru_cache(maxsize=4)
def public_signs(seed: int, purpose: str, count: int) -> np.ndarray:
    """Return `count` float32 signs. Cached, so callers must not write to them."""
    random = np.frombuffer(public_bytes(seed, purpose, -(-count // 8)), np.uint8)
    return (1 - 2 * np.unpackbits(random, count=count).view(np.int8)).astype(np.float32)
