"""Running one analysis of any kind but a prediction."""

from flwr_mvu.study.analyses.curves import find_curves
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, Unmeasurable
from flwr_mvu.study.analyses.regression import regress
from flwr_mvu.study.analyses.table import describe
from flwr_mvu.study.settings.analysis import CURVES, TABLE


def run_analysis(ask: Ask, outcome: AnalysisResult) -> None:
    """Fill in the outcome. An analysis that cannot be measured says so, and raises nothing."""
    try:
        {TABLE: describe, CURVES: find_curves}.get(outcome.analysis.kind, regress)(ask, outcome)
    except Unmeasurable as error:
        outcome.cautions.append(str(error))
        outcome.rows = [each | {"note": str(error)} for each in outcome.rows]
