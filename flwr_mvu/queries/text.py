"""A query as it travels in a message. Each module of this package may add a kind."""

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
        if version != 2 or (kind := _table_queries().get(dict(fields).get("kind", ""))) is None:
            raise ValueError("The question is of a later version. Upgrade flwr-mvu on this node.")
        query: Query = TypeAdapter(kind).validate_python(fields["fields"])
        checks.integer("The question's size", query.dimension, 1, MAX_DIMENSION)
        return query
    except (TypeError, LookupError, AttributeError, RecursionError, ValidationError) as error:
        raise ValueError(f"The question is damaged: {error!r:.200}") from None


def _table_queries() -> dict[str, Any]:
    for module in pkgutil.iter_modules(queries.__path__):
        import_module(f"{queries.__name__}.{module.name}")
    return {kind.__name__: kind for kind in TableQuery.__subclasses__() if kind is not Columns}
