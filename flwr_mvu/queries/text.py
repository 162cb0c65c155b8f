"""The one encoding of a question: a query as it travels in a message and lies in a checkpoint.

The text is JSON: `[2, {"kind": the query's class, "fields": its dataclass fields, nested}]`.
Checkpoints find their answers by its hash, and ledgers hash it into receipts and into the contexts
of secure sums. So the names and the order of a query's fields are a stored format. A field that a
released query lacks is marked `OPTIONAL`.

To read a query is not to admit it. flower/node/questions.py has the rule for that.
"""

import dataclasses
import json
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from flwr_mvu import checks
from flwr_mvu.queries import stored_questions
from flwr_mvu.queries.query import MAX_DIMENSION, Query
from flwr_mvu.queries.update import Update

VERSION = 2
OPTIONAL = {"optional": True}
"""The metadata of a field that a text leaves out at its default, so that stored texts hold."""

_NODES_OWN_FIELD = "counts_itself"
"""It follows from the unit that the node protects, so no text has a say in it."""
_MAX_CHARACTERS = 2**22
_MAX_OBJECTS = 2**14
_MAX_VALUES = 2**19
"""Each object and each value takes time and memory to check."""
_MAX_FAULTS_TO_READ = 50
"""To spell out a flood of faults would take seconds."""
_TOO_LONG = f"A question holds at most {_MAX_CHARACTERS:,} characters. Ask for fewer categories."
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def to_text(query: Query) -> str | None:
    """Return a query's text. An update has none, as the message's model says it all."""
    if isinstance(query, Update):
        return None
    text = _encoded(type(query).__name__, query)
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(_TOO_LONG)
    return text


def read_query(text: str, kinds: Collection[type[Query]], *, counts_itself: bool = False) -> Query:
    """Return the query in a text, which may come from anyone.

    Parameters
    ----------
    text : str
        From `to_text`, or as a checkpoint of any release holds it.
    kinds : collection of classes
        The query must be of one of these. No other class is ever built.
    counts_itself : bool
        Whether each payload stands for one unit, for the kinds that have such a field.

    Raises
    ------
    ValueError
        For anything but a valid query of those kinds, before much is allocated.
    """
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(_TOO_LONG)
    try:
        if text.count("{") > _MAX_OBJECTS or text.count(",") > _MAX_VALUES:
            raise ValueError("It has more parts than any analysis needs.")
        name, fields = _decoded(text)
        kind = _kind_named(name, kinds)
        query = _validated(kind, {**fields, _NODES_OWN_FIELD: counts_itself})
        checks.integer("The question's size", query.dimension, 1, MAX_DIMENSION)
    except _DAMAGE as error:
        raise ValueError(f"The question is damaged or unknown: {error!s:.300}") from None
    return query


def upgraded(text: str) -> str:
    """Return the text that `to_text` gives for the question that a checkpoint holds as `text`."""
    try:
        return _encoded(*_decoded(text))
    except _DAMAGE as error:
        raise ValueError(f"A stored question is damaged or unknown: {error!s:.300}") from None


def _encoded(kind: str, fields: object) -> str:
    return json.dumps([VERSION, {"kind": kind, "fields": fields}], default=_as_dict)


def _as_dict(value: Any) -> dict[str, Any]:
    """Return a dataclass or a mapping in a form that JSON can hold."""
    if isinstance(value, Mapping):
        return dict(value)
    fields = {}
    for field in dataclasses.fields(value):
        content = getattr(value, field.name)
        is_left_out = field.metadata == OPTIONAL and content == field.default
        if field.name != _NODES_OWN_FIELD and not is_left_out:
            fields[field.name] = content
    return fields


def _decoded(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name of a question's kind, and its fields as JSON has them."""
    version, body = json.loads(text)
    if version == VERSION:
        return body["kind"], body["fields"]
    return stored_questions.migrated(version, body)


def _kind_named(name: str, kinds: Collection[type[Query]]) -> type[Query]:
    for kind in kinds:
        if kind.__name__ == name:
            return kind
    raise ValueError(
        f"This node does not answer {name!r:.50} in such a message. For a study's analyses, use "
        "flwr-mvu new --study, with the same version of flwr-mvu on both sides."
    )


def _validated(kind: type[Query], fields: dict[str, Any]) -> Query:
    try:
        return _adapter_for(kind).validate_python(fields)
    except ValidationError as error:
        raise ValueError(_cause_of(error)) from None


def _cause_of(error: ValidationError) -> str:
    """Return the most telling fault. A bad column has one for each kind that it could be."""
    if error.error_count() > _MAX_FAULTS_TO_READ:
        return f"It has {error.error_count():,} faults."
    faults = error.errors(include_input=False, include_url=False)
    for fault in faults:
        if fault["type"] == "value_error":  # It is from the query's own checks.
            return str(fault["ctx"]["error"])
    place = ".".join(map(str, faults[0]["loc"]))
    return f"{place!r}: {faults[0]['msg']}."


@cache
def _adapter_for(kind: type[Query]) -> TypeAdapter[Query]:
    return TypeAdapter(kind)
