"""A whole study as its run config declares it, and the plan of its budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings, named_shares
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings import label
from flwr_mvu.study.settings.analysis import Analysis, declared_analyses
from flwr_mvu.study.settings.columns import MAX_NAME, declared_columns
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.keys import check_keys
from flwr_mvu.study.settings.kinds import KINDS, PREDICTION

MAX_ROUNDS = 1000
_REQUIRED = {
    "mvu-unit": PERSON,
    "mvu-mechanism": DISCRETE,
    "mvu-batches": 1,
    "mvu-sample-rate": 1,
    "mvu-questions": 1,
    "mvu-evaluations": 1,
}
"""With any other value, the plan would promise what the study's code does not do."""
_DEFAULTS = {
    "mvu-unit": PERSON,
    "mvu-mechanism": DISCRETE,
    "mvu-examples": 1000,
    "mvu-rounds": 30,
    "mvu-statistics-share": 0.1,
    "mvu-evaluation-share": 0.2,
    "mvu-accountant": TIGHT,
}


@dataclass(frozen=True)
class Study:
    """A study's checked settings.

    Attributes
    ----------
    person
        The heading of the ids.
    columns
        The declared columns.
    analyses
        In the order in which they run.
    prediction
        What its one prediction is made from, if it has one.
    has_own_shares
        Whether the analyses' shares take the place of the three that any app's run has.

    Examples
    --------
    >>> config = {
    ...     "person": "id",
    ...     "columns.age": "18 to 100",
    ...     "columns.died": "no, yes",
    ...     "analyses.main.kind": "logistic",
    ...     "analyses.main.formula": "died ~ age",
    ...     "mvu-epsilon": 1.0,
    ... }
    >>> study = Study.from_config(config)
    >>> list(study.plan(study_settings(config)).shares)
    ['main ranges', 'main steps', 'main result']
    """

    person: str
    columns: tuple[DeclaredColumn, ...]
    analyses: tuple[Analysis, ...]
    prediction: Inputs | None
    has_own_shares: bool = True

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Study":
        """Return the study of a flat run config, or raise a ValueError that names the cure."""
        return _parsed_study(tuple(sorted(config.items())))

    def meaning(self) -> dict[str, Any]:
        """Return the settings in a form in which two spellings of one study are equal.

        A checkpoint stores this, and resumes only a study that has the same.
        """
        meaning: dict[str, Any] = {"person": key(self.person)}
        for column in self.columns:
            name = key(column.name)
            categories = [key(value) for value in column.values]
            meaning[f"columns.{name}"] = categories or [column.low, column.high]
            if column.missing:
                meaning[f"missing.{name}"] = sorted(map(key, column.missing))
            if column.combine:
                meaning[f"combine.{name}"] = column.combine
        for analysis in self.analyses:
            if analysis.has_cohort_table:  # Only `label` declares one.
                meaning["label"] = key(analysis.formula.outcome[0].name)
                continue
            meaning[f"analyses.{analysis.name}"] = [
                analysis.kind,
                _without_case_or_spaces(analysis.formula_text),
                _without_case_or_spaces(analysis.where_text),
                analysis.weight,
                *analysis.times,
            ]
        return meaning

    def weight_of(self, analysis: Analysis) -> float:
        """Return an analysis's part of the budget."""
        return analysis.weight / sum(other.weight for other in self.analyses)

    def plan(self, settings: Settings) -> Plan:
        """Return the run's plan, from its `study_settings`, with a share for each stage."""
        for name, value in _REQUIRED.items():
            if settings[name] != value:
                raise ValueError(f"A study needs {name} = {value!r}.")
        shares: list[Share] = []
        for analysis in self.analyses:
            weight = self.weight_of(analysis)
            if analysis.kind == PREDICTION:
                shares += _prediction_shares(analysis, weight, settings)
            else:
                shares += analysis.shares(weight)
        return terms_from(settings, shares if self.has_own_shares else ())


def study_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return all `mvu-*` keys of a study's run config, with a study's defaults filled in."""
    defaults = dict(_DEFAULTS)
    if label.stands_alone(config):
        for name in label.LEFT_TO_THE_PLUGIN:
            del defaults[name]
    return run_settings(defaults | dict(config))


@lru_cache(maxsize=8)
def _parsed_study(settings: tuple[tuple[str, Any], ...]) -> Study:
    """Parse a study once, as a node needs it for every message."""
    config = dict(settings)
    check_keys(config)
    columns = declared_columns(config)
    person = str(config.get("person", ""))
    if not key(person) or key(person) in columns or len(person) > MAX_NAME:
        raise ValueError("Set person to the heading of the ids, and do not declare that column.")

    analyses = declared_analyses(config, columns)
    label_name = str(config.get("label", ""))
    if label_name or not analyses:
        analyses.append(label.prediction_of(label_name, columns))
    label_last = sorted(columns.values(), key=lambda column: key(column.name) == key(label_name))

    predictions = [analysis for analysis in analyses if analysis.kind == PREDICTION]
    names = {analysis.name.casefold() for analysis in analyses}
    if len(predictions) > 1 or len(names) < len(analyses):
        raise ValueError(
            f"A study has one prediction, and label makes one that is named {PREDICTION}. Remove "
            "label, or the other."
        )
    return Study(
        person=person,
        columns=tuple(label_last),
        analyses=tuple(sorted(analyses, key=lambda analysis: KINDS.index(analysis.kind))),
        prediction=Inputs.of(predictions[0], columns) if predictions else None,
        has_own_shares=not label.stands_alone(config),
    )


def _prediction_shares(analysis: Analysis, weight: float, settings: Settings) -> list[Share]:
    """Split a prediction's part of the budget as the run config would split a whole run's."""
    parts = [settings["mvu-statistics-share"], settings["mvu-evaluation-share"]]
    if not (all(parts) and sum(parts) < 1 and 0 < settings["mvu-rounds"] <= MAX_ROUNDS):
        raise ValueError(
            f"A study needs 1 to {MAX_ROUNDS:,} mvu-rounds, and an mvu-statistics-share and an "
            "mvu-evaluation-share above 0 that add up to less than 1."
        )
    statistics, training, evaluation = (
        share._replace(weight=share.weight * weight) for share in named_shares(settings)
    )
    if analysis.has_cohort_table:  # This share has a spare question, for a secure sum.
        return [statistics, training, evaluation]
    return [*analysis.shares(statistics.weight), training, evaluation]


def _without_case_or_spaces(text: str) -> str:
    return "".join(text.casefold().split())
