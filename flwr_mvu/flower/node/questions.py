"""Which questions a node answers for an app of its own."""

from collections.abc import Callable

from flwr_mvu.queries.query import Query
from flwr_mvu.queries.update import Arrays

Admit = Callable[[str, Query, Arrays], str]
"""Takes a share, its query and the message's arrays, before any row is read. It returns the
question's name for the node's logs, or raises `Refusal`."""


def admit(share: str, query: Query, arrays: Arrays) -> str:
    """Return the name of a question that suits its share."""
    return share
