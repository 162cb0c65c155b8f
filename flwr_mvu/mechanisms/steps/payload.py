"""The payload format: a 32-byte header, then the body. docs/formats.md describes it."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

VERSION = 1
FINGERPRINT_BYTES = 7
SEED_BYTES = 8
MAX_SEED = 2 ** (8 * SEED_BYTES) - 1
_FIELDS = struct.Struct("<B7sIQQ")
"""The version, and then the fields of `Header`."""
_CHECKSUM = struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size


class PayloadError(ValueError):
    """A payload is damaged, or was not made by this mechanism for this model."""


class Header(NamedTuple):
    """What a decoder needs besides the mechanism. None of it depends on the data.

    Attributes
    ----------
    fingerprint : bytes
        That of the mechanism.
    dimension : int
        The length of the vector.
    public_seed : int
        The seed that all reports of a round share.
    sample_seed : int
        The report's own public seed: of its sample of a sketch, or of its codebook.
    """

    fingerprint: bytes
    dimension: int
    public_seed: int
    sample_seed: int


def write(header: Header, body: Iterable[bytes]) -> bytes:
    """Return the payload with this header and these parts of a body."""
    fields = _FIELDS.pack(VERSION, *header)
    parts = list(body)
    checksum = _CHECKSUM.pack(_checksum([fields, *parts]))
    return b"".join([fields, checksum, *parts])


def read(
    payload: object, *, fingerprint: bytes, dimension: int, size: int
) -> tuple[Header, memoryview]:
    """Return the header and the body of a payload.

    Raises
    ------
    PayloadError
        Unless it is `size` undamaged bytes, with this fingerprint and this dimension.
    """
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise PayloadError(f"A payload is bytes from encode(), not {type(payload).__name__}.")
    data = memoryview(payload).cast("B")
    if len(data) < HEADER_BYTES:
        raise PayloadError(f"The payload is cut short: {len(data)} bytes of {size}.")
    version, *fields = _FIELDS.unpack_from(data)
    if version != VERSION:
        raise PayloadError(
            f"The payload has format version {version}, not {VERSION}. It is damaged, or the two "
            "sides run different releases of flwr-mvu."
        )
    header = Header(*fields)
    if header.fingerprint != fingerprint:
        raise PayloadError("The payload is from another mechanism. Give both sides the same one.")
    if header.dimension != dimension:
        raise PayloadError(f"The payload is for dimension {header.dimension}, not {dimension}.")
    if len(data) != size:
        raise PayloadError(f"The payload has {len(data)} bytes, not {size}.")
    body = data[HEADER_BYTES:]
    [stated_checksum] = _CHECKSUM.unpack_from(data, _FIELDS.size)
    if stated_checksum != _checksum([data[: _FIELDS.size], body]):
        raise PayloadError("The payload is garbled: its checksum does not match.")
    return header, body


def _checksum(parts: Iterable[bytes | memoryview]) -> int:
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return checksum
