"""Putting requests, reports and arrays into Flower's messages, and taking them out.

Flower's older API, with NumPyClient, carries the same things in records of fixed names.
"""

import hashlib
import io
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict

from flwr_mvu.protocol.messages import PROTOCOL_KEY, PROTOCOL_VERSION, Report, Request
from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.protocol.rounding import NAME_BYTES

R = TypeVar("R")

RECORD = "mvu"
"""The name of the one record in a private reply."""
DOWNLOAD = "mvu-download"
"""The record that stands for the arrays which a node holds, or can make from those."""
LEGACY_MODEL = "fitins.parameters"
LEGACY_TENSOR_TYPE = "flwr-mvu"

_LEGACY_HELLO = "getpropertiesins.config"
_LEGACY_READINESS = "getpropertiesres.properties"
_LEGACY_STATUS = "getpropertiesres.status"
_LEGACY_SUCCESS: dict[str, Any] = {"code": 0, "message": "Success"}
_MOD_FAILED_PRECONDITION = 6
"""Flower's error code for a mod that refuses."""
_HEADER_FORMATS = {
    (1, 0): (2, np.lib.format.read_array_header_1_0),
    (2, 0): (4, np.lib.format.read_array_header_2_0),
}
"""For each version of NumPy's format: the bytes that give a header's length, and its reader."""
_MAX_HEADER_BYTES = 10_000
_MARKS_OF_A_REQUEST = (PROTOCOL_KEY, "mvu-public-seed", "mvu-hello")


def records_of(content: RecordDict, kind: type[R]) -> dict[str, R]:
    """Return the records of one kind. Flower's `config_records` stores each anew at every look."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def config_in(content: RecordDict, name: str) -> Mapping[str, Any]:
    """Return the config record of this name, or an empty mapping."""
    return records_of(content, ConfigRecord).get(name, {})


def read_request(content: RecordDict) -> Request:
    """Return the request in a message. That of a plain Flower strategy is empty.

    Raises
    ------
    ValueError
        If the request is damaged, or is of another protocol.
    """
    for record in records_of(content, ConfigRecord).values():
        if any(key in record for key in _MARKS_OF_A_REQUEST):
            return Request.from_config(record)
    return Request()


def is_hello(content: RecordDict) -> bool:
    """Return whether a message asks only if the node is ready."""
    return any(record.get("mvu-hello") for record in records_of(content, ConfigRecord).values())


def with_request(content: RecordDict, request: Request, config_key: str = "config") -> RecordDict:
    """Return a copy of a message's content, with the request added to its config record."""
    config = config_in(content, config_key)
    return RecordDict({**content, config_key: ConfigRecord({**config, **request.to_config()})})


def report_content(report: Report, legacy: bool) -> RecordDict:
    """Return the content of a private reply. The older API needs constant extra records."""
    if not legacy:
        record = ConfigRecord({"payloads": list(report.payloads), **report.facts})
        return RecordDict({RECORD: record})
    tensors = {
        str(place): Array("uint8", (len(payload),), LEGACY_TENSOR_TYPE, payload)
        for place, payload in enumerate(report.payloads)
    }
    return RecordDict(
        {
            "fitres.parameters": ArrayRecord(tensors),
            "fitres.num_examples": MetricRecord({"num_examples": 1}),
            "fitres.metrics": ConfigRecord(dict(report.facts)),
            "fitres.status": ConfigRecord(dict(_LEGACY_SUCCESS)),
        }
    )


def readiness_content(said: Mapping[str, Any], hello: Message) -> RecordDict:
    """Return the answer to a hello. The older API has it among a client's properties."""
    record = ConfigRecord({"protocol": PROTOCOL_VERSION, **said})
    if _LEGACY_HELLO not in hello.content:
        return RecordDict({RECORD: record})
    status = ConfigRecord(dict(_LEGACY_SUCCESS))
    return RecordDict({_LEGACY_READINESS: record, _LEGACY_STATUS: status})


