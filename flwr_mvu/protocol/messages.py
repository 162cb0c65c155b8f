"""A server's request and a node's report, and the version of the protocol that they make up."""

import json
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, PlainSerializer, StringConstraints, ValidationInfo

from flwr_mvu import checks
from flwr_mvu.mechanisms.normal import LARGEST_SUM
from flwr_mvu.mechanisms.steps.clipping import CLIP_NORMS
from flwr_mvu.mechanisms.steps.payload import MAX_SEED
from flwr_mvu.plans.keys import Keys
from flwr_mvu.protocol.download import MAX_ARRAYS
from flwr_mvu.protocol.refusals import SAME_VERSION, Refusal, RefusalCode

PROTOCOL_VERSION = 1
"""Every request, and every answer to a hello, carries it. Both sides must have the same."""
PROTOCOL_KEY = "mvu-protocol"

# Flower's types of message.
TRAIN = "train"
EVALUATE = "evaluate"
QUERY = "query"

ANY_BATCH = -1
ASKS_IF_READY = 1
"""A hello that asks whether the node is ready for the reports of a plan."""
RESERVES = 2
"""A hello that also has the node hold back the budget for them."""
ASKS_FOR_A_TOKEN = 3
"""A hello that holds nothing back, and has a ledger say by which token the run may know it."""
_MAX_COUNTS = 10_000


def _from_json(max_parts: int) -> BeforeValidator:
    """Return a step that reads a key's JSON. A message has a text, and the server a value."""

    def read(value: object, info: ValidationInfo) -> object:
        if not isinstance(value, str):
            return value
        return checks.json_text(f"mvu-{info.field_name}", value, max_parts)

    return BeforeValidator(read)


_TO_JSON = PlainSerializer(json.dumps)
_Names = Annotated[list[str], Field(fail_fast=True), _from_json(MAX_ARRAYS), _TO_JSON]
_Count = Annotated[int, Field(ge=0, lt=2**53)]
_Counts = Annotated[dict[str, _Count], _from_json(_MAX_COUNTS), _TO_JSON]
_Name = Annotated[str, StringConstraints(max_length=100)]


class Request(Keys):
    """The server's part of a message's config. None of it can weaken privacy."""

    public_seed: int = Field(default=0, ge=0, le=MAX_SEED)
    """The seed of all that is random and public in this sum, such as the rotation."""
    excluded: _Names | None = None
    """The arrays that are not trained. Without it, the node leaves out those that look constant."""
    threshold: float | None = Field(default=None, ge=CLIP_NORMS[0], le=CLIP_NORMS[1])
    """The length at which gradients are clipped, before they are scaled to the clip norm."""
    longest: float | None = Field(default=None, ge=1, le=LARGEST_SUM)
    """The length, in clip norms, to which a silo shortens its sum before it adds the noise."""
    signature: str | None = None
    """The mechanism and the schedule that the server expects."""
    batch: int = Field(default=ANY_BATCH, ge=ANY_BATCH, lt=2**53)
    """The batch that is due. A node skips ahead to it, and pays for those that it skips."""
    question: str | None = None
    """A query's text. It makes a query or an evaluate message private."""
    share: _Name = ""
    """The share of the budget that pays. By default it follows from the message's type."""
    counted: _Counts = Field(default={})
    """The reports that the server counts itself, by their scheme's key."""
    members: bytes = b""
    """In a secure sum, the members' public keys, joined."""
    word_bits: int = 0
    """In a secure sum, the size of each masked number."""
    run: _Name = ""
    """The run's id, which stays the same when the run is resumed."""
    request: _Name = ""
    """This request's id. A ledger answers each id once."""
    token: _Name = ""
    """Only the ledger with this token may answer."""
    hello: int = 0
    """`ASKS_IF_READY`, `RESERVES` or `ASKS_FOR_A_TOKEN`, or 0 in a request for a sum."""
    plan: _Counts | None = None
    """With a hello, the reports that are still planned for each share."""
    dimension: int = Field(default=0, ge=0, le=2**31)
    """With a hello, the model's size if it is known."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read what `to_config` wrote.

        Raises
        ------
        ValueError
            If a value is bad, or the request is of another protocol.
        """
        version = config.get(PROTOCOL_KEY)
        if version != PROTOCOL_VERSION:
            text = (
                f"the server speaks {_protocol_name(version)}, and this node protocol "
                f"{PROTOCOL_VERSION}. {SAME_VERSION}"
            )
            raise Refusal(text, RefusalCode.OTHER_PROTOCOL)
        return cls.read(config, "message", ignore_unknown=True)

    def to_config(self) -> dict[str, Any]:
        """Return the keys that were given, and the protocol's version.

        Empty ones are left out, as Flower cannot measure a message that holds an empty text.
        """
        given = self.model_dump(by_alias=True, exclude_unset=True)
        config = {key: value for key, value in given.items() if value not in (None, "", b"")}
        config[PROTOCOL_KEY] = PROTOCOL_VERSION
        return config


def protocol_fault(said: Mapping[str, Any]) -> str:
    """Return why a node's answer to a hello shows another protocol, or "" if it has this one."""
    version = said.get("protocol")
    if version == PROTOCOL_VERSION:
        return ""
    return (
        f"It speaks {_protocol_name(version)}, and this server protocol {PROTOCOL_VERSION}. "
        f"{SAME_VERSION}"
    )


def _protocol_name(version: object) -> str:
    return "an earlier protocol" if version is None else f"protocol {version!r:.20}"


class Report(NamedTuple):
    """All that a private reply holds."""

    payloads: Sequence[bytes]
    """One for the node, or one for each of its devices. All have the same length."""
    facts: Mapping[str, Any]
    """What the node says beside them, such as its earlier spend. No row has a say in these."""

    def to_bytes(self) -> bytes:
        """Return the form in which a ledger keeps it: a line of JSON, and then the payloads."""
        payload_bytes = len(self.payloads[0]) if self.payloads else 1  # All devices dropped out.
        head = json.dumps([payload_bytes, self.facts]).encode()
        return b"".join([head, b"\n", *self.payloads])

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Report":
        """Read what `to_bytes` wrote."""
        head, _, body = stored.partition(b"\n")
        payload_bytes, facts = json.loads(head)
        starts = range(0, len(body), payload_bytes)
        return cls([body[start : start + payload_bytes] for start in starts], facts)
