"""Running one analysis of any kind but a prediction."""

from flwr_mvu.analyses.asking import Ask, Outcome, Unmeasurable
from flwr_mvu.analyses.curves import find_curves
from flwr_mvu.analyses.declared import CURVES, TABLE
from flwr_mvu.analyses.regression import regress
from flwr_mvu.analyses.table import describe


def run_analysis(ask: Ask, outcome: Outcome) -> None:
    """Fill in the outcome. An analysis that cannot be measured says so, and raises nothing."""
    try:
        {TABLE: describe, CURVES: find_curves}.get(outcome.analysis.kind, regress)(ask, outcome)
    except Unmeasurable as error:
        outcome.cautions.append(str(error))
        outcome.rows = [each | {"note": str(error)} for each in outcome.rows]
