"""A study's settings, from the run config. docs/study.md describes them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.data import cells
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings, plan_from
from flwr_mvu.queries.columns import Category, Number

MAX_COLUMNS, MAX_VALUES, MAX_CLASSES, MAX_PARAMETERS = 200, 200, 50, 2**14
MAX_ROUNDS = 1000
_FIXED = {"mvu-unit": PERSON, "mvu-mechanism": DISCRETE, "mvu-batches": 1, "mvu-sample-rate": 1}
_FIXED |= {"mvu-questions": 1, "mvu-evaluations": 1}
_PREFIX = "columns."
_NUMBER = r"[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FORMS = 'Write bounds as "0 to 110", or categories as "female, male".'


@dataclass(frozen=True)
class Column:
    """It has public bounds, or else public `values`."""

    name: str
    low: float = 0.0
    high: float = 0.0
    values: tuple[str, ...] = ()

    @classmethod
    def declared(cls, name: str, text: object) -> "Column":
        try:
            if not isinstance(text, str):
                raise ValueError(f"{text!r} is not text in quotes. {_FORMS}")
            if found := re.fullmatch(rf"\s*({_NUMBER})\s+to\s+({_NUMBER})\s*", text):
                bounds = Number(float(found[1]), float(found[2]))
                return cls(name, bounds.low, bounds.high)
            return cls(name, values=_values(text))
        except ValueError as error:
            raise ValueError(f"In the settings of the column {name!r}: {error}") from None

    def meaning(self) -> list[Any]:
        return [*map(cells.key, self.values)] if self.values else [self.low, self.high]

    @property
    def question(self) -> Number | Category:
        """What statistics ask about it. A category's cells are their places among the values."""
        return Category(range(len(self.values))) if self.values else Number(self.low, self.high)

    @property
    def width(self) -> int:
        """The inputs that it gives a model, or the outputs that it needs as the label."""
        return len(self.values) if len(self.values) > 2 else 1


def _values(text: str) -> tuple[str, ...]:
    values = tuple(value.strip() for value in text.split("|" if "|" in text else ","))
    has_grouped_bound = text.count(" to ") == 1 and re.fullmatch(r"[\d\s.,+-]+to[\d\s.,+-]+", text)
    if len(values) < 2 or not all(values) or has_grouped_bound:
        raise ValueError(f"{text!r:.200} cannot be read. {_FORMS} Numbers take no commas.")
    if len(values) > MAX_VALUES or len(set(map(cells.key, values))) < len(values):
        raise ValueError(f"Give at most {MAX_VALUES} categories, which differ by more than case.")
    return values


@dataclass(frozen=True)
class Study:
    person: str
    """The heading of the ids."""
    label: Column
    inputs: tuple[Column, ...]
    """In the order of their names, as Flower does not keep that of the file."""

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Study":
        declared = {k.removeprefix(_PREFIX): v for k, v in config.items() if k.startswith(_PREFIX)}
        if not 2 <= len(declared) <= MAX_COLUMNS:
            raise ValueError(
                f"Declare the label and 1 to {MAX_COLUMNS - 1} other columns under "
                "[tool.flwr.app.config.columns]."
            )
        columns = {cells.key(n): Column.declared(n, declared[n]) for n in sorted(declared)}
        if len(columns) < len(declared) or "" in columns:
            raise ValueError("Each column needs a name that differs by more than case or spaces.")
        person, label = (str(config.get(key, "")) for key in ("person", "label"))
        if not cells.key(person) or cells.key(person) in columns:
            raise ValueError(
                "Set person to the heading of the ids, and do not declare that column."
            )
        if cells.key(label) not in columns:
            raise ValueError(f"The label {label!r} must be one of {', '.join(sorted(declared))}.")
        study = cls(person, columns.pop(cells.key(label)), tuple(columns.values()))
        if len(study.label.values) > MAX_CLASSES or study.parameters > MAX_PARAMETERS:
            raise ValueError(
                f"A study has at most {MAX_CLASSES} classes and {MAX_PARAMETERS:,} coefficients. "
                "Declare fewer columns or categories."
            )
        return study

    def meaning(self) -> dict[str, Any]:
        """Return the settings by their keys, so that two spellings of one study are equal."""
        meant = {c.name: c.meaning() for c in self.columns}
        declared = {_PREFIX + cells.key(name): each for name, each in meant.items()}
        return {"person": cells.key(self.person), "label": cells.key(self.label.name), **declared}

    @property
    def columns(self) -> tuple[Column, ...]:
        return *self.inputs, self.label

    @property
    def features(self) -> int:
        return sum(column.width for column in self.inputs)

    @property
    def parameters(self) -> int:
        return self.label.width * (self.features + 1)

    @property
    def kind(self) -> str:
        return {0: "linear", 2: "logistic"}.get(len(self.label.values), "multi-class")


def study_plan(settings: Settings) -> Plan:
    """Return the run's plan, unless it would promise what the study's code does not do."""
    for key, value in _FIXED.items():
        if settings[key] != value:
            raise ValueError(f"A study needs {key} = {value!r}.")
    shares = settings["mvu-statistics-share"], settings["mvu-evaluation-share"]
    if not (all(shares) and sum(shares) < 1 and 0 < settings["mvu-rounds"] <= MAX_ROUNDS):
        raise ValueError(
            f"A study needs 1 to {MAX_ROUNDS:,} mvu-rounds, and an mvu-statistics-share and an "
            "mvu-evaluation-share above 0 that add up to less than 1."
        )
    return plan_from(settings)
