"""Judging a classifier from histograms of its scores. An example adds a norm of at most 1."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from statistics import NormalDist
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.queries.blocks import Blocks, one_hot
from flwr_mvu.queries.estimates import Estimate, NoisySum, NoisyValue, total

MAX_CLASSES = 1000
_MAX_EDGES = 1000
_MAX_CLASSES_IN_A_MATRIX = 100
"""With more classes, the confusion matrix is left out."""
_CONFIDENCE_EDGES = (0, 0.4, 0.6, 0.8, 0.9, 1)
_USUAL_SPREAD = 2.5
"""The standard deviation of the log-odds that is assumed for a model that is not linear."""
_FAR_BEYOND_A_RANK = 9
"""A mean rank lies from 0 to 1. Bounds this wide leave its interval uncut."""

Metrics = dict[str, Any]
"""Estimates, lists of them, and lists of public numbers."""


class TwoClasses:
    """One histogram of the log-odds for each class. It gets the whole budget, and gives all."""

    def __init__(self, edges: Sequence[float]) -> None:
        checks.integer("The number of bins", len(edges), 1, _MAX_EDGES)
        self._edges = np.unique([0, *(checks.number("An edge", edge) for edge in edges)])
        self._bins = len(self._edges) + 1
        self.dimension = 2 * self._bins

    def vector(self, logits: np.ndarray, label: int) -> np.ndarray:
        """Return what an example adds: a 1 in its bin of its class's histogram."""
        place = int(self._edges.searchsorted(logits[1] - logits[0]))
        return one_hot(label * self._bins + place, self.dimension)

    def count(self, noisy: NoisySum) -> NoisyValue:
        """Return the number of examples in the sum."""
        return total(noisy.cells())

    def read(self, noisy: NoisySum) -> Metrics:
        """Return the metrics that the sum gives."""
        cells = noisy.cells()
        negatives = cells[: self._bins]
        positives = cells[self._bins :]
        first_above_zero = int(self._edges.searchsorted(0)) + 1
        true_negatives = total(negatives[:first_above_zero])
        false_positives = total(negatives[first_above_zero:])
        false_negatives = total(positives[:first_above_zero])
        true_positives = total(positives[first_above_zero:])
        confusion = [true_negatives, false_positives, false_negatives, true_positives]

        calibration = [
            positive.over(negative + positive)
            for negative, positive in zip(negatives, positives, strict=True)
        ]
        chances_at_edges = (1 + np.tanh(self._edges / 2)) / 2
        return {
            "accuracy": (true_negatives + true_positives).over(total(cells)),
            "auc": _auc(negatives, positives),
            "confusion": [each.as_count() for each in confusion],
            "roc-false-positives": _shares_above_edges(negatives),
            "roc-true-positives": _shares_above_edges(positives),
            "calibration": calibration,
            "calibration-edges": [0.0, *chances_at_edges.tolist(), 1.0],
        }


def _shares_above_edges(histogram: Sequence[NoisyValue]) -> list[Estimate]:
    """Return the share of a class that lies above each edge, from the highest edge down."""
    everything = total(histogram)
    return [above.over(everything) for above in accumulate(reversed(histogram[1:]))]


def _auc(negatives: Sequence[NoisyValue], positives: Sequence[NoisyValue]) -> Estimate:
    """Return the area under the ROC curve, from the two classes' histograms.

    The order within a bin is unknown. It is estimated, and the interval allows for that.
    """
    counts = total(negatives), total(positives)
    if any(count.value <= count.margin for count in counts):
        return Estimate(0.5, low=0, high=1)
    negative_shares = _shares(negatives)
    positive_shares = _shares(positives)
    negatives_below = negative_shares.cumsum() - negative_shares / 2
    positives_above = 1 - positive_shares.cumsum() + positive_shares / 2
    auc = float(positive_shares @ negatives_below)

    # To first order, the error is that of two means: each is a ratio to a noisy count.
    of_negatives = _mean_rank(negatives, positives_above)
    of_positives = _mean_rank(positives, negatives_below)
    noise_below = np.hypot(of_negatives.low - of_negatives, of_positives.low - of_positives)
    noise_above = np.hypot(of_negatives.high - of_negatives, of_positives.high - of_positives)

    lost, ties = _lost_within_bins(negative_shares.clip(0, 1), positive_shares.clip(0, 1))
    low = auc - np.hypot(noise_below, ties)
    high = auc + noise_above + ties
    return Estimate(auc + lost, low, high).within(0, 1)


def _shares(histogram: Sequence[NoisyValue]) -> np.ndarray:
    counts = np.array([cell.value for cell in histogram])
    return np.asarray(counts / counts.sum())


