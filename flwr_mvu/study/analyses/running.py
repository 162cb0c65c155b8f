"""Running one analysis of any kind but a prediction, whose stages the ServerApp runs one by one."""

from flwr_mvu.study.analyses.curves import estimate_curves
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, Unmeasurable
from flwr_mvu.study.analyses.regression.analysis import fit_regression
from flwr_mvu.study.analyses.table import make_table
from flwr_mvu.study.queries.regression import FAMILIES
from flwr_mvu.study.settings.kinds import CURVES, TABLE

_METHODS = {TABLE: make_table, CURVES: estimate_curves, **dict.fromkeys(FAMILIES, fit_regression)}


def run_analysis(ask: Ask, result: AnalysisResult) -> None:
    """Fill in the result. An analysis that cannot be measured says so, and raises nothing."""
    method = _METHODS[result.analysis.kind]
    try:
        method(ask, result)
    except Unmeasurable as error:
        result.cautions.append(str(error))
        result.rows = [row | {"note": str(error)} for row in result.rows]
