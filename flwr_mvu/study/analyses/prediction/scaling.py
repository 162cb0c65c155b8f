"""A prediction's first model: each feature's centre and gain, from released figures."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.summaries import CategorySummary
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study import additive_model
from flwr_mvu.study.analyses.ranges import Marginal
from flwr_mvu.study.settings.inputs import Input, Inputs

_BINARY_GAIN = 2.0
_DUMMY_GAIN = math.sqrt(2)
_HAT_GAIN = 2.0
_SPLINE_SLOPE_GAIN = 0.5
"""In standard deviations. The hats can do the linear feature's work, so it gets less."""
_EVEN_PART = 0.35
"""Knots follow the values, and by this part the range, so that a thin tail gets some too."""


class Moments(NamedTuple):
    """What is known of a column's distribution."""

    mean: Any
    """Of a number. For categories it is the array of their proportions."""
    deviation: float = 1.0
    marginal: Marginal | None = None

    @classmethod
    def from_summary(cls, summary: Any) -> "Moments":
        """Return those of a column of the cohort table.

        Too small a proportion or variance does more harm than too large a one, so both lean upward.
        """
        if isinstance(summary, CategorySummary):
            counts = [
                max(count, (count.high - count) / DEVIATIONS / 2, 1e-3)
                for count in summary.counts.values()
            ]
            return cls(np.array(counts) / sum(counts))
        variance = summary.std**2
        highest = summary.std.high or 1.0
        return cls(float(summary.mean), math.sqrt(variance + (highest**2 - variance) / DEVIATIONS))

    @classmethod
    def from_marginal(cls, marginal: Marginal) -> "Moments":
        """Return those of a histogram of the ranges."""
        if marginal.is_categorical:
            return cls(marginal.proportions)
        deviation = max(float(marginal.sample.std()), 1e-6 * np.ptp(marginal.edges))
        return cls(float(marginal.sample.mean()), deviation, marginal)


def null_model(
    inputs: Inputs, moments: Mapping[str, Moments], clip: float
) -> dict[str, np.ndarray]:
    """Return the model that predicts the label's mean, with features of about unit variance."""
    centres: list[float] = []
    gains: list[float] = []
    all_knots: list[float] = []
    for predictor in inputs.predictors:
        column = predictor.column
        mean, deviation, marginal = moments[column.name]
        if column.values:
            centres += mean[-column.width :].tolist()
            gains += [_BINARY_GAIN if column.width == 1 else _DUMMY_GAIN] * column.width
        elif predictor.knots and marginal:
            knots = _knots(predictor, marginal)
            features = additive_model.raw_features(column, knots, marginal.sample)
            all_knots += knots.tolist()
            centres += features.mean(axis=1).tolist()
            gains += [_SPLINE_SLOPE_GAIN / deviation] + [_HAT_GAIN] * predictor.knots
        else:
            centres.append(mean)
            gains.append(1 / deviation)

    arrays = {name: np.zeros(shape) for name, shape in additive_model.shapes(inputs).items()}
    arrays |= {"centre": np.array(centres), "gain": np.array(gains), "clip": np.array([clip])}
    if all_knots:
        arrays["knots"] = np.array(all_knots)

    label = moments[inputs.label.name]
    if inputs.label.values:
        logs = np.log(label.mean)
        arrays["bias"] = np.diff(logs) if inputs.label.width == 1 else logs - logs.mean()
        arrays["target"] = np.array([0.0, 1.0])
    else:
        arrays["target"] = np.array([label.mean, label.deviation])
    return arrays


def standardised_coefficients(inputs: Inputs, arrays: Arrays) -> dict[str, np.ndarray]:
    """Return the weights for features of unit variance, by which an evaluation chooses its bins."""
    deviations = []
    for predictor in inputs.predictors:
        deviations += [1.0] * predictor.column.width
        deviations += [_HAT_GAIN / (1 + predictor.knots) ** 0.5] * predictor.knots
    return {"weight": arrays["weight"] * np.array(deviations), "bias": arrays["bias"]}


def _knots(predictor: Input, marginal: Marginal) -> np.ndarray:
    """Return the declared knots, or some between the quantiles and even spacing."""
    if predictor.declared_knots:
        return np.array(predictor.declared_knots)
    widths = np.diff(marginal.edges)
    weights = marginal.proportions ** (1 - _EVEN_PART) * widths**_EVEN_PART
    cumulative = np.append(0, weights.cumsum()) / weights.sum()
    return np.interp(np.linspace(1e-9, 1 - 1e-9, predictor.knots), cumulative, marginal.edges)
