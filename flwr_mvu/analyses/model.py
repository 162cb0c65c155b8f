"""The study's linear model, as the arrays that the server sends.

A feature is (value - centre) * gain, and 0 where the cell is missing. `target` holds the centre and
the deviation of a label that is a number. `clip` is the most that a person's gradient may count.
"""

import math

import numpy as np

from flwr_mvu.analyses.settings import Study
from flwr_mvu.analyses.site import Site
from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.query import pieces
from flwr_mvu.queries.statistics import Statistics
from flwr_mvu.queries.summaries import CategorySummary, NumberSummary
from flwr_mvu.queries.update import Arrays


def shapes(study: Study) -> dict[str, tuple[int, ...]]:
    outputs, size = study.label.width, study.features
    scaling = {"centre": (size,), "gain": (size,), "target": (2,), "clip": (1,)}
    return {"weight": (outputs, size), "bias": (outputs,), **scaling}


def first_model(study: Study, found: Statistics, clip: float) -> dict[str, np.ndarray]:
    """Return the model that predicts the label's mean, with features of about unit variance."""
    arrays = {name: np.zeros(shape) for name, shape in shapes(study).items()}
    centres, gains = [], []
    for column in study.inputs:
        if column.values:
            centres += _shares(found[column.name])[-column.width :].tolist()
            gains += [2.0 if column.width == 1 else math.sqrt(2)] * column.width
        else:
            centres.append(float(found[column.name].mean))
            gains.append(1 / _deviation(found[column.name]))
    label, target = found[study.label.name], [0.0, 1.0]
    if study.label.values:
        logs = np.log(_shares(label))
        arrays["bias"] = np.diff(logs) if study.label.width == 1 else logs - logs.mean()
    else:
        target = [float(label.mean), _deviation(label)]
    given = {"centre": centres, "gain": gains, "target": target, "clip": [clip]}
    return arrays | {name: np.array(values) for name, values in given.items()}


def _shares(summary: CategorySummary) -> np.ndarray:
    """A count that is lost in the noise is taken for half of the noise's deviation."""
    counts = np.array(
        [max(n, (n.high - n) / DEVIATIONS / 2, 1e-3) for n in summary.counts.values()]
    )
    return counts / counts.sum()


def _deviation(summary: NumberSummary) -> float:
    """Too small a deviation does more harm than too large a one, so one standard error is added."""
    variance, width = summary.std**2, summary.std.high or 1.0
    return math.sqrt(variance + (width**2 - variance) / DEVIATIONS)


def features(study: Study, arrays: Arrays, site: Site, rows: np.ndarray) -> np.ndarray:
    """Return a line for each feature, with a value for each of the rows."""
    lines = []
    for column in study.inputs:
        values = site.columns[column.name][rows]
        if column.width > 1:
            is_value = values == np.arange(column.width)[:, None]
            lines.append(np.where(np.isnan(values), np.nan, is_value))
        else:
            lines.append((values if column.values else values.clip(column.low, column.high))[None])
    raw = np.concatenate(lines)
    return np.where(np.isnan(raw), 0, (raw - arrays["centre"][:, None]) * arrays["gain"][:, None])


def outputs(study: Study, arrays: Arrays, inputs: np.ndarray) -> np.ndarray:
    """Return a line of chances for each class, or one line of predictions in deviations.

    A matrix product would round a row by its position, and a server could magnify that.
    """
    scores = np.repeat(arrays["bias"][:, None].astype(np.float64), inputs.shape[1], axis=1)
    for weights, line in zip(arrays["weight"].T, inputs, strict=True):
        scores += weights[:, None] * line
    if not study.label.values:
        return scores
    if len(scores) == 1:
        scores = np.concatenate([np.zeros_like(scores), scores])
    odds = np.exp(scores - scores.max(axis=0))
    return odds / sum(odds)


def predictions(study: Study, arrays: Arrays, site: Site, rows: np.ndarray) -> np.ndarray:
    """Return for each row the chances of the classes, or the predicted number."""
    found = np.empty((len(rows), len(study.label.values) or 1))
    with np.errstate(all="ignore"):
        for piece in pieces(len(rows), study.features):
            found[piece] = outputs(study, arrays, features(study, arrays, site, rows[piece])).T
        return found if study.label.values else arrays["target"][0] + found * arrays["target"][1]
