"""The prediction's additive model, as the arrays that the server sends.

A feature is (value - centre) * gain, and 0 where the cell is missing. `target` holds the centre and
the deviation of a label that is a number. `clip` is the most that a person's gradient may count.
"""

import numpy as np

from flwr_mvu.queries.query import pieces
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.site.table import SiteTable


def shapes(inputs: Inputs) -> dict[str, tuple[int, ...]]:
    outputs, size = inputs.label.width, inputs.features
    scaling = {"centre": (size,), "gain": (size,), "target": (2,), "clip": (1,)}
    knots = {"knots": (count,)} if (count := sum(each.knots for each in inputs.each)) else {}
    return {"weight": (outputs, size), "bias": (outputs,), **scaling, **knots}


def knots_of(inputs: Inputs, arrays: Arrays) -> list[np.ndarray]:
    """Return each input's, in order and within its bounds, whatever the arrays hold."""
    ends = np.cumsum([each.knots for each in inputs.each])
    parts = np.split(np.nan_to_num(arrays.get("knots", np.zeros(0))), ends[:-1])
    pairs = zip(inputs.each, parts, strict=True)
    return [np.sort(own.clip(each.column.low, each.column.high)) for each, own in pairs]


def raw_features(column: DeclaredColumn, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a line for each category, or for the number and then for the hat at each knot.

    Beyond the outer knots an effect stays as it is there.
    """
    if column.width > 1:
        return np.where(np.isnan(values), np.nan, values == np.arange(column.width)[:, None])
    values = values if column.values else values.clip(column.low, column.high)
    hats = (np.interp(values, knots, hat) for hat in np.eye(len(knots)))
    return np.array([values.clip(*knots[[0, -1]]) if len(knots) else values, *hats])


def features(inputs: Inputs, arrays: Arrays, site: SiteTable, rows: np.ndarray) -> np.ndarray:
    """Return a line for each feature, with a value for each of the rows."""
    pairs = zip(inputs.each, knots_of(inputs, arrays), strict=True)
    raw = np.concatenate(
        [raw_features(e.column, k, site.columns[e.column.name][rows]) for e, k in pairs]
    )
    return np.where(np.isnan(raw), 0, (raw - arrays["centre"][:, None]) * arrays["gain"][:, None])


def outputs(inputs: Inputs, arrays: Arrays, lines: np.ndarray) -> np.ndarray:
    """Return a line of chances for each class, or one line of predictions in deviations.

    A matrix product would round a row by its position, and a server could magnify that.
    """
    scores = np.repeat(arrays["bias"][:, None].astype(np.float64), lines.shape[1], axis=1)
    for weights, line in zip(arrays["weight"].T, lines, strict=True):
        scores += weights[:, None] * line
    if not inputs.label.values:
        return scores
    if len(scores) == 1:
        scores = np.concatenate([np.zeros_like(scores), scores])
    odds = np.exp(scores - scores.max(axis=0))
    return odds / sum(odds)


def predictions(inputs: Inputs, arrays: Arrays, site: SiteTable, rows: np.ndarray) -> np.ndarray:
    """Return for each row the chances of the classes, or the predicted number."""
    found = np.empty((len(rows), len(inputs.label.values) or 1))
    with np.errstate(all="ignore"):
        for piece in pieces(len(rows), inputs.features):
            found[piece] = outputs(inputs, arrays, features(inputs, arrays, site, rows[piece])).T
        return found if inputs.label.values else arrays["target"][0] + found * arrays["target"][1]
