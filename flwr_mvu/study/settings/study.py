"""A study's settings, from the run config. docs/study.md describes them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import RunConfig, Settings, named_shares, plan_from, run_settings
from flwr_mvu.queries import text_cells as cells
from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.combining import WAYS
from flwr_mvu.study.reader.source import NUMBER, is_reading_key, listed, nearest
from flwr_mvu.study.settings.analysis import KINDS, PREDICTION, Analysis, declared_analyses
from flwr_mvu.study.settings.formulas import Formula, factor_of
from flwr_mvu.study.settings.inputs import Inputs

MAX_COLUMNS, MAX_VALUES = 200, 200
MAX_ROUNDS, MAX_NAME = 1000, 256
_FIXED = {"mvu-unit": PERSON, "mvu-mechanism": DISCRETE, "mvu-batches": 1, "mvu-sample-rate": 1}
_FIXED |= {"mvu-questions": 1, "mvu-evaluations": 1}
_DEFAULTS = {"mvu-unit": PERSON, "mvu-mechanism": DISCRETE, "mvu-examples": 1000, "mvu-rounds": 30}
_DEFAULTS |= {"mvu-statistics-share": 0.1, "mvu-evaluation-share": 0.2, "mvu-accountant": TIGHT}
_KEYS = (
    "label",
    "person",
    "num-nodes",
    "data",
    "output",
    "timeout",
    "combine",
    "num-server-rounds",
)
_TABLES = ("columns", "missing", "combine")
_FORMS = 'Write bounds as "0 to 110", or categories as "female, male".'


def declared_column(
    name: str, text: object, missing: object = "", combine: object = ""
) -> DeclaredColumn:
    try:
        if not isinstance(text, str):
            raise ValueError(f"{text!r} is not text in quotes. {_FORMS}")
        if found := re.fullmatch(rf"\s*([+-]?{NUMBER})\s+to\s+([+-]?{NUMBER})\s*", text[:MAX_NAME]):
            bounds = Number(float(found[1]), float(found[2]))
            column = DeclaredColumn(name, bounds.low, bounds.high)
        else:
            column = DeclaredColumn(name, values=_values(text))
        column = replace(column, missing=tuple(filter(None, listed(str(missing)))))
        if max(map(len, (name, *column.values, *column.missing))) > MAX_NAME:
            raise ValueError(f"A name, a category or a code has at most {MAX_NAME} characters.")
        if len(column.missing) > MAX_VALUES:
            raise ValueError(f"Give at most {MAX_VALUES} codes for missing.")
        if both := {*map(cells.key, column.values)} & {*map(cells.key, column.missing)}:
            raise ValueError(f"{min(both)!r} is a category and a code for missing. Keep one.")
        return replace(column, combine=_way_to_combine(column, combine))
    except ValueError as error:
        raise ValueError(f"In the settings of the column {name!r:.100}: {error}") from None


def _values(text: str) -> tuple[str, ...]:
    values = listed(text)
    has_grouped_bound = text.count(" to ") == 1 and re.fullmatch(r"[\d\s.,+-]+to[\d\s.,+-]+", text)
    if len(values) < 2 or not all(values) or has_grouped_bound:
        raise ValueError(f"{text!r:.200} cannot be read. {_FORMS} Numbers take no commas.")
    if len(values) > MAX_VALUES or len(set(map(cells.key, values))) < len(values):
        raise ValueError(f"Give at most {MAX_VALUES} categories, which differ by more than case.")
    return values


def _way_to_combine(column: DeclaredColumn, way: object) -> str:
    if way not in ("", *WAYS):
        raise ValueError(f"combine must be one of {', '.join(WAYS)}, not {way!r:.100}.")
    is_yes_or_no = len(column.values) == 2 or (column.low, column.high) == (0, 1)
    if (way == "mean" and column.values) or (way == "any" and not is_yes_or_no):
        raise ValueError(
            "mean combines numbers, and any combines two categories. Set combine.COLUMN for each "
            "column that has another way than first."
        )
    return str(way)


def summary_of(column: DeclaredColumn) -> Number | Category:
    """Return what statistics ask about it. A category's cells are their places among the values."""
    return Category(range(len(column.values))) if column.values else Number(column.low, column.high)


def _check_keys(config: Mapping[str, Any]) -> None:
    ours = [str(field.alias) for field in RunConfig.model_fields.values()]
    for name, value in config.items():
        table, _, rest = name.partition(".")
        if name in (*_KEYS, *ours) or (rest and table in (*_TABLES, "analyses")):
            continue
        close = (
            nearest(table, [*_TABLES, "analyses"], 0.6) if rest else nearest(name, [*_KEYS, *ours])
        )
        close = f"{close}.{rest}" if close and rest else close or nearest(f"mvu-{name}", ours, 0.9)
        if is_reading_key(name) and table != "missing":
            cure = "Each site sets that in its own node config."
        elif name in ("where", "formula", "kind", "weight"):
            cure = "It belongs to one analysis, under [tool.flwr.app.config.analyses]."
        elif close:
            cure = f"Did you mean {close!r:.100}?"
        elif re.search(r"\d to [-\d]|,", str(value)[:MAX_NAME]):
            cure = "If it is a column, move it under [tool.flwr.app.config.columns]."
        else:
            cure = f"The nearest known one is {nearest(name, [*_KEYS, *_TABLES], 0)!r}."
        raise ValueError(f"The study has the unknown setting {name!r:.100}. {cure}")


