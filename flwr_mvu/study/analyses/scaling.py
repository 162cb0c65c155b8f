"""A prediction's first model: each feature's centre and gain, from released figures."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.summaries import CategorySummary
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.analyses import model
from flwr_mvu.study.analyses.marginals import Marginal
from flwr_mvu.study.settings.inputs import Input, Inputs

_HAT_GAIN, _BENT_LINE_GAIN = 2.0, 0.5
_EVEN_PART = 0.35
"""Knots follow the values, and by this part the range, so that a thin tail gets some too."""


class Spread(NamedTuple):
    """A number's mean and deviation, or the shares of the categories."""

    centre: Any
    deviation: float = 1.0
    marginal: Marginal | None = None


def of_a_summary(summary: Any) -> Spread:
    """Too small a share or deviation does more harm than too large a one, so they lean upward."""
    if isinstance(summary, CategorySummary):
        counts = [max(n, (n.high - n) / DEVIATIONS / 2, 1e-3) for n in summary.counts.values()]
        return Spread(np.array(counts) / sum(counts))
    variance, width = summary.std**2, summary.std.high or 1.0
    return Spread(float(summary.mean), math.sqrt(variance + (width**2 - variance) / DEVIATIONS))


def of_a_marginal(found: Marginal) -> Spread:
    if found.axis.variable.levels:
        return Spread(found.shares)
    least = 1e-6 * np.ptp(found.edges)
    return Spread(float(found.evenly.mean()), max(float(found.evenly.std()), least), found)


def first_model(
    inputs: Inputs, spreads: Mapping[str, Spread], clip: float
) -> dict[str, np.ndarray]:
    """Return the model that predicts the label's mean, with features of about unit variance."""
    arrays = {name: np.zeros(shape) for name, shape in model.shapes(inputs).items()}
    given: dict[str, list[float]] = {"centre": [], "gain": [], "knots": [], "clip": [clip]}
    for each in inputs.each:
        column, own = each.column, spreads[each.column.name]
        if column.values:
            given["centre"] += own.centre[-column.width :].tolist()
            given["gain"] += [2.0 if column.width == 1 else math.sqrt(2)] * column.width
        elif each.knots and own.marginal:
            given["knots"] += (knots := _knots(each, own.marginal)).tolist()
            given["centre"] += (
                model.raw_features(column, knots, own.marginal.evenly).mean(1).tolist()
            )
            given["gain"] += [_BENT_LINE_GAIN / own.deviation] + [_HAT_GAIN] * each.knots
        else:
            given["centre"].append(own.centre)
            given["gain"].append(1 / own.deviation)
    label = spreads[inputs.label.name]
    given["target"] = [0.0, 1.0] if inputs.label.values else [label.centre, label.deviation]
    if inputs.label.values:
        logs = np.log(label.centre)
        arrays["bias"] = np.diff(logs) if inputs.label.width == 1 else logs - logs.mean()
    return arrays | {name: np.array(values) for name, values in given.items() if name in arrays}


def _knots(each: Input, found: Marginal) -> np.ndarray:
    if each.declared_knots:
        return np.array(each.declared_knots)
    widths = np.diff(found.edges) * (found.shares > 0)
    weights = found.shares ** (1 - _EVEN_PART) * widths**_EVEN_PART
    below = np.append(0, weights.cumsum()) / weights.sum()
    return np.interp(np.linspace(1e-9, 1 - 1e-9, each.knots), below, found.edges)


def as_if_standard(inputs: Inputs, arrays: Arrays) -> dict[str, np.ndarray]:
    """Return weights for features of unit variance, by which an evaluation chooses its bins."""
    hats = [
        [1.0] * e.column.width + [_HAT_GAIN / (1 + e.knots) ** 0.5] * e.knots for e in inputs.each
    ]
    return {"weight": arrays["weight"] * np.concatenate(hats), "bias": arrays["bias"]}
