"""The kinds of analysis, and the stages in which each asks its questions."""

from typing import NamedTuple

from flwr_mvu.accounting.spend import STATISTICS
from flwr_mvu.study.queries.regression import FAMILIES

TABLE = "table"
CURVES = "kaplan-meier"
PREDICTION = "prediction"
KINDS = (TABLE, CURVES, *FAMILIES, PREDICTION)
"""In the order in which a study runs them."""

RANGES = "ranges"
"""The histograms that find where the values lie within their bounds."""
STEPS = "steps"
"""The cheap Newton steps that bring a regression near its fit."""
RESULT = "result"
"""The questions whose answers are reported."""


class Stage(NamedTuple):
    """A part of an analysis's budget, and the number of questions that share it equally."""

    part: float
    questions: int


_OF_A_REGRESSION = {RANGES: Stage(0.07, 2), STEPS: Stage(0.18, 5), RESULT: Stage(0.75, 6)}
STAGES = {
    TABLE: {RANGES: Stage(0.25, 2), RESULT: Stage(0.75, 1)},
    CURVES: {RANGES: Stage(0.1, 2), RESULT: Stage(0.9, 1)},
    **dict.fromkeys(FAMILIES, _OF_A_REGRESSION),
    PREDICTION: {RANGES: Stage(1.0, 2)},
}
"""For each kind, its stages in their order.

A prediction's ranges are paid from `mvu-statistics-share`. It goes on to the plugin's own training
and evaluation, whose parts the run config sets too.
"""
COHORT_STAGES = {STATISTICS: Stage(1.0, 1)}
"""In place of the ranges, for a prediction that begins with a table of the cohort."""