def _columns(config: Mapping[str, Any]) -> dict[str, DeclaredColumn]:
    """Return them by their keys, in the order of their names, as Flower keeps no order."""
    declared, *others = (
        {name.partition(".")[2]: v for name, v in config.items() if name.startswith(f"{table}.")}
        for table in _TABLES
    )
    if not 1 <= len(declared) <= MAX_COLUMNS:
        raise ValueError(
            f"Declare 1 to {MAX_COLUMNS} columns under [tool.flwr.app.config.columns]."
        )
    names = {cells.key(name): name for name in sorted(declared)}
    if len(names) < len(declared) or "" in names:
        raise ValueError("Each column needs a name that differs by more than case or spaces.")
    missing, ways = ({cells.key(name): v for name, v in each.items()} for each in others)
    for table, given in (("missing", missing), ("combine", ways)):
        for name in given.keys() - names.keys():
            raise ValueError(
                f"The setting '{table}.{name:.100}' is for no declared column. The nearest is "
                f"{names[nearest(name, names, 0)]!r:.100}."
            )
    usual = config.get("combine") or ("first" if ways else "")
    return {
        key: declared_column(name, declared[name], missing.get(key, ""), ways.get(key) or usual)
        for key, name in names.items()
    }


@dataclass(frozen=True)
class Study:
    person: str
    """The heading of the ids."""
    columns: tuple[DeclaredColumn, ...]
    analyses: tuple[Analysis, ...]
    """In the order in which they run."""
    prediction: Inputs | None

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Study":
        return _study(tuple(sorted(config.items())))

    def meaning(self) -> dict[str, Any]:
        """Return the settings by their keys, so that two spellings of one study are equal."""
        meant: dict[str, Any] = {"person": cells.key(self.person)}
        for column in self.columns:
            given: list[Any] = [*map(cells.key, column.values)] or [column.low, column.high]
            own = given, sorted(map(cells.key, column.missing)), column.combine
            name = cells.key(column.name)
            meant |= {f"{table}.{name}": v for table, v in zip(_TABLES, own, strict=True) if v}
        for each in self.analyses:
            if not each.formula_text:
                meant["label"] = cells.key(each.formula.outcome[0].name)
                continue
            texts = [
                "".join(text.casefold().split()) for text in (each.formula_text, each.where_text)
            ]
            meant[f"analyses.{each.name}"] = [each.kind, *texts, each.weight]
        return meant

    def weight_of(self, analysis: Analysis) -> float:
        """Return its part of the budget."""
        return analysis.weight / sum(each.weight for each in self.analyses)

    def plan(self, settings: Settings) -> Plan:
        """Return the run's plan, unless it would promise what the study's code does not do."""
        for key, value in _FIXED.items():
            if settings[key] != value:
                raise ValueError(f"A study needs {key} = {value!r}.")
        shares: list[Share] = []
        for each in self.analyses:
            weight = self.weight_of(each)
            shares += (
                _prediction_shares(each, weight, settings)
                if each.kind == PREDICTION
                else each.shares(weight)
            )
        has_only_a_label = not any(each.formula_text for each in self.analyses)
        return plan_from(settings, () if has_only_a_label else shares)


def study_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `mvu-*` keys. A study that lists analyses needs only its epsilon."""
    has_analyses = any(name.startswith("analyses.") for name in config)
    return run_settings((_DEFAULTS if has_analyses else {}) | dict(config))


@lru_cache(maxsize=8)
def _study(settings: tuple[tuple[str, Any], ...]) -> Study:
    _check_keys(config := dict(settings))
    columns = _columns(config)
    person, label = (str(config.get(key, "")) for key in ("person", "label"))
    if not cells.key(person) or cells.key(person) in columns or len(person) > MAX_NAME:
        raise ValueError("Set person to the heading of the ids, and do not declare that column.")
    analyses = declared_analyses(config, columns)
    if label or not analyses:
        analyses.append(_prediction_of(label, columns))
    predictions = [each for each in analyses if each.kind == PREDICTION]
    if predictions[1:] or len({each.name.casefold() for each in analyses}) < len(analyses):
        raise ValueError(
            f"A study has one prediction, and label makes one that is named {PREDICTION}. Remove "
            "label, or the other."
        )
    analyses.sort(key=lambda each: KINDS.index(each.kind))
    inputs = Inputs.of(predictions[0], columns) if predictions else None
    ordered = sorted(
        columns.values(), key=lambda column: cells.key(column.name) == cells.key(label)
    )
    return Study(person, tuple(ordered), tuple(analyses), inputs)


def _prediction_of(label: str, columns: Mapping[str, DeclaredColumn]) -> Analysis:
    """`label` stands for a prediction from all other columns."""
    others = dict(columns)
    if not (outcome := others.pop(cells.key(label), None)) or not others:
        names = ", ".join(column.name for column in columns.values())
        raise ValueError(
            f"The label {label!r:.100} must be one of {names}, beside other columns. Or list "
            "analyses under [tool.flwr.app.config.analyses]."
        )
    formula = Formula((factor_of(outcome),), tuple((factor_of(each),) for each in others.values()))
    return Analysis(PREDICTION, PREDICTION, formula, Condition())


def _prediction_shares(analysis: Analysis, weight: float, settings: Settings) -> list[Share]:
    parts = settings["mvu-statistics-share"], settings["mvu-evaluation-share"]
    if not (all(parts) and sum(parts) < 1 and 0 < settings["mvu-rounds"] <= MAX_ROUNDS):
        raise ValueError(
            f"A study needs 1 to {MAX_ROUNDS:,} mvu-rounds, and an mvu-statistics-share and an "
            "mvu-evaluation-share above 0 that add up to less than 1."
        )
    first, *others = (each._replace(weight=each.weight * weight) for each in named_shares(settings))
    return [*(analysis.shares(first.weight) if analysis.formula_text else [first]), *others]
