"""Where each variable's values lie within its bounds, from two questions. All else scales by it.

The first question has cells that halve towards zero. The second splits those that hold anybody.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_mvu.queries.estimates import Estimate, Noisy, NoisySum, with_interval
from flwr_mvu.study.analyses.interface import AnalysisResult, Ask, Unmeasurable, asked
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.histograms import ROW_COUNTS, Axis, Counts
from flwr_mvu.study.queries.questions import MAX_ADDED_CELLS, first_axes, ranges_query
from flwr_mvu.study.settings.analysis import RANGES

_CLEAR = 3.5
"""A count stands out from the noise at this many deviations."""
_IF_CROWDED = 3
"""Where one cell holds nearly everybody, there are this many times as many new ones."""
_TOO_FEW = (
    "Too few persons have all of its columns to stand out from the noise, so nothing more was "
    "spent on it. Check its where, and run flwr-mvu check at each site."
)


@dataclass(frozen=True)
class Marginal:
    """A noisy histogram, with a line for each level of its axis's `by`."""

    axis: Axis
    lines: np.ndarray
    deviation: float
    """Of a cell of one line."""

    @classmethod
    def of(cls, axis: Axis, noisy: NoisySum) -> "Marginal":
        lines = noisy.values.reshape(axis.shape)[: axis.by.levels if axis.by else 1, :-1]
        return cls(axis, lines, noisy.deviation)

    @property
    def edges(self) -> np.ndarray:
        return np.array(self.axis.edges)

    @property
    def raw(self) -> np.ndarray:
        return self.lines.sum(axis=0)

    @property
    def noise(self) -> float:
        return self.deviation * math.sqrt(len(self.lines))

    @cached_property
    def is_seen(self) -> np.ndarray:
        """The cells that stand out, alone or three together. If none does, the fullest."""
        least = max(_CLEAR * self.noise, 0.5)
        alone = self.raw >= min(least, self.raw.max())
        together = np.convolve(np.pad(self.raw * ~alone, 1), np.ones(3), "valid") > least * 3**0.5
        return alone | (np.convolve(np.pad(together, 1), np.ones(3), "valid") > 0) & (
            self.raw > self.noise
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """A number's are zero away from the cells that stand out."""
        counts = self.raw.clip(max(self.noise / 2, 1e-9) if self.axis.variable.levels else 0)
        if not self.axis.variable.levels:
            first, last = np.flatnonzero(self.is_seen)[[0, -1]]
            counts = np.where(
                (first <= np.arange(len(counts))) & (np.arange(len(counts)) <= last),
                counts + 1e-9,
                0,
            )
        return counts / counts.sum()

    def quantiles(self, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """For a category, they are places among its levels."""
        below, shares = np.append(0, self.shares.cumsum()), np.clip(shares, 1e-12, 1 - 1e-12)
        if self.axis.variable.levels:
            return np.searchsorted(below[1:-1], shares) * 1.0
        return np.interp(shares, below, self.edges)

    @cached_property
    def evenly(self) -> np.ndarray:
        """A thousand values that stand for all."""
        return self.quantiles((np.arange(1000) + 0.5) / 1000)


@dataclass(frozen=True)
class Ranges:
    marginals: dict[Variable, Marginal]
    persons: Estimate
    """That are included."""
    rows: float
    """Of a usual person."""
    noise: float
    """The deviation of a sum that has the whole budget of the analysis's last stage."""
    sites: int


def find_ranges(ask: Ask, outcome: AnalysisResult) -> Ranges:
    """Ask both questions, and note who is included."""
    analysis = outcome.analysis
    answers: list[Counts] = []
    edges = [axis.edges for axis in first_axes(analysis)]
    for number in range(analysis.questions(RANGES)):
        query = ranges_query(analysis, edges)
        answers.append(asked(ask, analysis, RANGES, number, query))
        found = [Marginal.of(*pair) for pair in zip(query.axes, answers[-1].axes, strict=True)]
        edges = [_finer_edges(each) for each in found]
    ruled_out, lacking, persons = (each.as_count() for each in _mean([a.persons for a in answers]))
    counts = {"persons": persons, "missing": lacking, "not_selected": ruled_out}
    outcome.facts |= {name: with_interval(each) for name, each in counts.items()}
    if persons <= max(2 * (persons.high - persons), 0.5):
        raise Unmeasurable(_TOO_FEW)
    sizes = np.array(
        [c.value * (c.value > 1.5 * c.margin) for c in _mean([a.rows for a in answers])]
    )
    rows = float(sizes @ ROW_COUNTS / sizes.sum()) if sizes.any() else 1.0
    outcome.facts["rows_per_person"] = round(rows, 1)
    noise, sites = answers[-1].deviation * analysis.noise_ratio(), answers[-1].persons.payloads
    return Ranges({each.axis.variable: each for each in found}, persons, rows, noise, sites)


def _mean(sums: Sequence[NoisySum]) -> list[Noisy]:
    deviation = math.hypot(*(each.deviation for each in sums)) / len(sums)
    return NoisySum(np.mean([each.values for each in sums], axis=0), deviation, 0).cells()


def _finer_edges(found: Marginal) -> tuple[float, ...]:
    """Cells that hold nobody stay as they are, so that a tail can be seen."""
    if found.axis.variable.levels:
        return ()
    counts = found.raw * found.is_seen
    cells = np.clip(counts.sum() / (12 * found.noise + 1e-9), 6, MAX_ADDED_CELLS / _IF_CROWDED)
    cells *= _IF_CROWDED if found.shares.max() > 0.9 else 1
    parts = np.ceil(cells * found.shares * found.is_seen).clip(1 + found.is_seen).astype(int)
    ranges = zip(found.edges, found.edges[1:], parts + 1, strict=False)
    return tuple(np.unique(np.concatenate([np.linspace(*each) for each in ranges])).tolist())
