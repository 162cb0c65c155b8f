"""An analysis as a study declares it, and its shares of the budget."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.study.queries.design import Condition, Variable
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.source import nearest
from flwr_mvu.study.settings.conditions import parse_where
from flwr_mvu.study.settings.formula_rules import check_formula
from flwr_mvu.study.settings.formulas import Formula, parse_formula
from flwr_mvu.study.settings.kinds import (
    COHORT_STAGES,
    CURVES,
    KINDS,
    PREDICTION,
    STAGES,
    TABLE,
    Stage,
)
from flwr_mvu.study.settings.syntax import Tokens

MAX_ANALYSES = 20
ANALYSIS_KEYS = ("kind", "formula", "where", "weight", "times")
MAX_TIMES = 12
_PREFIX = "analyses."
_NAME = re.compile(r"[^\W_][\w -]{0,59}(?<! )")
"""An analysis's name is also that of its CSV file."""
_THOUSANDS = re.compile(r"\d,\d{3}\b")
"""A time such as 1,825 could be one number or two."""
_SYNONYMS = {"cox": HAZARD, "km": CURVES, "survival": CURVES, "logit": LOGISTIC, "ols": LINEAR}


@dataclass(frozen=True)
class Analysis:
    """One declared analysis.

    Attributes
    ----------
    name, kind
        Its name in the settings, and one of `KINDS`.
    formula, where
        What it estimates, and from which rows.
    weight
        The analyses of a study split the budget in proportion to this.
    formula_text, where_text
        The formula and the condition as they are written.
    has_cohort_table
        Whether a prediction begins with each column's summary, which the report then shows, in
        place of the histograms of the ranges.
    times
        Those at which a report gives survival, in rising order. Without any, it takes round ones.
    """

    name: str
    kind: str
    formula: Formula
    where: Condition
    weight: float = 1.0
    formula_text: str = ""
    where_text: str = ""
    has_cohort_table: bool = False
    times: tuple[float, ...] = ()

    @property
    def required(self) -> tuple[Variable, ...]:
        """The variables without which a row is left out."""
        formula = self.formula
        factors = list(formula.outcome)
        if self.kind not in (TABLE, PREDICTION):  # These two make do with missing values.
            factors += formula.factors
            factors += [formula.offset] if formula.offset else []
        return tuple(factor.variable for factor in factors)

    @property
    def stages(self) -> dict[str, Stage]:
        """Its stages by their names, in their order, without a prediction's last two."""
        return COHORT_STAGES if self.has_cohort_table else STAGES[self.kind]

    def share(self, stage: str) -> str:
        """Return the name of the share that pays for a stage. The plugin's own keep theirs."""
        return stage if stage in (STATISTICS, TRAINING, EVALUATION) else f"{self.name} {stage}"

    def questions(self, stage: str) -> int:
        """Return the number of questions in a stage."""
        return self.stages[stage].questions

    def shares(self, weight: float) -> list[Share]:
        """Return the shares of its `stages`, which split this part of the study's budget."""
        return [
            Share(self.share(name), weight * stage.part, stage.questions)
            for name, stage in self.stages.items()
        ]

    def noise_ratio(self) -> float:
        """Return the noise in the mean of the last stage's sums, over that in one first sum."""
        stages = list(self.stages.values())
        return math.sqrt(stages[0].part / stages[0].questions / stages[-1].part)


def lists_analyses(config: Mapping[str, Any]) -> bool:
    """Return whether a run config has a table of analyses."""
    return any(setting.startswith(_PREFIX) for setting in config)


def declared_analyses(
    config: Mapping[str, Any], columns: Mapping[str, DeclaredColumn]
) -> list[Analysis]:
    """Return the run config's analyses in the order of their names. `columns` are by their keys."""
    tables: dict[str, dict[str, Any]] = {}
    for setting in sorted(config):
        if not setting.startswith(_PREFIX):
            continue
        name, _, key = setting.removeprefix(_PREFIX).rpartition(".")
        if not _NAME.fullmatch(name):
            raise ValueError(
                f"The setting {setting!r:.100} is no analysis. Give a name of up to 60 letters, "
                'digits and dashes, as in main = { kind = "logistic", formula = "died ~ age" }.'
            )
        tables.setdefault(name, {})[key] = config[setting]

    names_differ = len({name.casefold() for name in tables}) == len(tables)
    if len(tables) > MAX_ANALYSES or not names_differ:
        raise ValueError(f"Give at most {MAX_ANALYSES} analyses, named by more than their case.")
    return [_analysis(name, table, columns) for name, table in tables.items()]


def _analysis(
    name: str, table: Mapping[str, Any], columns: Mapping[str, DeclaredColumn]
) -> Analysis:
    formula_text = table.get("formula", "")
    where_text = table.get("where", "")
    with _errors_in("settings", name):
        for key in table:
            if key not in ANALYSIS_KEYS:
                closest = nearest(key, ANALYSIS_KEYS, 0)
                raise ValueError(f"{key!r:.60} is unknown. Did you mean {closest!r}?")
        kind = _kind(table.get("kind", ""))
        weight = checks.parsed(table.get("weight", 1), float)
        weight = checks.number("weight", weight, low=1e-3, high=1e3)
    with _errors_in("formula", name):
        tokens = Tokens(formula_text, columns)
        formula = parse_formula(tokens)
        check_formula(kind, formula, tokens)
    with _errors_in("where", name):
        where = parse_where(where_text, columns)
    with _errors_in("times", name):
        times = _times(table.get("times", ""), kind, formula)
    return Analysis(name, kind, formula, where, weight, formula_text, where_text, times=times)


def _times(setting: object, kind: str, formula: Formula) -> tuple[float, ...]:
    """Return the times of a setting such as "365, 1825", or of one number."""
    tokens = Tokens(str(setting), {})
    if tokens.next.kind == "end":
        return ()
    if kind != CURVES:
        raise ValueError(f"only a {CURVES} analysis has times. Remove them.")
    if _THOUSANDS.search(str(setting)):
        raise ValueError('write a space after each comma, and none in a number: "365, 1825".')

    time = formula.outcome[0]
    times = {tokens.number()}
    while tokens.take(","):
        times.add(tokens.number())
    tokens.expect_end('Separate the times with commas, as in "365, 1825".')
    if len(times) > MAX_TIMES or not 0 < min(times) <= max(times) <= time.variable.high:
        raise ValueError(
            f"give up to {MAX_TIMES} times above 0, in the unit of {time.name}, whose upper bound "
            f"is {time.variable.high:g}."
        )
    return tuple(sorted(times))


def _kind(text: object) -> str:
    kind = str(text).strip().lower()
    if kind in KINDS:
        return kind
    closest = _SYNONYMS.get(kind) or nearest(kind, KINDS, 0.5)
    hint = f" Did you mean {closest!r}?" if closest else ""
    raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r:.60}.{hint}")


@contextmanager
def _errors_in(part: str, analysis: str) -> Iterator[None]:
    """Begin each ValueError of the block with the part of the analysis that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the {part} of the analysis {analysis!r}, {error}") from None
