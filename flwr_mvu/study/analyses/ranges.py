"""The first stage of every analysis: where each variable's values lie within its declared bounds.

Declared bounds are public and may be very generous, so two histograms of each variable zoom in.
The first has cells that halve towards zero, and the second splits those that hold anybody. These
marginal distributions give the scales, the knots and the times of all later questions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_mvu.queries.estimates import Estimate, NoisySum, NoisyValue, with_interval
from flwr_mvu.study.analyses.counts import HALF_A_PERSON, alone
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, Unmeasurable, ask_in_stage
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.histograms import ROW_COUNTS, Axis, HistogramSums
from flwr_mvu.study.questions import MAX_ADDED_CELLS, first_axes, ranges_query
from flwr_mvu.study.settings.kinds import RANGES

ONE_ROW_EACH = 1.05
"""Above this mean number of rows, persons are taken to have several."""

_SIGNIFICANT = 3.5
"""A count stands out from the noise at this many standard deviations."""
_SAMPLE_SIZE = 1000
_PERSONS_IN_A_CELL = 12
"""What a cell of the second histogram should hold, in standard deviations of its noise."""
_MIN_ADDED_CELLS = 6
_CROWDED = 0.9
_IF_CROWDED = 3
"""Where one cell holds more than `_CROWDED` of all, there are this many times as many new ones."""
_LEAST_NOISE = 1e-12
"""The analyses divide by the noise, and the made-up sums of a dry run have none."""
_TOO_FEW = (
    "Too few persons have all of its columns to stand out from the noise, so nothing more was "
    "spent on it. Check its where, and run flwr-mvu check at each site."
)


class TooFewPersons(Unmeasurable):
    """The included persons, of whom there are at `most` so many, do not stand out from the noise.

    `noise` is that of `Ranges`.
    """

    def __init__(self, most: float, noise: float) -> None:
        super().__init__(_TOO_FEW)
        self.most = most
        self.noise = noise


@dataclass(frozen=True)
class Marginal:
    """One variable's distribution, from a noisy histogram.

    Attributes
    ----------
    axis
        The histogram that was asked for.
    by_level
        Its counts without the missing values, with a row for each level of the axis's `by`.
    deviation
        The standard deviation of the noise in one of those counts.
    """

    axis: Axis
    by_level: np.ndarray
    deviation: float

    @classmethod
    def of(cls, axis: Axis, noisy: NoisySum) -> "Marginal":
        """Return the distribution in an axis's block of the sum."""
        levels = axis.by.levels if axis.by else 1
        return cls(axis, noisy.values.reshape(axis.shape)[:levels, :-1], noisy.deviation)

    @property
    def is_categorical(self) -> bool:
        return bool(self.axis.variable.levels)

    @property
    def edges(self) -> np.ndarray:
        return np.array(self.axis.edges)

    @property
    def counts(self) -> np.ndarray:
        """The noisy count in each cell, which may be negative."""
        return self.by_level.sum(axis=0)

    @property
    def noise(self) -> float:
        """The standard deviation of one of the `counts`."""
        return self.deviation * math.sqrt(len(self.by_level))

    @cached_property
    def is_occupied(self) -> np.ndarray:
        """The cells that stand out from the noise, alone or in threes, or else the fullest."""
        counts = self.counts
        threshold = max(_SIGNIFICANT * self.noise, HALF_A_PERSON)
        stands_out_alone = counts >= min(threshold, counts.max())
        the_rest = np.where(stands_out_alone, 0, counts)
        is_middle_of_a_cluster = _with_neighbours(the_rest) > threshold * 3**0.5
        is_in_a_cluster = _with_neighbours(is_middle_of_a_cluster) > 0
        return stands_out_alone | (is_in_a_cluster & (counts > self.noise))

    @cached_property
    def proportions(self) -> np.ndarray:
        """The share of each cell. A number's are zero outside the span of its occupied cells."""
        if self.is_categorical:
            counts = self.counts.clip(max(self.noise / 2, 1e-9))
        else:
            occupied = np.flatnonzero(self.is_occupied)
            span = slice(occupied[0], occupied[-1] + 1)
            counts = np.zeros(len(self.counts))
            counts[span] = self.counts[span].clip(0) + 1e-9
        return counts / counts.sum()

    def quantiles(self, probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the quantiles. Those of a category are indices of its levels."""
        cumulative = np.append(0, self.proportions.cumsum())
        inside = np.clip(probabilities, 1e-12, 1 - 1e-12)
        if self.is_categorical:
            return np.searchsorted(cumulative[1:-1], inside).astype(float)
        return np.interp(inside, cumulative, self.edges)

    @cached_property
    def sample(self) -> np.ndarray:
        """A thousand evenly spaced quantiles, which stand for all values."""
        return self.quantiles((np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE)


@dataclass(frozen=True)
class Ranges:
    """What the first stage has found."""

    marginals: dict[Variable, Marginal]
    categories: dict[Variable, Marginal]
    """Those of the categories again, from the mean of both histograms."""
    persons: Estimate
    """The number of those who are included."""
    rows_per_person: float
    noise: float
    """The standard deviation of a sum that has the whole budget of the analysis's last stage."""
    sites: int


def find_ranges(ask: Ask, result: AnalysisResult) -> Ranges:
    """Ask for both histograms, and note in the result who is included.

    Raises
    ------
    TooFewPersons
        If the included persons do not stand out from the noise.
    """
    analysis = result.analysis
    answers: list[HistogramSums] = []
    edges = [axis.edges for axis in first_axes(analysis)]
    for number in range(analysis.questions(RANGES)):
        query = ranges_query(analysis, edges)
        latest = ask_in_stage(ask, analysis, RANGES, number, query)
        answers.append(latest)
        marginals = [Marginal.of(*pair) for pair in zip(query.axes, latest.axes, strict=True)]
        edges = [_finer_edges(marginal) for marginal in marginals]

    not_selected, incomplete, included = _mean([answer.persons for answer in answers]).cells()
    persons = included.as_count()
    result.facts["persons"] = with_interval(persons)
    result.facts["missing"] = alone(incomplete)
    result.facts["not_selected"] = alone(not_selected)
    noise = max(latest.deviation * analysis.noise_ratio(), _LEAST_NOISE)
    if persons <= max(2 * (persons.high - persons), HALF_A_PERSON):
        raise TooFewPersons(max(persons.high, 1), noise)

    rows_per_person = _rows_per_person(_mean([answer.rows for answer in answers]).cells())
    result.facts["rows_per_person"] = round(rows_per_person, 1)
    return Ranges(
        marginals={marginal.axis.variable: marginal for marginal in marginals},
        categories={
            axis.variable: Marginal.of(axis, _mean([answer.axes[place] for answer in answers]))
            for place, axis in enumerate(query.axes)
            if axis.variable.levels
        },
        persons=persons,
        rows_per_person=rows_per_person,
        noise=noise,
        sites=latest.persons.payloads,
    )


def _with_neighbours(cells: np.ndarray) -> np.ndarray:
    """Return the sum of each cell and the two beside it."""
    return np.convolve(np.pad(cells, 1), np.ones(3), "valid")


def _mean(sums: Sequence[NoisySum]) -> NoisySum:
    """Return the mean of independent answers to one question."""
    values = np.mean([noisy.values for noisy in sums], axis=0)
    deviation = math.hypot(*(noisy.deviation for noisy in sums)) / len(sums)
    return NoisySum(values, deviation, payloads=0)


def _rows_per_person(cells: list[NoisyValue]) -> float:
    """Return the mean of the histogram over `ROW_COUNTS`, without cells that may be noise.

    A cell that follows an empty one must stand out further. Noise in a late cell would otherwise
    pass for a hundred rows each, in a table where everyone has one.
    """
    persons = np.zeros(len(cells))
    for place, cell in enumerate(cells):
        is_alone = place > 0 and not persons[place - 1]
        if cell.value > (2.5 if is_alone else 1.5) * cell.margin:
            persons[place] = cell.value
    return float(persons @ ROW_COUNTS / persons.sum()) if persons.any() else 1.0


def _finer_edges(marginal: Marginal) -> tuple[float, ...]:
    """Split the occupied cells by their shares. The others stay, so that a tail can be seen."""
    if marginal.is_categorical:
        return ()
    is_occupied = marginal.is_occupied
    persons = np.where(is_occupied, marginal.counts, 0).sum()
    affordable = persons / (_PERSONS_IN_A_CELL * marginal.noise + 1e-9)
    new_cells = np.clip(affordable, _MIN_ADDED_CELLS, MAX_ADDED_CELLS / _IF_CROWDED)
    if marginal.proportions.max() > _CROWDED:
        new_cells *= _IF_CROWDED

    splits = np.where(is_occupied, np.ceil(new_cells * marginal.proportions).clip(2), 1).astype(int)
    cells = zip(marginal.edges[:-1], marginal.edges[1:], splits, strict=True)
    edges = [np.linspace(left, right, count + 1) for left, right, count in cells]
    return tuple(np.unique(np.concatenate(edges)).tolist())
