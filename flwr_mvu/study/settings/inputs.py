"""What a prediction is made from. Nodes and server each take it from the study's settings."""

from collections.abc import Mapping
from dataclasses import dataclass

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import Factor

MAX_CLASSES, MAX_PARAMETERS = 50, 2**14
_USUAL_KNOTS = 10


@dataclass(frozen=True)
class Input:
    column: DeclaredColumn
    factor: Factor

    @property
    def knots(self) -> int:
        """With some, its effect is a straight line from each knot to the next."""
        own = self.factor
        if own.is_plain:
            return 0
        is_usual = own.variable.log_shift is not None or own.free_knots == 4
        return _USUAL_KNOTS if is_usual else own.free_knots or len(own.variable.knots)

    @property
    def declared_knots(self) -> tuple[float, ...]:
        """Those that the formula gives. Without any, the server places them."""
        variable = self.factor.variable
        return variable.knots if variable.log_shift is None else ()

    @property
    def width(self) -> int:
        return self.column.width + self.knots


@dataclass(frozen=True)
class Inputs:
    label: DeclaredColumn
    each: tuple[Input, ...]
    where: Condition

    @classmethod
    def of(cls, analysis: Analysis, columns: Mapping[str, DeclaredColumn]) -> "Inputs":
        label, *inputs = (
            Input(columns[key(factor.variable.column)], factor)
            for factor in (*analysis.formula.outcome, *analysis.formula.factors)
        )
        found = cls(label.column, tuple(inputs), analysis.where)
        if len(found.label.values) > MAX_CLASSES or found.parameters > MAX_PARAMETERS:
            raise ValueError(
                f"A prediction has at most {MAX_CLASSES} classes and {MAX_PARAMETERS:,} "
                "coefficients. Declare fewer columns or categories."
            )
        return found

    @property
    def columns(self) -> tuple[DeclaredColumn, ...]:
        return *(one.column for one in self.each), self.label

    @property
    def features(self) -> int:
        return sum(one.width for one in self.each)

    @property
    def parameters(self) -> int:
        return self.label.width * (self.features + 1)

    @property
    def kind(self) -> str:
        return {0: "linear", 2: "logistic"}.get(len(self.label.values), "multi-class")
