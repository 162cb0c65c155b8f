"""An analysis as a study declares it, and its shares of the budget."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.shares import Share
from flwr_mvu.study.queries.design import MAX_COEFFICIENTS, Condition, Variable
from flwr_mvu.study.queries.regression import FAMILIES, HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.source import nearest
from flwr_mvu.study.settings.conditions import parse_where
from flwr_mvu.study.settings.formulas import Factor, Formula, parse_formula
from flwr_mvu.study.settings.syntax import Tokens

TABLE, CURVES, PREDICTION = "table", "kaplan-meier", "prediction"
KINDS = (TABLE, CURVES, *FAMILIES, PREDICTION)
RANGES, STEPS, RESULT = "ranges", "steps", "result"
MAX_ANALYSES, MAX_GROUPS = 20, 20
_STAGES = {
    TABLE: {RANGES: (0.25, 2), RESULT: (0.75, 1)},
    CURVES: {RANGES: (0.1, 2), RESULT: (0.9, 1)},
    PREDICTION: {RANGES: (1.0, 2)},
} | {family: {RANGES: (0.07, 2), STEPS: (0.18, 5), RESULT: (0.75, 6)} for family in FAMILIES}
"""For each stage, its part of the analysis's budget and its questions."""
_KEYS = ("kind", "formula", "where", "weight")
_EXAMPLES = {
    TABLE: "~ age + stage | died",
    CURVES: "Surv(days, died) ~ stage",
    HAZARD: "Surv(days, died) ~ age + stage",
}
_OTHER_NAMES = {"cox": HAZARD, "km": CURVES, "survival": CURVES, "logit": LOGISTIC, "ols": LINEAR}


@dataclass(frozen=True)
class Analysis:
    name: str
    kind: str
    formula: Formula
    where: Condition
    weight: float = 1.0
    formula_text: str = ""
    where_text: str = ""

    @property
    def required(self) -> tuple[Variable, ...]:
        """Those without which a row is left out."""
        own = self.formula
        others = [] if self.kind in (TABLE, PREDICTION) else [*own.factors, own.offset]
        return tuple(factor.variable for factor in (*own.outcome, *others) if factor)

    @property
    def stages(self) -> list[str]:
        return list(_STAGES[self.kind])

    def share(self, stage: str) -> str:
        return f"{self.name} {stage}"

    def questions(self, stage: str) -> int:
        return _STAGES[self.kind][stage][1]

    def noise_ratio(self) -> float:
        """Return the deviation of the mean of the last stage's sums, over that of a first sum."""
        (first, count), (last, _) = _STAGES[self.kind][RANGES], [*_STAGES[self.kind].values()][-1]
        return math.sqrt(first / count / last)

    def shares(self, weight: float) -> list[Share]:
        stages = _STAGES[self.kind].items()
        return [Share(self.share(stage), weight * part, count) for stage, (part, count) in stages]


def declared_analyses(
    config: Mapping[str, Any], columns: Mapping[str, DeclaredColumn]
) -> list[Analysis]:
    """Return them in the order of their names. `columns` are by their keys."""
    tables: dict[str, dict[str, Any]] = {}
    for setting in sorted(name for name in config if name.startswith("analyses.")):
        name, _, own = setting.removeprefix("analyses.").rpartition(".")
        if not re.fullmatch(r"[^\W_][\w -]{0,59}(?<! )", name):
            raise ValueError(
                f"The setting {setting!r:.100} is no analysis. Give a name of up to 60 letters, "
                'digits and dashes, as in main = { kind = "logistic", formula = "died ~ age" }.'
            )
        tables.setdefault(name, {})[own] = config[setting]
    if len({name.casefold() for name in tables}) < len(tables) or len(tables) > MAX_ANALYSES:
        raise ValueError(f"Give at most {MAX_ANALYSES} analyses, named by more than their case.")
    return [_analysis(name, table, columns) for name, table in tables.items()]


