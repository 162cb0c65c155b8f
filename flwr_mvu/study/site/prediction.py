"""A site's part in a prediction: the sum of its persons' gradients, and its rows' predictions.

Whatever arrays the server sends, a person adds a norm of at most 1 to the sum, and their part
depends on their own rows alone. "The study app" in docs/proofs.md has the argument.
"""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.persons import row_weights
from flwr_mvu.queries.query import exact, pieces
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study import additive_model
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.site.table import SiteTable

_MIN_RELATIVE_NORM = 0.7
"""A row's features are divided by their norm, or by this share of a typical one if that is more."""
_MAX_RESIDUAL = 3.0
"""In standard deviations of a label that is a number. Larger ones count as this (Huber's loss)."""
_MIN_CLIP = 0.01


def gradient_sum(inputs: Inputs, arrays: Arrays, site: SiteTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum over the training persons, and each one's norm before it was clipped.

    A person adds the mean of their rows' gradients, clipped to the model's `clip`. Both results are
    in units of that. The sum has the weights first, and then the biases.
    """
    clip = float(arrays["clip"][0])
    if not _MIN_CLIP <= clip <= 1:
        clip = 1.0
    total = np.zeros(inputs.parameters)
    all_norms = [np.zeros(0)]
    for gradients in _gradients_by_person(inputs, arrays, site):
        norms = np.linalg.norm(gradients, axis=1) / clip
        factors = clip_factor(norms, 1.0) / clip
        total += exact(gradients * factors[:, None]).sum(axis=0)
        all_norms.append(norms)
    return total, np.concatenate(all_norms)


def predictions(inputs: Inputs, arrays: Arrays, site: SiteTable, rows: np.ndarray) -> np.ndarray:
    """Return, for each of these rows, the chances of the classes or else the predicted number."""
    outputs = np.empty((len(rows), len(inputs.label.values) or 1))
    with np.errstate(all="ignore"):
        for piece in pieces(len(rows), inputs.features):
            features = additive_model.features(inputs, arrays, site.cells_of, rows[piece])
            outputs[piece] = additive_model.outputs(inputs, arrays, features).T
        if inputs.label.values:
            return outputs
        mean, deviation = arrays["target"]
        return mean + outputs * deviation


def _gradients_by_person(inputs: Inputs, arrays: Arrays, site: SiteTable) -> Iterator[np.ndarray]:
    """Yield the mean gradients of some persons at a time, of shape (persons, parameters).

    A person whose rows go on in the next piece is carried over. The sums are exact, so it plays no
    part where a piece ends.
    """
    rows = site.rows(inputs, held_out=False)
    persons = site.persons[rows]
    weights = row_weights(persons)
    is_last_of_person = np.diff(persons, append=-1) != 0
    carried = np.zeros(inputs.parameters)
    for piece in pieces(len(rows), inputs.parameters):
        weighted = exact(_row_gradients(inputs, arrays, site, rows[piece]) * weights[piece]).T
        first_rows = np.flatnonzero(np.diff(persons[piece], prepend=-1))
        sums = np.add.reduceat(weighted, first_rows)
        sums[0] += carried
        if is_last_of_person[piece][-1]:
            carried = np.zeros(inputs.parameters)
            yield sums
        else:
            carried = sums[-1]
            yield sums[:-1]


def _row_gradients(inputs: Inputs, arrays: Arrays, site: SiteTable, rows: np.ndarray) -> np.ndarray:
    """Return the gradients, of shape (parameters, rows). Each has a norm of at most 1.

    It is a residual of norm at most 1, times the features over at least their norm. That divisor
    does not depend on the label, so the predicted risks stay calibrated.
    """
    labels = site.columns[inputs.label.name][rows]
    with np.errstate(all="ignore"):
        features = additive_model.features(inputs, arrays, site.cells_of, rows)
        residuals = _residuals(inputs, arrays, features, labels)
        norms = np.sqrt(1 + sum(features**2))  # The 1 is the intercept's feature.
        residuals /= np.maximum(norms, _MIN_RELATIVE_NORM * math.sqrt(len(inputs.columns)))
        of_weights = (residuals[:, None] * features).reshape(-1, len(rows))
        gradients = np.concatenate([of_weights, residuals])
    return np.where(np.isfinite(gradients).all(axis=0), gradients, 0)


def _residuals(
    inputs: Inputs, arrays: Arrays, features: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return the predicted less the observed, scaled to a norm of at most 1 for each row."""
    label = inputs.label
    outputs = additive_model.outputs(inputs, arrays, features)
    if not label.values:
        mean, deviation = arrays["target"]
        standardised = (labels.clip(label.low, label.high) - mean) / deviation
        return ((outputs - standardised) / _MAX_RESIDUAL).clip(-1, 1)
    one_hot = labels == np.arange(len(outputs))[:, None]
    residuals = outputs - one_hot
    return residuals[1:] if label.width == 1 else residuals / math.sqrt(2)
