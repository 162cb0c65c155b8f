"""The payload format: a 32-byte header, then the body. docs/formats.md describes it."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

VERSION = 1
_FIELDS = struct.Struct("<B7sIQQ")
_CHECKSUM = struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
FINGERPRINT_BYTES = 7
MAX_SEED = 2**64 - 1


class PayloadError(ValueError):
    """A payload is damaged, or was not made by this mechanism for this model."""


class Header(NamedTuple):
    """What a decoder needs besides the mechanism. None of it depends on the data."""

    fingerprint: bytes
    dimension: int
    public_seed: int
    sample_seed: int


def write(header: Header, body: Iterable[bytes]) -> bytes:
    """Join a header, its checksum and the parts of a body."""
    fields, parts = _FIELDS.pack(VERSION, *header), list(body)
    checksum = zlib.crc32(fields)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([fields, _CHECKSUM.pack(checksum), *parts])


def read(
    payload: object, *, fingerprint: bytes, dimension: int, size: int
) -> tuple[Header, memoryview]:
    """Return the header and the body, or raise `PayloadError` unless all is as expected."""
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise PayloadError(f"A payload is bytes from encode(), not {type(payload).__name__}.")
    data = memoryview(payload).cast("B")
    if len(data) < HEADER_BYTES:
        raise PayloadError(f"The payload is cut short: {len(data)} bytes of {size}.")
    version, *fields = _FIELDS.unpack_from(data)
    header, body = Header(*fields), data[HEADER_BYTES:]
    if version != VERSION:
        raise PayloadError(
            f"The payload has format version {version}, not {VERSION}. It is damaged, or the two "
            "sides run different releases of flwr-mvu."
        )
    if header.fingerprint != fingerprint:
        raise PayloadError("The payload is from another mechanism. Give both sides the same one.")
    if header.dimension != dimension:
        raise PayloadError(f"The payload is for dimension {header.dimension}, not {dimension}.")
    if len(data) != size:
        raise PayloadError(f"The payload has {len(data)} bytes, not {size}.")
    if _CHECKSUM.unpack_from(data, _FIELDS.size) != (
        zlib.crc32(body, zlib.crc32(data[: _FIELDS.size])),
    ):
        raise PayloadError("The payload is garbled: its checksum does not match.")
    return header, body
