"""Turning what a subclass has privatised into a payload's body, and back."""

import math
from typing import NamedTuple, Self

import numpy as np

from flwr_mvu.mechanisms.steps.payload import PayloadError

Output = np.ndarray | bytes
"""What a subclass's `privatise` returns, and its `estimate` takes."""


class EncodingError(ValueError):
    """A subclass's `privatise` has failed, or has broken a rule. The text holds no data."""


class BodyFormat(NamedTuple):
    """The type and the shape of an output. Booleans take one bit each."""

    dtype: np.dtype | None
    """It is little-endian. None stands for bytes."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, output: object) -> Self | None:
        """Return the format of bytes or of an array of finite numbers, and else None."""
        if isinstance(output, bytes):
            return cls(None, (len(output),))
        if not isinstance(output, np.ndarray) or output.dtype.kind not in "biuf":
            return None
        if not np.isfinite(output).all():
            return None
        return cls(output.dtype.newbyteorder("<"), output.shape)

    @property
    def size(self) -> int:
        """The length of a body, in bytes."""
        count = math.prod(self.shape)
        if self.dtype is None:
            return count
        return math.ceil(count / 8) if self.dtype.kind == "b" else count * self.dtype.itemsize

    def write(self, output: Output) -> bytes:
        """Return the body of an output that has this format."""
        if isinstance(output, bytes):
            return output
        if output.dtype.kind == "b":
            return np.packbits(output).tobytes()
        return np.asarray(output, self.dtype).tobytes()

    def read(self, body: memoryview) -> Output:
        """Return the output that a body of the right size holds, or raise `PayloadError`."""
        if self.dtype is None:
            return bytes(body)
        if self.dtype.kind == "b":
            bits = np.unpackbits(np.frombuffer(body, np.uint8), count=math.prod(self.shape))
            return bits.astype(bool).reshape(self.shape)
        numbers = np.frombuffer(body, self.dtype)
        if not np.isfinite(numbers).all():
            raise PayloadError("The payload holds NaN or infinity.")
        return numbers.reshape(self.shape).copy()
