"""A prediction's additive model. The server trains it, and the sites compute with it.

The model travels as these arrays:

- `weight` and `bias` are trained, with a row for each class, or one for two classes or a number.
- `centre` and `gain` standardise: a feature is (value - centre) * gain, or 0 if it is missing.
- `target` has the mean and the standard deviation of a label that is a number.
- `clip` is the norm to which a person's gradient is clipped.
- `knots` has those of all splines, one after another.

As in a design matrix of `queries.design`, the table's rows lie along an array's last axis.
"""

import numpy as np

from flwr_mvu.queries.query import Cells
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.inputs import Inputs

TRAINED = ("weight", "bias")


def shapes(inputs: Inputs) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of the model's arrays, in their order."""
    found: dict[str, tuple[int, ...]] = {
        "weight": (inputs.label.width, inputs.features),
        "bias": (inputs.label.width,),
        "centre": (inputs.features,),
        "gain": (inputs.features,),
        "target": (2,),
        "clip": (1,),
    }
    knots = sum(predictor.knots for predictor in inputs.predictors)
    if knots:
        found["knots"] = (knots,)
    return found


def knots_of(inputs: Inputs, arrays: Arrays) -> list[np.ndarray]:
    """Return each predictor's knots, sorted and within its bounds, whatever the arrays hold."""
    all_knots = np.nan_to_num(arrays.get("knots", np.zeros(0)))
    ends = np.cumsum([predictor.knots for predictor in inputs.predictors])
    return [
        np.sort(knots.clip(predictor.column.low, predictor.column.high))
        for predictor, knots in zip(inputs.predictors, np.split(all_knots, ends[:-1]), strict=True)
    ]


def raw_features(column: DeclaredColumn, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a column's features before they are standardised, with NaN where it is missing.

    Three or more categories have a dummy each, and two have one together. A number has itself, and
    then a hat function (a linear B-spline) for each knot. Beyond the outer knots, all are constant.
    """
    if column.width > 1:
        dummies = values == np.arange(column.width)[:, None]
        return np.where(np.isnan(values), np.nan, dummies)
    if not column.values:
        values = values.clip(column.low, column.high)
    if not len(knots):
        return np.array([values])
    hats = [np.interp(values, knots, heights) for heights in np.eye(len(knots))]
    return np.array([values.clip(knots[0], knots[-1]), *hats])


def features(inputs: Inputs, arrays: Arrays, cells_of: Cells, rows: np.ndarray) -> np.ndarray:
    """Return the standardised features of these rows, of shape (features, rows)."""
    by_predictor = [
        raw_features(predictor.column, knots, cells_of(predictor.column.name)[rows])
        for predictor, knots in zip(inputs.predictors, knots_of(inputs, arrays), strict=True)
    ]
    raw = np.concatenate(by_predictor)
    standardised = (raw - arrays["centre"][:, None]) * arrays["gain"][:, None]
    return np.where(np.isnan(raw), 0, standardised)


def outputs(inputs: Inputs, arrays: Arrays, features: np.ndarray) -> np.ndarray:
    """Return each class's chances, or one row of predictions of the standardised label.

    The features are added one at a time. A matrix product would round a row by its position, and a
    server could magnify that.
    """
    linear = np.repeat(arrays["bias"][:, None].astype(np.float64), features.shape[1], axis=1)
    for weights, feature in zip(arrays["weight"].T, features, strict=True):
        linear += weights[:, None] * feature
    if not inputs.label.values:
        return linear
    if len(linear) == 1:  # Of two classes, the first is the reference.
        linear = np.concatenate([np.zeros_like(linear), linear])
    odds = np.exp(linear - linear.max(axis=0))
    return odds / sum(odds)
