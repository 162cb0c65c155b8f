"""report.html, from what metrics.json holds."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from flwr_mvu.reports import guarantee
from flwr_mvu.reports.pages import render

Metrics = Mapping[str, Any]
_SCORES = {
    "auc": ("AUC", "The chance that a case is ranked above a non-case. Guessing has 0.5."),
    "r2": ("R²", "The share of the label's variance that is explained. Guessing the mean has 0."),
    "mae": ("Mean absolute error", "In the label's own unit."),
    "rmse": ("Root mean squared error", "In the label's own unit."),
    "accuracy": ("Accuracy", "How often the likeliest class is the true one."),
}


def report_page(metrics: Metrics) -> bytes:
    effects = (end for row in metrics["coefficients"] for ends in row["effects"] for end in ends)
    values = {"m": metrics, "summary": summary(metrics), "ends": partial(_ends, metrics)}
    values |= {"scores": _SCORES, "reach": max(map(abs, effects)) or 1, **_roc(metrics)}
    return render("study.html", predicted=[f"Predicted {c}" for c in metrics["classes"]], **values)


def summary(metrics: Metrics) -> str:
    """Return the study's result in two or three sentences."""
    text = (
        f"A {metrics['model']} model of {metrics['label']}, from about "
        f"{metrics['persons'][0]:,.0f} persons at {metrics['sites']} site(s)."
    )
    for name in [name for name in _SCORES if name in metrics][:1]:
        value, low, high = _ends(metrics, name)
        text += f" {_SCORES[name][0]} on held-out persons: {value:.3f} ({low:.3f} to {high:.3f})."
    text += (
        f" Epsilon is {guarantee.upward(metrics['epsilon'])} for each person, at delta "
        f"{metrics['delta']:g}"
    )
    return text + (", with a secure sum." if "colluders" in metrics else ".")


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