def _mean_rank(histogram: Sequence[NoisyValue], ranks: np.ndarray) -> Estimate:
    rank_sum = total(cell * rank for cell, rank in zip(histogram, ranks, strict=True))
    return rank_sum.over(total(histogram), low=-_FAR_BEYOND_A_RANK, high=_FAR_BEYOND_A_RANK)


def _lost_within_bins(negative: np.ndarray, positive: np.ndarray) -> tuple[float, float]:
    """Return an estimate of the area that the bins hide, and about the most that they can.

    The arguments are each class's share in each bin.
    """
    # A fuller bin spans more of the ranking.
    ties = float((positive * negative) @ np.maximum(positive, negative)) / 2
    # Bins of twice the width would lose four times as much, which gives the loss of these.
    lost = (positive[1:] @ negative[:-1] - positive[:-1] @ negative[1:]) / 12
    return np.clip(lost, -ties, ties), ties


def score_edges(arrays: Mapping[str, np.ndarray], bins: int) -> list[float]:
    """Return edges for the log-odds that a linear model with standard inputs fills evenly."""
    centre, spread = _log_odds_distribution(arrays)
    quantiles = np.array([NormalDist().inv_cdf(place / bins) for place in range(1, bins)])
    edges = centre + spread * quantiles
    is_clear_of_zero = abs(edges) > spread / bins
    return [0.0, *edges[np.isfinite(edges) & is_clear_of_zero].tolist()]


def _log_odds_distribution(arrays: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """Return the mean and the standard deviation of the log-odds, for standard inputs."""
    *weights, bias = sorted(arrays.values(), key=lambda array: (-array.size, -array.ndim))
    outputs = bias.size
    is_linear = len(weights) == 1 and outputs in (1, 2) and outputs in (1, *weights[0].shape[:2])
    if not is_linear:
        return 0.0, _USUAL_SPREAD
    weight = weights[0]
    one_row_per_output = weight if weight.shape[:1] == (outputs,) else weight.T
    signs = np.array([1.0] if outputs == 1 else [-1.0, 1.0])
    centre = float(signs @ bias.ravel())
    spread = float(np.linalg.norm(signs @ one_row_per_output.reshape(outputs, -1)))
    return centre, spread or _USUAL_SPREAD


class ManyClasses:
    """Half the budget goes to accuracy, and the rest to calibration and the confusion matrix."""

    def __init__(self, classes: int) -> None:
        self._classes = checks.integer("The number of classes", classes, 3, MAX_CLASSES)
        levels = len(_CONFIDENCE_EDGES) - 1
        # The first two count the wrong and the right predictions: in all, and at each level.
        blocks = [(2, 2.0), (2 * levels, 1.0)]
        if classes <= _MAX_CLASSES_IN_A_MATRIX:
            blocks.append((classes**2, 1.0))
        self._blocks = Blocks(blocks)
        self.dimension = self._blocks.dimension

    def vector(self, logits: np.ndarray, label: int) -> np.ndarray:
        """Return what an example adds: a 1 in each block."""
        predicted = int(logits.argmax())
        hit = int(predicted == label)
        confidence = 1 / np.exp(logits - logits[predicted]).sum()
        level = int(np.searchsorted(_CONFIDENCE_EDGES[1:-1], confidence))
        places = [hit, 2 * level + hit, label * self._classes + predicted]
        in_blocks = zip(places, self._blocks.sizes, strict=False)  # There may be no matrix.
        return self._blocks.join([one_hot(place, size) for place, size in in_blocks])

    def count(self, noisy: NoisySum) -> NoisyValue:
        """Return the number of examples in the sum."""
        return total(self._blocks.split(noisy)[0].cells())

    def read(self, noisy: NoisySum) -> Metrics:
        """Return the metrics that the sum gives."""
        in_all, by_level, *matrix = self._blocks.split(noisy)
        wrong, right = in_all.cells()
        cells = by_level.cells()
        misses_and_hits = zip(cells[::2], cells[1::2], strict=True)

        metrics: Metrics = {}
        if matrix:
            metrics["confusion"] = [cell.as_count() for cell in matrix[0].cells()]
        metrics["accuracy"] = right.over(wrong + right)
        metrics["calibration"] = [hits.over(misses + hits) for misses, hits in misses_and_hits]
        metrics["calibration-edges"] = [float(edge) for edge in _CONFIDENCE_EDGES]
        return metrics


def likely_classes(arrays: Mapping[str, np.ndarray]) -> list[int]:
    """Return 2, 3 and the axes of the model's last layer, among which is its number of classes."""
    last_layer = list(arrays.values())[-2:]
    axes = {axis for array in last_layer for axis in array.shape if 2 < axis <= MAX_CLASSES}
    return sorted({2, 3} | axes)