def _analysis(
    name: str, table: Mapping[str, Any], columns: Mapping[str, DeclaredColumn]
) -> Analysis:
    part = "settings"
    try:
        for unknown in table.keys() - _KEYS:
            raise ValueError(
                f"{unknown!r:.60} is unknown. Did you mean {nearest(unknown, _KEYS, 0)!r}?"
            )
        if (kind := str(table.get("kind", "")).strip().lower()) not in KINDS:
            close = _OTHER_NAMES.get(kind) or nearest(kind, KINDS, 0.5)
            hint = f" Did you mean {close!r}?" * bool(close)
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r:.60}.{hint}")
        weight = checks.number("weight", checks.parsed(table.get("weight", 1), float), 1e-3, 1e3)
        part, texts = "formula", (table.get("formula", ""), table.get("where", ""))
        _check(kind, formula := parse_formula(tokens := Tokens(texts[0], columns)), tokens)
        part = "where"
        return Analysis(name, kind, formula, parse_where(texts[1], columns), weight, *texts)
    except ValueError as error:
        raise ValueError(f"In the {part} of the analysis {name!r}, {error}") from None


def _check(kind: str, formula: Formula, tokens: Tokens) -> None:
    """Refuse a formula that does not suit the kind of analysis."""
    example = f"A {kind} formula looks like {_EXAMPLES.get(kind, 'outcome ~ age + stage')}."

    def need(is_so: object, factor: Factor | None, cure: str) -> None:
        if not is_so:
            tokens.fail(cure, factor.token if factor else None)

    sizes = {TABLE: [0], CURVES: [2], HAZARD: [2, 3]}.get(kind, [1])
    need(len(formula.outcome) in sizes, [*formula.outcome, *formula.factors, None][0], example)
    need(kind == TABLE or not formula.group, formula.group, f"Only a table has groups. {example}")
    need(kind in FAMILIES or not formula.offset, formula.offset, "Only a regression has an offset.")
    if offset := formula.offset:
        need(not (offset.levels or offset.is_spline), offset, "An offset is a number or its log.")
    for time in formula.outcome[:-1]:
        is_a_time = time.is_plain and not time.levels and time.variable.low >= 0
        need(is_a_time, time, "Surv takes a time from 0 up, and then the event.")
    for outcome in formula.outcome[-1:]:
        own = outcome.variable
        need(
            not (outcome.is_spline or own.reference),
            outcome,
            "Leave the outcome as it is declared.",
        )
        is_binary = outcome.is_binary or kind not in (LOGISTIC, HAZARD, CURVES)
        need(is_binary, outcome, 'Declare this with two categories, the event last: "no, yes".')
        is_a_number = kind not in (LINEAR, POISSON) or len(outcome.levels) <= 2
        need(is_a_number, outcome, 'Declare this as a number, as in "0 to 100".')
        need(kind not in (POISSON, PREDICTION) or outcome.is_plain, outcome, "Leave out the log.")
        need(kind != POISSON or own.low >= 0, outcome, "A count needs bounds from 0 up.")
    need(formula.terms or kind not in (TABLE, PREDICTION), None, f"Add a term. {example}")
    for group in formula.factors if kind == CURVES else filter(None, [formula.group]):
        is_grouping = 0 < len(group.levels) <= MAX_GROUPS and group in (
            formula.group,
            formula.factors[0],
        )
        need(is_grouping, group, f"Group by one column of at most {MAX_GROUPS} categories.")
    known = {frozenset(term) for term in formula.terms}
    for term in (term for term in formula.terms if term[1:]):
        need(kind in FAMILIES, term[1], "Only a regression has interactions. Join these with +.")
        need(len(term) <= 4, term[-1], "An interaction has at most four columns.")
        for factor in (each for each in term if each.levels):
            cure = "This interaction lacks the terms below it. Write * in place of :."
            need(frozenset(term) - {factor} in known, factor, cure)
    columns = [factor.variable.column for factor in formula.factors]
    for place, factor in enumerate(formula.factors):
        need(kind != TABLE or not factor.is_spline, factor, "A table has no splines.")
        need(kind != PREDICTION or columns[place] not in columns[:place], factor, "Give it once.")
    size = sum(math.prod(len(factor.coefficients) for factor in term) for term in formula.terms)
    cure = (
        f"It has {size} coefficients, and the limit is {MAX_COEFFICIENTS - 1}. Remove some terms."
    )
    need(kind not in FAMILIES or size < MAX_COEFFICIENTS, None, cure)