def is_from_the_mod(content: RecordDict) -> bool:
    """Return whether a reply has the form of the mod's, in either API, and nothing beside it."""
    if content.keys() in ({RECORD}, {_LEGACY_READINESS, _LEGACY_STATUS}):
        return True
    arrays = [array for record in content.array_records.values() for array in record.values()]
    if not arrays or any(array.stype != LEGACY_TENSOR_TYPE for array in arrays):
        return False
    return all(name.startswith("fitres.") for name in content)


def refusal_reply(message: Message, refusal: Refusal) -> Message:
    """Return the error reply that carries a refusal."""
    return Message(Error(_MOD_FAILED_PRECONDITION, refusal.to_reason()), reply_to=message)


def type_of(message: Message) -> str:
    """Return a message's type without its action: "train" for "train.finetune"."""
    return message.metadata.message_type.partition(".")[0]


def view_arrays(record: Mapping[str, Array]) -> dict[str, np.ndarray]:
    """Return read-only views of a record's immutable bytes: a snapshot that costs no copy.

    Raises
    ------
    ValueError
        If an array is damaged, or holds Python objects.
    """
    views = {}
    for name, array in record.items():
        try:
            views[name] = _view(array)
        except Exception:  # NumPy raises many kinds for a header, and may advise to unpickle.
            raise ValueError(
                f"The array {name!r:.100} is damaged, or is no NumPy array of numbers. Make it "
                "with Array(values)."
            ) from None
    return views


def _view(array: Array) -> np.ndarray:
    data = bytes(array.data)
    file = io.BytesIO(data)
    version = np.lib.format.read_magic(file)
    length_bytes, _ = _HEADER_FORMATS[version]
    length = file.read(length_bytes)
    header = length + file.read(min(int.from_bytes(length, "little"), _MAX_HEADER_BYTES))
    shape, fortran_order, dtype = _read_header(version, header)
    flat = np.frombuffer(data, dtype, count=math.prod(shape), offset=file.tell())
    return flat.reshape(shape, order="F" if fortran_order else "C")


@lru_cache(maxsize=1024)
def _read_header(version: tuple[int, int], header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, order and type. NumPy compiles the header as Python to read it."""
    _, read = _HEADER_FORMATS[version]
    shape, fortran_order, dtype = read(io.BytesIO(header))
    if min(shape, default=0) < 0 or not dtype.itemsize:
        raise ValueError("The header does not say how many bytes follow.")
    return shape, fortran_order, dtype


def to_record(arrays: Mapping[str, np.ndarray]) -> ArrayRecord:
    """Return the arrays as a record, in the same order."""
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def snapshot(arrays: Mapping[str, Array]) -> ArrayRecord:
    """Return a record of new arrays with the same immutable bytes."""
    return ArrayRecord(
        {
            name: Array(array.dtype, tuple(array.shape), array.stype, bytes(array.data))
            for name, array in arrays.items()
        }
    )


def bytes_in(arrays: Mapping[str, Array]) -> int:
    """Return the size of the arrays' data."""
    return sum(len(array.data) for array in arrays.values())


def name_of_exact(arrays: Mapping[str, Array]) -> bytes:
    """Return a hash of the arrays as Flower carries them, whatever their type."""
    digest = hashlib.sha256()
    for name, array in arrays.items():
        shape = [int(length) for length in array.shape]
        head = f"{len(name)} {name} {array.dtype} {shape} {array.stype} {len(array.data)}"
        digest.update(head.encode())
        digest.update(array.data)
    return digest.digest()[:NAME_BYTES]


def replaced(record: ArrayRecord, changes: Mapping[str, np.ndarray]) -> ArrayRecord:
    """Return a copy of `record` with some arrays changed.

    An array of a type that NumPy sees as raw bytes, such as bfloat16, stays as it is.
    """
    readable = {name: array for name, array in changes.items() if array.dtype.kind != "V"}
    return ArrayRecord({**record, **to_record(readable)})
