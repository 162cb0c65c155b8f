"""What a message says of a model that the node holds in part. docs/formats.md has the format.

A node keeps two things from one message to the next: the *fixed* arrays, which never change and
are exact, and the *rounded* copy of the trained ones. A message names each by its hash.
"""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter

from flwr_mvu import checks
from flwr_mvu.plans.keys import Keys
from flwr_mvu.protocol.refusals import SAME_VERSION
from flwr_mvu.protocol.rounding import DTYPES, NAME_BYTES, ArrayLayout

DOWNLOAD_VERSION = 1
READS_DOWNLOADS = "download"
"""In an answer to a hello: the version that the node reads. Any other gets ordinary arrays."""

# The letters of `Download.order`. Each says where one array of the model comes from.
PLAIN = "p"
TO_KEEP = "k"
"""A fixed array that is in the message."""
FIXED = "f"
ROUNDED = "r"
TIED = "t"

MAX_ARRAYS = 100_000
_MAX_AXES = 32
_LONGEST_JSON = 2**24
_MAX_JSON_PARTS = 10 * MAX_ARRAYS
_Hash = Annotated[bytes, Field(max_length=NAME_BYTES)]
_Json = Annotated[str, Field(max_length=_LONGEST_JSON)]
_Shape = Annotated[tuple[Annotated[int, Field(ge=1, lt=2**31)], ...], Field(max_length=_MAX_AXES)]


class Download(Keys):
    """How a node puts the model together, from its message's arrays and from what it holds."""

    version: int = DOWNLOAD_VERSION
    order: str = Field(default="", max_length=MAX_ARRAYS)
    """A letter for each array of the model."""
    fixed: _Hash = b""
    """The name of the fixed arrays."""
    rounded: _Hash = b""
    """The name of the rounded copy."""
    base: _Hash = b""
    """The name of the copy that `body` changes. Without one, `body` is the whole copy."""
    body: bytes = b""
    """It is empty if the node has the rounded copy already."""
    layout: _Json = ""
    """With a whole copy: the name, type and shape of each of its arrays."""
    ties: _Json = ""
    """For each tied array, the rounded one that it equals."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read what `to_config` wrote, or raise ValueError."""
        version = config.get("mvu-version")
        if version != DOWNLOAD_VERSION:
            raise ValueError(f"it has version {version!r:.20}. {SAME_VERSION.removesuffix('.')}")
        return cls.read(config, "download")

    def to_config(self) -> dict[str, Any]:
        """Return the keys that are not empty."""
        return {key: value for key, value in self.model_dump(by_alias=True).items() if value}


def read_layout(text: str) -> list[ArrayLayout]:
    """Return the arrays that `Download.layout` lists, or raise ValueError."""
    rows = _read_json(text, list[tuple[str, str, _Shape]], "layout")
    layout = [ArrayLayout(*row) for row in rows]
    if len({array.name for array in layout}) != len(layout):
        raise ValueError("an array is listed twice")
    if any(array.dtype not in DTYPES for array in layout):
        raise ValueError(f"a rounded array has one of the types {', '.join(DTYPES)}")
    return layout


def read_ties(text: str) -> dict[str, str]:
    """Return the pairs in `Download.ties`, or raise ValueError."""
    return dict(_read_json(text, dict[str, str], "ties")) if text else {}


def to_json(value: object) -> str:
    """Return a layout or ties as a message has them. No ties give no text."""
    return json.dumps(value, separators=(",", ":")) if value else ""


def _read_json(text: str, kind: Any, field: str) -> Any:
    try:
        checks.json_text(field, text, _MAX_JSON_PARTS)
        limited = Annotated[kind, Field(max_length=MAX_ARRAYS)]
        return TypeAdapter(limited).validate_json(text, strict=True)
    except ValueError:
        raise ValueError(f"its {field} cannot be read") from None
