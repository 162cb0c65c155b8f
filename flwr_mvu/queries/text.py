"""A query as it travels in a message. Each module of this package may add a kind.

Reading a query does not admit it. `flower/node/questions.py` has the rule for that.
"""

import json
import pkgutil
from importlib import import_module
from typing import Any

from pydantic import TypeAdapter, ValidationError

from flwr_mvu import checks, queries
from flwr_mvu.queries.outputs import OutputsScoring
from flwr_mvu.queries.query import MAX_DIMENSION, Query, TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.statistics import Columns

_MAX_CHARACTERS = 2**22
_TOO_LONG = f"A question holds at most {_MAX_CHARACTERS:,} characters. Ask for fewer categories."
_UNKNOWN = "It is of a later version, or does not suit its message. Upgrade flwr-mvu on this node."
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
_MAX_OBJECTS = 2**14
_MAX_VALUES = 2**19
"""With the objects, of a query that names its kind. Checking either takes time and memory."""


def to_text(query: Query) -> str | None:
    if (fields := query.to_json()) is None:
        return None
    if len(text := json.dumps(fields)) > _MAX_CHARACTERS:
        raise ValueError(_TOO_LONG)
    return text


def from_text(text: str, about_a_model: bool, counts_itself: bool) -> Query:
    """Raise ValueError for anything but a valid query, before much is allocated."""
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(_TOO_LONG)
    try:
        version, fields = json.loads(text)
        if version == 1:
            return (Scoring if about_a_model else Columns).from_json(fields, counts_itself)
        if version == 3 and about_a_model:
            return OutputsScoring.from_json(fields, counts_itself)
        if version == 2 and not about_a_model:
            return _table_query(text, fields["kind"], fields["fields"])
        raise ValueError(_UNKNOWN)
    except _DAMAGE as error:
        raise ValueError(f"The question is damaged or unknown: {error!s:.300}") from None


def _table_query(text: str, name: str, fields: Any) -> Query:
    kind = _table_queries().get(name)
    if kind is None:
        raise ValueError(_UNKNOWN)
    if text.count("{") > _MAX_OBJECTS or text.count(",") > _MAX_VALUES:
        raise ValueError("It has more parts than any analysis needs.")
    try:
        query: Query = TypeAdapter(kind).validate_python(fields)
    except ValidationError as error:
        if error.error_count() > 1:  # To spell out a flood of faults would take seconds.
            raise ValueError(f"It has {error.error_count():,} faults.") from None
        raise
    checks.integer("The question's size", query.dimension, 1, MAX_DIMENSION)
    return query


def _table_queries() -> dict[str, Any]:
    for module in pkgutil.iter_modules(queries.__path__):
        import_module(f"{queries.__name__}.{module.name}")
    return {kind.__name__: kind for kind in TableQuery.__subclasses__() if kind is not Columns}
