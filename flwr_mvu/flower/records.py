"""Putting requests, reports and arrays into Flower's messages, and taking them out."""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict

from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import PREFIX

RECORD = "mvu"
LEGACY_MODEL, LEGACY_TENSOR_TYPE = "fitins.parameters", "flwr-mvu"
_LEGACY_HELLO = "getpropertiesins.config"
_LEGACY_READINESS = "getpropertiesres.properties"
_LEGACY_STATUS = "getpropertiesres.status"
_SUCCESS: dict[str, Any] = {"code": 0, "message": "Success"}
_MOD_FAILED_PRECONDITION = 6


def read_request(content: RecordDict) -> Request:
    for record in content.config_records.values():
        if "mvu-public-seed" in record or "mvu-hello" in record:
            return Request.read(record, "message", ignore_unknown=True)
    return Request()


def with_request(content: RecordDict, request: Request, config_key: str = "config") -> RecordDict:
    config = ConfigRecord({**content.config_records.get(config_key, {}), **request.to_config()})
    return RecordDict({**content, config_key: config})


def report_content(report: Report, legacy: bool) -> RecordDict:
    """Flower's older API needs constant extra records."""
    if not legacy:
        return RecordDict({RECORD: ConfigRecord({"payloads": [*report.payloads], **report.facts})})
    tensors = (Array("uint8", (len(p),), LEGACY_TENSOR_TYPE, p) for p in report.payloads)
    return RecordDict(
        {
            "fitres.parameters": ArrayRecord({str(n): each for n, each in enumerate(tensors)}),
            "fitres.num_examples": MetricRecord({"num_examples": 1}),
            "fitres.metrics": ConfigRecord(dict(report.facts)),
            "fitres.status": ConfigRecord(dict(_SUCCESS)),
        }
    )


def readiness_content(said: Mapping[str, Any], hello: Message) -> RecordDict:
    """Return the answer to a hello. Flower's older API has it among a client's properties."""
    if _LEGACY_HELLO not in hello.content:
        return RecordDict({RECORD: ConfigRecord(dict(said))})
    status = ConfigRecord(dict(_SUCCESS))
    return RecordDict({_LEGACY_READINESS: ConfigRecord(dict(said)), _LEGACY_STATUS: status})


def is_from_the_mod(content: RecordDict) -> bool:
    """Tell whether a reply has the form of the mod's, in either API, and nothing beside it."""
    if content.keys() in ({RECORD}, {_LEGACY_READINESS, _LEGACY_STATUS}):
        return True
    arrays = [each for record in content.array_records.values() for each in record.values()]
    has_only_payloads = bool(arrays) and all(each.stype == LEGACY_TENSOR_TYPE for each in arrays)
    return has_only_payloads and all(name.startswith("fitres.") for name in content)


def refusal_reply(message: Message, reason: str) -> Message:
    """Return an error reply that tells the server that nothing was released."""
    return Message(Error(_MOD_FAILED_PRECONDITION, PREFIX + reason), reply_to=message)


def type_of(message: Message) -> str:
    return message.metadata.message_type.partition(".")[0]


def view_arrays(record: ArrayRecord) -> dict[str, np.ndarray]:
    """Return read-only views of a record's immutable bytes: a snapshot that costs no copy."""
    return {name: _view(array) for name, array in record.items()}


def _view(array: Array) -> np.ndarray:
    file = io.BytesIO(array.data)
    if np.lib.format.read_magic(file) != (1, 0):
        return array.numpy()
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    flat = np.frombuffer(bytes(array.data), dtype, math.prod(shape), file.tell())
    return flat.reshape(shape, order="F" if fortran_order else "C")


def to_record(arrays: Mapping[str, np.ndarray]) -> ArrayRecord:
    """Return the arrays as a record, in the same order."""
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def replaced(record: ArrayRecord, changes: Mapping[str, np.ndarray]) -> ArrayRecord:
    """Return a copy of `record` with some arrays changed. The others keep even a foreign dtype."""
    floats = {name: array for name, array in changes.items() if array.dtype.kind != "V"}
    return ArrayRecord({**record, **to_record(floats)})
