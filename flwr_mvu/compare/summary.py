"""The metric that a comparison shows, and its mean and spread over the repeats of each setting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flwr_mvu.compare.rows import Refused, Row

_USUAL_METRICS = ("accuracy", "acc", "auc", "f1", "loss")
_NO_METRICS = (
    "The app returns no metric, so there is nothing to compare. What it prints does not count. "
    "Give strategy.start an evaluate_fn that takes a round's number and its arrays, and returns "
    'MetricRecord({"accuracy": ...}).'
)


@dataclass(frozen=True)
class Setting:
    """The finished repeats of one mechanism at one epsilon."""

    mechanism: str
    epsilon: float
    rows: Sequence[Row]
    metric: str

    @property
    def is_baseline(self) -> bool:
        return self.rows[0].run.is_baseline

    @property
    def values(self) -> list[float]:
        """The metric in each repeat, or NaN where a repeat lacks it."""
        return [row.metrics.get(self.metric, math.nan) for row in self.rows]

    @property
    def mean(self) -> float:
        return sum(self.values) / len(self.rows)

    @property
    def deviation(self) -> float | None:
        """The standard deviation of one run, if there are several."""
        if len(self.rows) < 2 or not math.isfinite(self.mean):
            return None
        return float(np.std(self.values, ddof=1))

    @property
    def spent(self) -> float:
        """The most that any repeat has spent."""
        return max((row.guarantee.spent for row in self.rows if row.guarantee), default=math.nan)

    def mean_of(self, field: str) -> float:
        """Return the mean of a field of the rows, such as "bytes_up"."""
        return float(np.mean([getattr(row, field) for row in self.rows]))


def choose_metric(rows: Sequence[Row], wanted: str | None) -> str:
    """Return the `wanted` metric of finished rows, or else the one that is most like an accuracy.

    Raises
    ------
    Refused
        If the rows have no such metric.
    """
    names = list(dict.fromkeys(name for row in rows for name in row.metrics))
    if not names:
        raise Refused(_NO_METRICS)
    if wanted is None:
        shortest_first = sorted(names, key=len)
        usual = [name for word in _USUAL_METRICS for name in shortest_first if word in name.lower()]
        return (usual or names)[0]
    if wanted not in names:
        raise Refused(f"The app has no metric {wanted!r}. Choose one of: {', '.join(names)}.")
    return wanted


def settings_of(rows: Sequence[Row], metric: str) -> list[Setting]:
    """Return the settings of finished rows by epsilon, so that rivals stand side by side."""
    groups: dict[tuple[str, float], list[Row]] = {}
    for row in sorted(rows, key=lambda row: row.run.epsilon):
        groups.setdefault((row.run.mechanism, row.run.epsilon), []).append(row)
    return [Setting(name, epsilon, group, metric) for (name, epsilon), group in groups.items()]


def meanings_of_epsilon(rows: Sequence[Row]) -> list[str]:
    """Return what epsilon means in these rows. If that differs, the sentences name mechanisms."""
    names_by_terms: dict[str, dict[str, None]] = {}
    for row in rows:
        if row.guarantee and not row.run.is_baseline:
            names_by_terms.setdefault(row.guarantee.terms, {})[row.run.mechanism] = None
    if len(names_by_terms) == 1:
        return [f"Epsilon is {terms}." for terms in names_by_terms]
    return [
        f"With {', '.join(names)}, epsilon is {terms}." for terms, names in names_by_terms.items()
    ]
