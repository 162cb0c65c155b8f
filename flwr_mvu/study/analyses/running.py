"""Running one analysis of any kind but a prediction, whose stages the ServerApp runs one by one."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.study.analyses.curves import estimate_curves
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, Unmeasurable
from flwr_mvu.study.analyses.regression.analysis import fit_regression
from flwr_mvu.study.analyses.regression.verdict import Withheld
from flwr_mvu.study.analyses.table import make_table
from flwr_mvu.study.queries.regression import FAMILIES
from flwr_mvu.study.settings.kinds import CURVES, TABLE

_METHODS = {TABLE: make_table, CURVES: estimate_curves, **dict.fromkeys(FAMILIES, fit_regression)}
_WITHHELD = "The whole fit is withheld."


def run_analysis(
    ask: Ask, result: AnalysisResult, settings: Mapping[str, Any] | None = None
) -> None:
    """Fill in the result. An analysis that cannot be measured says so, and raises nothing.

    With the study's `mvu-*` settings, a withheld fit also names the epsilon that would do.
    """
    method = _METHODS[result.analysis.kind]
    try:
        method(ask, result)
    except Withheld as withheld:
        epsilon = None
        if settings and settings["mvu-epsilon"] and settings["mvu-delta"]:
            epsilon = withheld.epsilon(settings["mvu-epsilon"], settings["mvu-delta"])
        explanation = withheld.explanation(epsilon)
        result.facts["withheld"] = explanation
        result.facts["needs"] = {"persons": withheld.persons, "epsilon": epsilon}
        result.cautions.append(explanation)
        result.rows = [row | {"note": _WITHHELD} for row in result.rows]
    except Unmeasurable as error:
        result.cautions.append(str(error))
        result.rows = [row | {"note": str(error)} for row in result.rows]
