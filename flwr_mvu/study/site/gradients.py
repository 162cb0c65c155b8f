"""A site's sum of gradients, to which a person adds a norm of at most 1. See docs/proofs.md."""

import math
from collections.abc import Iterator

import numpy as np

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.per_example.persons import row_weights
from flwr_mvu.queries.query import exact, pieces
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.analyses import model
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.site.table import SiteTable

_USUAL_LENGTH = 0.7
"""A row's features are divided by their length, or by this share of the usual one if it is more."""
_LARGEST_ERROR = 3.0
"""In deviations of a label that is a number. Larger errors count as this."""


def gradient_sum(inputs: Inputs, arrays: Arrays, site: SiteTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum over the training persons, weight first, and their norms before clipping."""
    total, norms, clip = np.zeros(inputs.parameters), [np.zeros(0)], float(arrays["clip"][0])
    clip = clip if 0.01 <= clip <= 1 else 1.0
    for means in _means_by_person(inputs, arrays, site):
        norms.append(np.linalg.norm(means, axis=1) / clip)
        total += exact(means * (clip_factor(norms[-1], 1.0) / clip)[:, None]).sum(axis=0)
    return total, np.concatenate(norms)


def _means_by_person(inputs: Inputs, arrays: Arrays, site: SiteTable) -> Iterator[np.ndarray]:
    """These sums are exact, so it plays no part where a piece ends."""
    rows = site.rows(inputs, held_out=False)
    persons, carried = site.persons[rows], np.zeros(inputs.parameters)
    weights, is_last = row_weights(persons), np.diff(persons, append=-1) != 0
    for piece in pieces(len(rows), inputs.parameters):
        shares = exact(_row_gradients(inputs, arrays, site, rows[piece]) * weights[piece]).T
        sums = np.add.reduceat(shares, np.flatnonzero(np.diff(persons[piece], prepend=-1)))
        sums[0] += carried
        goes_on = not is_last[piece][-1]
        carried = sums[-1] * goes_on
        yield sums[: len(sums) - goes_on]


def _row_gradients(inputs: Inputs, arrays: Arrays, site: SiteTable, rows: np.ndarray) -> np.ndarray:
    """Return a line for each parameter. A row's gradient is at most 1 long, whatever the arrays."""
    label, labels = inputs.label, site.columns[inputs.label.name][rows]
    with np.errstate(all="ignore"):
        features = model.features(inputs, arrays, site, rows)
        errors = model.outputs(inputs, arrays, features)
        if label.values:
            errors -= labels == np.arange(len(errors))[:, None]
            errors = errors[1:] if label.width == 1 else errors / math.sqrt(2)
        else:
            centre, deviation = arrays["target"]
            errors -= (labels.clip(label.low, label.high) - centre) / deviation
            errors = (errors / _LARGEST_ERROR).clip(-1, 1)
        lengths = np.sqrt(1 + sum(features**2))
        errors /= np.maximum(lengths, _USUAL_LENGTH * math.sqrt(len(inputs.columns)))
        gradients = np.concatenate([(errors[:, None] * features).reshape(-1, len(rows)), errors])
    return np.where(np.isfinite(gradients).all(axis=0), gradients, 0)
