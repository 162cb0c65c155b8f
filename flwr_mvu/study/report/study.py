"""report.html, from what metrics.json holds."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from flwr_mvu.reports import guarantee
from flwr_mvu.reports.pages import render
from flwr_mvu.study.analyses.interface import TOO_NOISY
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.report import views
from flwr_mvu.study.report.methods import methods_paragraph
from flwr_mvu.study.settings.analysis import CURVES, PREDICTION, TABLE
from flwr_mvu.study.settings.study import Study

Metrics = Mapping[str, Any]
_SCORES = {
    "auc": ("AUC", "The chance that a case is ranked above a non-case. Guessing has 0.5."),
    "r2": ("R²", "The share of the label's variance that is explained. Guessing the mean has 0."),
    "mae": ("Mean absolute error", "In the label's own unit."),
    "rmse": ("Root mean squared error", "In the label's own unit."),
    "accuracy": ("Accuracy", "How often the likeliest class is the true one."),
}
_TITLES = {
    TABLE: "Baseline table",
    CURVES: "Kaplan-Meier curves",
    LOGISTIC: "Logistic regression",
    LINEAR: "Linear regression",
    POISSON: "Poisson regression",
    HAZARD: "Proportional hazards",
    PREDICTION: "Prediction",
}


def report_page(metrics: Metrics, study: Study) -> bytes:
    metrics, rows = _without_vague_scores(metrics), metrics.get("coefficients", ())
    effects = (abs(end) for row in rows for ends in row["effects"] for end in ends)
    values = {"m": metrics, "summary": summary(metrics), "ends": partial(_ends, metrics)}
    values |= {"scores": _SCORES, "reach": max(effects, default=0) or 1, **_roc(metrics)}
    values |= {
        "study": study,
        "titles": _TITLES,
        "views": views,
        "methods": methods_paragraph(metrics),
    }
    values |= {"others": any(each.kind != PREDICTION for each in study.analyses)}
    return render(
        "flwr_mvu.study.report",
        "study.html",
        predicted=[f"Predicted {c}" for c in metrics.get("classes", ())],
        **values,
    )


def summary(metrics: Metrics) -> str:
    """Return what the study is, in two or three sentences."""
    what = (
        f"A {metrics['model']} model of {metrics['label']}" if "label" in metrics else "1 analysis"
    )
    what = f"{count} analyses" if (count := len(metrics["analyses"])) > 1 else what
    text = f"{what}, from about {metrics['persons'][0]:,.0f} persons at {metrics['sites']} site(s)."
    for name in [name for name in _SCORES if name in metrics][:1]:
        value, low, high = _ends(_without_vague_scores(metrics), name)
        found = TOO_NOISY if value is None else f"{value:.3f} ({low:.3f} to {high:.3f})."
        text += f" {_SCORES[name][0]} on held-out persons: {found}"
    text += (
        f" Epsilon is {guarantee.upward(metrics['epsilon'])} for each person, at delta "
        f"{metrics['delta']:g}"
    )
    return text + (", with a secure sum." if "colluders" in metrics else ".")


def _without_vague_scores(metrics: Metrics) -> Metrics:
    found = (each for each in metrics["analyses"].values() if each["kind"] == PREDICTION)
    return {**metrics, **{row["term"]: row["estimate"] for each in found for row in each["rows"]}}


def _ends(metrics: Metrics, name: str) -> Any:
    return metrics[name], metrics[f"{name}-low"], metrics[f"{name}-high"]


def _roc(metrics: Metrics) -> dict[str, Any]:
    """The true rates only rise, and sorting the noisy ones brings them no further from those."""
    if "auc" not in metrics:
        return {}
    across, up = (
        [[0, *sorted(rates), 1] for rates in _ends(metrics, f"roc-{kind}-positives")]
        for kind in ("false", "true")
    )
    above, below = zip(across[1], up[2], strict=True), zip(across[2], up[1], strict=True)
    return {"roc": [*zip(across[0], up[0], strict=True)], "roc_band": [*above, *[*below][::-1]]}
