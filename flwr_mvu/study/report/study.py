"""report.html, from what metrics.json holds."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from flwr_mvu.reports import guarantee
from flwr_mvu.reports.pages import plain, render, rounded
from flwr_mvu.study.analyses.interface import TOO_NOISY
from flwr_mvu.study.queries.regression import HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.report import charts, views
from flwr_mvu.study.report.inclusion import about
from flwr_mvu.study.report.methods import methods_paragraph
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, TABLE
from flwr_mvu.study.settings.study import Study
from flwr_mvu.wording import counted

Metrics = Mapping[str, Any]
_SCORES = {
    "auc": ("AUC", "The chance that a case is ranked above a non-case. Guessing has 0.5."),
    "r2": ("R²", "The share of the label's variance that is explained. Guessing the mean has 0."),
    "mae": ("Mean absolute error", "In the label's own unit."),
    "rmse": ("Root mean squared error", "In the label's own unit."),
    "accuracy": ("Accuracy", "How often the likeliest class is the true one."),
}
"""Each score's title and meaning. The first that a model has is its main one."""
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
    """Return the page for a study and its metrics.json."""
    metrics = _without_vague_scores(metrics)
    return render(
        "flwr_mvu.study.report",
        "study.html",
        metrics=metrics,
        study=study,
        views=views,
        charts=charts,
        titles=_TITLES,
        scores=_SCORES,
        summary=summary(metrics),
        methods=methods_paragraph(metrics),
        ledgers=_about_ledgers(metrics),
        is_only_a_prediction=all(analysis.kind == PREDICTION for analysis in study.analyses),
        interval_of=partial(_interval_of, metrics),
        largest_effect=_largest_effect(metrics),
        predicted=[f"Predicted {name}" for name in metrics.get("classes", ())],
        **_roc_curve(metrics),
    )


def summary(metrics: Metrics) -> str:
    """Return what the study is, in two or three sentences."""
    if len(metrics["analyses"]) > 1:
        subject = f"{len(metrics['analyses'])} analyses"
    elif "label" in metrics:
        subject = f"A {metrics['model']} model of {metrics['label']}"
    else:
        subject = "1 analysis"
    sites = counted(metrics["sites"], "site")
    sentences = [f"{subject}, from {about(metrics['persons'])} persons at {sites}."]

    main_score = next((name for name in _SCORES if name in metrics), None)
    if main_score:
        title, _ = _SCORES[main_score]
        score = _interval_of(_without_vague_scores(metrics), main_score)
        figure = TOO_NOISY if score[0] is None else "{} ({} to {}).".format(*rounded(score))
        sentences.append(f"{title} on held-out persons: {figure}")

    secure_sum = ", with a secure sum" if "colluders" in metrics else ""
    sentences.append(
        f"Epsilon is {guarantee.upward(metrics['epsilon'])} for each person, at delta "
        f"{plain(metrics['delta'])}{secure_sum}."
    )
    return " ".join(sentences)


def _about_ledgers(metrics: Metrics) -> str:
    """Return whether epsilon includes what the sites have answered in other runs."""
    limited = metrics["sites_with_limits"]
    if not limited:
        return (
            "No site keeps a ledger, as in a simulation. Epsilon is for this run alone, and each "
            "new run on the same rows adds to it."
        )
    if limited == metrics["sites_asked"]:
        return (
            "Every site says that it enforces a limit of its own and keeps a ledger, so epsilon "
            "includes its earlier runs."
        )
    return (
        f"Only {limited} of {metrics['sites_asked']} sites are known to have a limit and a ledger. "
        "For those, epsilon includes their earlier runs. For the others, each run adds to it."
    )


def _without_vague_scores(metrics: Metrics) -> Metrics:
    """Take each score from the prediction's rows, which withhold more than its own key does."""
    stricter = dict(metrics)
    for analysis in metrics["analyses"].values():
        if analysis["kind"] == PREDICTION:
            stricter |= {row["term"]: row["estimate"] for row in analysis["rows"]}
    return stricter


def _interval_of(metrics: Metrics, name: str) -> tuple[Any, Any, Any]:
    return metrics[name], metrics[f"{name}-low"], metrics[f"{name}-high"]


def _largest_effect(metrics: Metrics) -> float:
    """Return the scale of the bars beside a prediction's coefficients."""
    intervals = [interval for row in metrics.get("coefficients", ()) for interval in row["effects"]]
    return max((abs(end) for interval in intervals for end in interval), default=0) or 1


def _roc_curve(metrics: Metrics) -> dict[str, Any]:
    """Return the points of the ROC curve, and the outline of its band, if there is an AUC."""
    if "auc" not in metrics:
        return {}

    def rising(name: str) -> list[list[float]]:
        # The true rates only rise, and to sort the noisy ones brings them no further from those.
        return [[0, *sorted(rates), 1] for rates in _interval_of(metrics, name)]

    false, false_low, false_high = rising("roc-false-positives")
    true, true_low, true_high = rising("roc-true-positives")
    upper_edge = list(zip(false_low, true_high, strict=True))
    lower_edge = list(zip(false_high, true_low, strict=True))
    return {"roc": list(zip(false, true, strict=True)), "roc_band": upper_edge + lower_edge[::-1]}
