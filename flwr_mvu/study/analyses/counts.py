"""Noisy counts as a report shows them: whole numbers that add up, and zero where they are noise.

The estimates are projected, which costs no budget. The intervals stay those of the unprojected
counts, and are only ever widened to hold their estimates.
"""

import math
from collections.abc import Sequence

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS, Estimate, NoisyValue, total

HALF_A_PERSON = 0.5
"""Even without noise, a count below this is nobody."""
_SIGNIFICANT = 3.3
"""Noise passes this many standard deviations once in 2,000 counts."""


def pooled(measurements: Sequence[NoisyValue]) -> NoisyValue:
    """Return the most precise mean of independent measurements of one count."""
    precisions = [1 / max(each.variance, 1e-100) for each in measurements]
    weights = [precision / sum(precisions) for precision in precisions]
    return total(each * weight for each, weight in zip(measurements, weights, strict=True))


def as_noisy(counts: Sequence[Estimate]) -> list[NoisyValue]:
    """Undo `as_count` for counts with equal noise. Their coordinates are those of no other sum."""
    margin = max(count.high - count for count in counts)
    return [
        NoisyValue(count.high - margin, {-1 - index: margin / DEVIATIONS})
        for index, count in enumerate(counts)
    ]


def stands_out(*cells: NoisyValue) -> bool:
    """Return whether any of these counts, or their sum, is more than noise around zero."""
    return any(
        count.value > max(_SIGNIFICANT * math.sqrt(count.variance), HALF_A_PERSON)
        for count in (*cells, total(cells))
    )


def occupied(lines: Sequence[Sequence[NoisyValue]]) -> list[bool]:
    """Return which levels are taken to hold anybody. Each has a line, with a count for each group.

    Many small levels may each be lost in the noise, and yet hold many persons together. Then none
    is taken to be empty, as the others would be given its persons.
    """
    is_seen = [stands_out(*line) for line in lines]
    unseen = [total(line) for line, seen in zip(lines, is_seen, strict=True) if not seen]
    if not any(is_seen) or stands_out(total(unseen)):
        return [True] * len(lines)
    return is_seen


def with_missing(lines: Sequence[Sequence[NoisyValue]]) -> list[bool]:
    """Return what `occupied` does, where the last line is that of the missing values."""
    *levels, missing = lines
    has_missing = stands_out(*missing)
    if has_missing and not stands_out(*map(total, levels)):
        return [False] * len(levels) + [True]
    return [*occupied(levels), has_missing]


def apportioned(whole: int, counts: Sequence[NoisyValue], is_occupied: Sequence[bool]) -> list[int]:
    """Return the whole numbers that add up to `whole`, and lie nearest to these counts.

    It is the projection by least squares onto counts that are not negative, rounded by the largest
    remainders. A count that is not occupied is 0.
    """
    values = np.array([count.value for count in counts])[list(is_occupied)]
    # Each falls by one amount, as far as it can. That is the most which any top few would need.
    falls = (np.sort(values)[::-1].cumsum() - whole) / np.arange(1, len(values) + 1)
    shares = (values - falls.max()).clip(0)
    seats = shares.astype(int)
    seats[np.argsort(seats - shares)[: whole - seats.sum()]] += 1

    parts = np.zeros(len(counts), int)
    parts[list(is_occupied)] = seats
    return list(parts.tolist())


def holding(estimate: float, interval: Estimate) -> list[float]:
    """Return the estimate with the ends of an interval, which is widened to hold it."""
    return [float(estimate), min(interval.low, estimate), max(interval.high, estimate)]


def rounded(count: NoisyValue) -> int:
    """Return the nearest number of persons."""
    return max(round(count.value), 0)


def alone(count: NoisyValue) -> list[float]:
    """Return the estimate and interval of a count that may be nobody, and is part of no total."""
    return holding(rounded(count) if stands_out(count) else 0, count.as_count())
