"""What a prediction is made from. The sites and the server each take it from the settings."""

from collections.abc import Mapping
from dataclasses import dataclass

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import DEFAULT_KNOTS, Factor

HELD_OUT = 0.25
"""The share of the persons who do not train, and on whom the model is scored."""
MAX_CLASSES = 50
MAX_PARAMETERS = 2**14
_DEFAULT_LINEAR_KNOTS = 10
"""A prediction's splines are piecewise linear, so they need more knots than a cubic one."""


@dataclass(frozen=True)
class Input:
    """A column that a prediction reads, and the factor as which its formula has it."""

    column: DeclaredColumn
    factor: Factor

    @property
    def knots(self) -> int:
        """The number of knots between which its effect is linear. A plain column has none."""
        factor = self.factor
        if factor.is_plain:
            return 0
        if factor.variable.log_shift is not None or factor.free_knots == DEFAULT_KNOTS:
            return _DEFAULT_LINEAR_KNOTS
        return factor.free_knots or len(factor.variable.knots)

    @property
    def declared_knots(self) -> tuple[float, ...]:
        """The knots that the formula lists. Without any, the server places them."""
        variable = self.factor.variable
        return variable.knots if variable.log_shift is None else ()

    @property
    def width(self) -> int:
        """The number of its features."""
        return self.column.width + self.knots


@dataclass(frozen=True)
class Inputs:
    """A prediction's label, its predictors, and the rows that it uses."""

    label: DeclaredColumn
    predictors: tuple[Input, ...]
    where: Condition

    @classmethod
    def of(cls, analysis: Analysis, columns: Mapping[str, DeclaredColumn]) -> "Inputs":
        """Return those of a prediction, unless it is too large. `columns` are by their keys."""

        def column_of(factor: Factor) -> DeclaredColumn:
            return columns[key(factor.variable.column)]

        [outcome] = analysis.formula.outcome
        predictors = [Input(column_of(factor), factor) for factor in analysis.formula.factors]
        inputs = cls(column_of(outcome), tuple(predictors), analysis.where)
        if len(inputs.label.values) > MAX_CLASSES or inputs.parameters > MAX_PARAMETERS:
            raise ValueError(
                f"A prediction has at most {MAX_CLASSES} classes and {MAX_PARAMETERS:,} "
                "coefficients. Declare fewer columns or categories."
            )
        return inputs

    @property
    def columns(self) -> tuple[DeclaredColumn, ...]:
        """Those of the predictors, and then the label."""
        return *(predictor.column for predictor in self.predictors), self.label

    @property
    def features(self) -> int:
        return sum(predictor.width for predictor in self.predictors)

    @property
    def parameters(self) -> int:
        """The number of coefficients, with the intercepts."""
        return self.label.width * (self.features + 1)

    @property
    def kind(self) -> str:
        """The model: "linear" for a number, "logistic" for two classes, or "multi-class"."""
        return {0: "linear", 2: "logistic"}.get(len(self.label.values), "multi-class")
