"""A paragraph on method and privacy, for an author to paste."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.reports.guarantee import upward
from flwr_mvu.study.queries.regression import FAMILIES, HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, TABLE
from flwr_mvu.wording import counted

_SENTENCES = {
    TABLE: "Descriptive statistics came from histograms and bounded moments, with each person "
    "counted once. Counts were adjusted by least squares to add up.",
    CURVES: "Survival was estimated by the Kaplan-Meier method on grouped times, with Greenwood's "
    "variance in Wilson's interval, and made monotone by isotonic regression. A median's interval "
    "is Brookmeyer and Crowley's.",
    LOGISTIC: "Odds ratios came from logistic regression.",
    LINEAR: "Differences came from linear regression.",
    POISSON: "Rate ratios came from Poisson regression.",
    HAZARD: "Hazard ratios came from a proportional hazards model with a piecewise constant "
    "baseline.",
    PREDICTION: "An additive prediction model was fitted to three quarters of the persons, and "
    "evaluated on the others.",
}
_REGRESSIONS = (
    "Regressions used complete rows, and were fitted by Newton steps in which each person's "
    "influence was bounded. Their standard errors are sandwich estimates, clustered by person. "
    "Their 95% confidence intervals and two-sided p-values count both the sampling of persons and "
    "the added noise, and are not adjusted for multiple comparisons."
)


def methods_paragraph(metrics: Mapping[str, Any]) -> str:
    """Return the paragraph for the study whose metrics.json this is."""
    kinds = dict.fromkeys(
        analysis["kind"] for analysis in metrics["analyses"].values() if "withheld" not in analysis
    )
    sentences = [
        f"The data stayed at {counted(metrics['sites'], 'site')}, which released only bounded "
        f"sums with discrete Gaussian noise (flwr-mvu {metrics['flwr_mvu']}).",
        _guarantee(metrics),
        *(_SENTENCES[kind] for kind in kinds),
    ]
    if any(kind in FAMILIES for kind in kinds):
        sentences.append(_REGRESSIONS)
    return " ".join(sentences)


def _guarantee(metrics: Mapping[str, Any]) -> str:
    claim = (
        f"All results together satisfy differential privacy for each person at a site, with "
        f"epsilon {upward(metrics['epsilon'])} and delta {metrics['delta']:g} (adding or removing "
        "one person)"
    )
    colluders = metrics.get("colluders")
    if colluders is None:
        return f"{claim}, without trust in the coordinator."
    if colluders:
        sites = counted(colluders, "site colludes", "sites collude")
        condition = f"at most {sites} with the coordinator"
    else:
        condition = "no site colludes with the coordinator, who hands out the true keys"
    otherwise = f"Otherwise epsilon is {upward(metrics['local_epsilon'])}."
    return f"{claim}, provided that {condition}. {otherwise}"
