"""A server's request and a node's report. docs/formats.md describes their keys."""

import json
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BeforeValidator, Field, PlainSerializer, StringConstraints

from flwr_mvu.mechanisms.steps.clipping import CLIP_NORMS
from flwr_mvu.mechanisms.steps.payload import MAX_SEED
from flwr_mvu.plans.keys import Keys

TRAIN, EVALUATE, QUERY = "train", "evaluate", "query"
"""Flower's types of message, for an update, for a model's scores and for any other query."""
_T = TypeVar("_T")
_Json = Annotated[
    _T,
    BeforeValidator(lambda value: json.loads(value) if isinstance(value, str) else value),
    PlainSerializer(json.dumps),
]
_Counts = _Json[dict[str, Annotated[int, Field(ge=0, lt=2**53)]]]
_Name = Annotated[str, StringConstraints(max_length=100)]


class Request(Keys):
    """The server's part of a message's config. None of it can weaken privacy."""

    public_seed: int = Field(default=0, ge=0, le=MAX_SEED)
    excluded: _Json[list[str]] | None = None
    threshold: float | None = Field(default=None, ge=CLIP_NORMS[0], le=CLIP_NORMS[1])
    """The length at which gradients are clipped, before they are scaled to the clip norm."""
    signature: str | None = None
    batch: int | None = Field(default=None, ge=-1, lt=2**53)
    """The batch that is due, or -1 for any. A node skips ahead, and pays for those it skips."""
    reads_spend: int = 0
    question: str | None = None
    """It makes a query or an evaluate message private."""
    share: _Name = ""
    counted: _Counts = Field(default={})
    """The reports that the server counts itself, by their scheme's key."""
    members: bytes = b""
    word_bits: int = 0
    run: _Name = ""
    """It stays the same when the run is resumed."""
    request: _Name = ""
    token: _Name = ""
    """Only the ledger with this token may answer, which answers a `request` once."""
    hello: int = 0
    """1 asks whether the node is ready for the reports in `plan`, and 2 also reserves them."""
    plan: _Counts | None = None
    dimension: int = Field(default=0, ge=0, le=2**31)

    def to_config(self) -> dict[str, Any]:
        """Flower cannot measure a message that holds an empty text."""
        given = self.model_dump(by_alias=True, exclude_unset=True)
        return {key: value for key, value in given.items() if value not in (None, "", b"")}


class Report(NamedTuple):
    """All that a private reply holds. No row has a say in any of its `facts`."""

    payloads: Sequence[bytes]
    facts: Mapping[str, Any]

    def to_bytes(self) -> bytes:
        head = json.dumps([len(self.payloads[0]), self.facts]).encode()
        return b"".join([head, b"\n", *self.payloads])

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Report":
        head, _, body = stored.partition(b"\n")
        size, facts = json.loads(head)
        return cls([body[start : start + size] for start in range(0, len(body), size)], facts)
