"""Which questions a node answers for an app of its own.

The app's handlers decide which columns and metrics there are. This rule holds each share to its
own kind of query, at a size that bounds the work for one example.
"""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.queries.outputs import OutputsScoring
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import MAX_BINS, Scoring
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.update import Arrays, Update

_MAX_SCORING_NUMBERS = 2**15
"""Each example fills a vector of this size. It holds three candidates of about 100 classes."""
_LONGEST_NAME = 100


class QuestionRule(NamedTuple):
    """Which questions a node reads, and which of those it answers. It sees no row."""

    kinds: Collection[type[Query]]
    """The classes into which a question's text may be decoded."""
    admit: Callable[[str, Query, Arrays], str]
    """Takes a share, its query and the message's arrays. It returns the question's name for the
    node's logs, or raises `Refusal`."""


def admit(share: str, query: Query, arrays: Arrays) -> str:
    """Return the name of a question that suits its share, and refuse any other."""
    if share == TRAINING and isinstance(query, Update):
        return f"training of {query.dimension:,} numbers"
    if share == STATISTICS and isinstance(query, Columns):
        return f"statistics of {_listed(query.names)}"
    if share == EVALUATION and isinstance(query, Scoring):
        _check_size(query)
        return f"evaluation of {_measured(query)}"
    raise Refusal(
        f"this node does not answer {type(query).__name__} for {share!r}. Ask for statistics of "
        "columns, an evaluation or training, each from its own share. For other analyses, use "
        "flwr-mvu new --study."
    )


FOR_ANY_APP = QuestionRule(kinds=(Columns, Scoring, OutputsScoring), admit=admit)


def _check_size(query: Scoring) -> None:
    """Refuse more bins or candidate classes than a strategy asks for.

    Several outputs are scored only if the model has as many, so the server cannot add any.
    """
    all_edges = query.edges_of_each if isinstance(query, OutputsScoring) else [query.edges]
    if any(len(edges) > MAX_BINS for edges in all_edges):
        raise Refusal(f"an evaluation has at most {MAX_BINS} bins. Evaluate with MVUStrategy.")
    if not isinstance(query, OutputsScoring) and query.dimension > _MAX_SCORING_NUMBERS:
        raise Refusal(
            "the evaluation guesses at too many classes. Give from_run_config "
            "target=Category([...])."
        )


def _measured(query: Scoring) -> str:
    """Return what an evaluation measures, such as "classes and the metrics 'dice'"."""
    parts = []
    if isinstance(query, OutputsScoring):
        parts.append(f"the outputs {_listed(query.targets)}")
    elif query.classes:
        parts.append("the predicted classes")
    elif query.measures.target:
        parts.append("the predicted number")
    if query.measures.metrics:
        parts.append(f"the metrics {_listed(query.measures.metrics)}")
    return " and ".join(parts)


def _listed(names: Iterable[str]) -> str:
    """Return the names in quotes, so that the server can neither hide one nor forge a log line."""
    return ", ".join(repr(name[:_LONGEST_NAME]) for name in names)
