"""How an analysis gets its sums, and the form of its results."""

import math
from dataclasses import astuple, dataclass, field, is_dataclass
from typing import Any, Protocol

from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.settings.analysis import Analysis

NO_ROOM = "The sites have no budget left for it."
TOO_NOISY = "Not measurable at this budget."
NOBODY = "Nobody is in it, or too few to stand out from the noise."

ResultRow = dict[str, Any]
"""A `term` with its `estimate`, `low` and `high`, as metrics.json and the CSV files have it."""


class Ask(Protocol):
    """The source of an analysis's sums: the sites, or a `rehearsal.Rehearsal`."""

    def __call__(
        self, query: Query, share: str, name: object = None, arrays: Arrays = ...
    ) -> Answer | None:
        """Return the sum over the sites, or None if the budget has no room for it.

        `share` pays for it, and `name` tells it from that share's other sums in a checkpoint.
        `arrays` are the model that a gradient or an evaluation is about.
        """


class Unmeasurable(RuntimeError):
    """An analysis ends without estimates, and spends no more."""


@dataclass
class AnalysisResult:
    """What an analysis has found. It is filled in as the answers come."""

    analysis: Analysis
    rows: list[ResultRow] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """What a reader must know before any figure."""
    facts: dict[str, Any] = field(default_factory=dict)
    """Its other keys in metrics.json, such as the number of persons."""

    def to_json(self) -> dict[str, Any]:
        """Return its entry under `analyses` in metrics.json."""
        return {
            "kind": self.analysis.kind,
            "formula": self.analysis.formula_text,
            "where": self.analysis.where_text,
            **self.facts,
            "cautions": self.cautions,
            "rows": self.rows,
        }


def result_row(term: str, interval: Any = None, note: str = "", **more: Any) -> ResultRow:
    """Return a row of results.

    `interval` is (estimate, low, high). Without a finite one, all three are None and `note` says
    why. `more` are further keys of the row.
    """
    if interval is not None and all(map(math.isfinite, interval)):
        estimate, low, high = map(float, interval)
        row = {"term": term, "estimate": estimate, "low": low, "high": high, **more}
    else:
        row = {"term": term, "estimate": None, "low": None, "high": None, **more}
        note = note or TOO_NOISY
    if note:
        row["note"] = note
    return row


def answer_in_stage(ask: Ask, analysis: Analysis, stage: str, number: int, query: Query) -> Answer:
    """Return the answer to a stage's question of this number, or raise `Unmeasurable`.

    A checkpoint may hold the answer to the question that an earlier version asked in its place. So
    read the edges or times from the answer's own `query`.
    """
    answer = ask(query, analysis.share(stage), number)
    if not answer:
        raise Unmeasurable(NO_ROOM)
    return answer


def ask_in_stage(ask: Ask, analysis: Analysis, stage: str, number: int, query: Query) -> Any:
    """Ask a stage's question of this number, and return the query's estimate from the sum.

    Raises
    ------
    Unmeasurable
        If the budget has no room for it.
    RuntimeError
        If a checkpoint holds the answer to another question under that number.
    """
    answer = answer_in_stage(ask, analysis, stage, number, query)
    if answer.query is not query and not _nearly_equal(answer.query, query):
        raise RuntimeError(
            f"flwr-mvu: the stored answers of {analysis.name!r} are to other questions. Finish the "
            "study with the version of flwr-mvu that began it."
        )
    return answer.estimate()


def _nearly_equal(stored: Any, fresh: Any) -> bool:
    """Return whether two queries differ by no more than another machine's rounding."""
    if is_dataclass(stored) and not isinstance(stored, type) and type(stored) is type(fresh):
        return _nearly_equal(astuple(stored), astuple(fresh))
    if isinstance(stored, tuple) and isinstance(fresh, tuple):
        return len(stored) == len(fresh) and all(map(_nearly_equal, stored, fresh))
    if stored == fresh:
        return True
    return isinstance(stored, float) and math.isclose(stored, fresh, rel_tol=1e-5, abs_tol=1e-9)
