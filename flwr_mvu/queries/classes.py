"""Judging a classifier from histograms of its scores."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from statistics import NormalDist
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks, one_hot
from flwr_mvu.queries.estimates import Estimate, Noisy, NoisySum, total

MAX_CLASSES = 1000
_MOST_CONFUSED = 100
"""With more classes, the confusion matrix is left out."""
_CONFIDENCES = (0, 0.4, 0.6, 0.8, 0.9, 1)
_DEEP_SPREAD = 2.5
Metrics = dict[str, Any]
"""Estimates, lists of them, and lists of public numbers."""


class TwoClasses:
    """One histogram of the log-odds for each class. It gets the whole budget, and gives all."""

    def __init__(self, edges: Sequence[float]) -> None:
        checks.integer("The number of bins", len(edges), 1, 1000)
        self._edges = np.unique([0, *(checks.number("An edge", edge) for edge in edges)])
        self.dimension = 2 * (len(self._edges) + 1)

    def vector(self, logits: np.ndarray, label: int) -> np.ndarray:
        place = int(self._edges.searchsorted(logits[1] - logits[0]))
        return one_hot(label * self.dimension // 2 + place, self.dimension)

    def count(self, noisy: NoisySum) -> Noisy:
        return total(noisy.cells())

    def read(self, noisy: NoisySum) -> Metrics:
        cells, cut = noisy.cells(), int(self._edges.searchsorted(0)) + 1
        negatives, positives = cells[: len(cells) // 2], cells[len(cells) // 2 :]
        confusion = [total(p) for row in (negatives, positives) for p in (row[:cut], row[cut:])]
        false_rates, true_rates = (
            [above.over(total(row)) for above in accumulate(reversed(row[1:]))]
            for row in (negatives, positives)
        )
        return {
            "accuracy": (confusion[0] + confusion[3]).over(total(cells)),
            "auc": _auc(negatives, positives),
            "confusion": [each.as_count() for each in confusion],
            "roc-false-positives": false_rates,
            "roc-true-positives": true_rates,
            "calibration": [p.over(n + p) for n, p in zip(negatives, positives, strict=True)],
            "calibration-edges": [0.0, *((1 + np.tanh(self._edges / 2)) / 2).tolist(), 1.0],
        }


def _auc(negatives: Sequence[Noisy], positives: Sequence[Noisy]) -> Estimate:
    """The order within a bin is unknown. It is estimated, and the interval allows for that."""
    counts = total(negatives), total(positives)
    if any(count.value <= count.margin for count in counts):
        return Estimate(0.5, 0, 1)
    q, p = (np.array([cell.value for cell in row]) for row in (negatives, positives))
    q, p = q / q.sum(), p / p.sum()
    beaten, beating = q.cumsum() - q / 2, 1 - p.cumsum() + p / 2
    auc = float(p @ beaten)
    # To first order, the error is that of two means: each is a ratio to a noisy count.
    halves = [
        total(cell * rank for cell, rank in zip(row, ranks, strict=True)).over(count, -9, 9)
        for row, ranks, count in ((negatives, beating, counts[0]), (positives, beaten, counts[1]))
    ]
    below, above = (np.hypot(*(getattr(h, end) - h for h in halves)) for end in ("low", "high"))
    p, q = p.clip(0, 1), q.clip(0, 1)
    ties = float((p * q) @ np.maximum(p, q)) / 2  # A fuller bin spans more of the ranking.
    # Bins of twice the width would lose four times as much, which gives the loss of these.
    lost = np.clip((p[1:] @ q[:-1] - p[:-1] @ q[1:]) / 12, -ties, ties)
    low, high = auc - np.hypot(below, ties), auc + above + ties
    return Estimate(auc + lost, low, high).within(0, 1)


def score_edges(arrays: Mapping[str, np.ndarray], bins: int) -> list[float]:
    """Return bins for the log-odds that a linear model fills evenly, if its inputs are standard."""
    centre, spread = 0.0, _DEEP_SPREAD
    *weights, bias = sorted(arrays.values(), key=lambda a: (-a.size, -a.ndim))
    if len(weights) == 1 and bias.size in (1, 2) and bias.size in (1, *weights[0].shape[:2]):
        rows = weights[0].T if weights[0].shape[:1] != (bias.size,) else weights[0]
        signs = np.array([-1.0, 1.0])[-bias.size :]
        centre = float(signs @ bias.ravel())
        spread = float(np.linalg.norm(signs @ rows.reshape(bias.size, -1))) or spread
    edges = centre + spread * np.array([NormalDist().inv_cdf(n / bins) for n in range(1, bins)])
    return [0.0, *edges[np.isfinite(edges) & (abs(edges) > spread / bins)].tolist()]


class ManyClasses:
    """Half the budget goes to accuracy, and the rest to calibration and the confusion matrix."""

    def __init__(self, classes: int) -> None:
        self._classes = checks.integer("The number of classes", classes, 3, MAX_CLASSES)
        confusion = [(classes**2, 1.0)] * (classes <= _MOST_CONFUSED)
        self._blocks = Blocks([(2, 2.0), (2 * len(_CONFIDENCES) - 2, 1.0), *confusion])
        self.dimension = self._blocks.dimension

    def vector(self, logits: np.ndarray, label: int) -> np.ndarray:
        guess = int(logits.argmax())
        is_right, confidence = int(guess == label), 1 / np.exp(logits - logits[guess]).sum()
        level = int(np.searchsorted(_CONFIDENCES[1:-1], confidence))
        places = is_right, 2 * level + is_right, label * self._classes + guess
        return self._blocks.join(list(map(one_hot, places, self._blocks.sizes)))

    def count(self, noisy: NoisySum) -> Noisy:
        return total(self._blocks.split(noisy)[0].cells())

    def read(self, noisy: NoisySum) -> Metrics:
        (wrong, right), levels, *confusion = (part.cells() for part in self._blocks.split(noisy))
        pairs = zip(levels[::2], levels[1::2], strict=True)
        matrix = {"confusion": [cell.as_count() for cell in confusion[0]]} if confusion else {}
        return matrix | {
            "accuracy": right.over(wrong + right),
            "calibration": [hits.over(misses + hits) for misses, hits in pairs],
            "calibration-edges": list(map(float, _CONFIDENCES)),
        }


def likely_classes(arrays: Mapping[str, np.ndarray]) -> list[int]:
    """Return 2, 3 and the axes of the model's last layer, among which is its number of classes."""
    axes = {axis for array in list(arrays.values())[-2:] for axis in array.shape}
    return sorted({2, 3, *(axis for axis in axes if 2 < axis <= MAX_CLASSES)})
