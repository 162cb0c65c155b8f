"""What the mod and the strategy put into Flower's messages."""

import io
import json
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.common import Parameters

from flwr_mvu import checks
from flwr_mvu.mechanisms.payload import MAX_SEED, PayloadError

RECORD = "mvu"
LEGACY_MODEL = "fitins.parameters"
REFUSAL_PREFIX = "flwr-mvu: "
OUT_OF_BUDGET = "this node is out of privacy budget."
_LEGACY_TENSOR_TYPE = "flwr-mvu"
_MOD_FAILED_PRECONDITION = 6
_NO_MOD = "It holds no payload. Add MVUMod to the node's ClientApp."


class Refusal(ValueError):
    """Ends a message with an error reply. The text reaches the server: keep the data out of it."""


class Instructions(NamedTuple):
    """The strategy's part of a round's config. None of it can weaken privacy."""

    public_seed: int = 0
    excluded: Collection[str] | None = None
    signature: str | None = None

    def to_config(self) -> dict[str, int | str]:
        return {
            "mvu-public-seed": self.public_seed,
            "mvu-excluded": json.dumps(sorted(self.excluded or ())),
            "mvu-signature": self.signature or "",
        }

    @classmethod
    def from_content(cls, content: RecordDict) -> "Instructions":
        for record in content.config_records.values():
            if "mvu-public-seed" in record:
                seed = checks.integer("mvu-public-seed", record["mvu-public-seed"], 0, MAX_SEED)
                excluded = set(json.loads(str(record.get("mvu-excluded", "[]"))))
                return cls(seed, excluded, str(record.get("mvu-signature", "")))
        return cls()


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


def refusal_reply(message: Message, reason: str) -> Message:
    """Return an error reply that tells the strategy that nothing was released."""
    return Message(Error(_MOD_FAILED_PRECONDITION, REFUSAL_PREFIX + reason), reply_to=message)


def payload_content(payloads: list[bytes], legacy: bool) -> RecordDict:
    """Return a train reply's whole content. Flower's older API needs constant extra records."""
    if not legacy:
        return RecordDict({RECORD: ConfigRecord({"payloads": payloads})})
    tensors = {str(i): Array("", (), _LEGACY_TENSOR_TYPE, data) for i, data in enumerate(payloads)}
    return RecordDict(
        {
            "fitres.parameters": ArrayRecord(tensors),
            "fitres.num_examples": MetricRecord({"num_examples": 1}),
            "fitres.metrics": ConfigRecord(),
            "fitres.status": ConfigRecord({"code": 0, "message": "Success"}),
        }
    )


def read_payloads(content: RecordDict) -> list[object]:
    """Return what `payload_content` put in."""
    payloads = content.config_records.get(RECORD, ConfigRecord()).get("payloads")
    if not isinstance(payloads, list):
        raise PayloadError(_NO_MOD)
    return list(payloads)


def read_legacy_payloads(parameters: Parameters) -> list[bytes]:
    """Return what `payload_content` put in, once Flower's older server has unpacked it."""
    if parameters.tensor_type != _LEGACY_TENSOR_TYPE:
        raise PayloadError(_NO_MOD)
    return parameters.tensors
