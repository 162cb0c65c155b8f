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


class Ask(Protocol):
    def __call__(
        self, query: Query, share: str, name: object = None, arrays: Arrays = ...
    ) -> Answer | None:
        """Return the sum over the sites, or None if the budget has no room for it."""


class Unmeasurable(RuntimeError):
    """An analysis ends without estimates, and spends no more."""


def asked(ask: Ask, analysis: Analysis, stage: str, number: int, query: Query) -> Any:
    """Return the estimate from one question of a stage."""
    if not (answer := ask(query, analysis.share(stage), number)):
        raise Unmeasurable(NO_ROOM)
    if answer.query is not query and not _are_alike(answer.query, query):
        raise RuntimeError(
            f"flwr-mvu: the stored answers of {analysis.name!r} are to other questions. Finish the "
            "study with the version of flwr-mvu that began it."
        )
    return answer.estimate()


def _are_alike(one: Any, other: Any) -> bool:
    """Another machine may round otherwise."""
    if is_dataclass(one) and not isinstance(one, type) and type(one) is type(other):
        return _are_alike(astuple(one), astuple(other))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_are_alike, one, other))
    return one == other or (
        isinstance(one, float) and math.isclose(one, other, rel_tol=1e-5, abs_tol=1e-9)
    )


def row(term: str, ends: Any = None, note: str = "", **more: Any) -> dict[str, Any]:
    """Return a row of results. `ends` is (estimate, low, high), and without it `note` says why."""
    is_known = ends is not None and all(map(math.isfinite, ends))
    values = map(float, ends) if is_known else [None] * 3
    found = {"term": term, **dict(zip(("estimate", "low", "high"), values, strict=True)), **more}
    note = note or ("" if is_known else TOO_NOISY)
    return found | ({"note": note} if note else {})


@dataclass
class AnalysisResult:
    """What an analysis has found. It is filled in as the answers come."""

    analysis: Analysis
    rows: list[dict[str, Any]] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        own = self.analysis
        declared = {"kind": own.kind, "formula": own.formula_text, "where": own.where_text}
        return declared | self.facts | {"cautions": self.cautions, "rows": self.rows}
