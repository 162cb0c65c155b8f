"""A hazard's intervals of time, from the released histogram of times and events.

The intervals hold equally many events, and each has its rough rate as an offset. A polynomial over
them is fitted with the other coefficients. That is enough to give Cox's hazard ratios.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from flwr_mvu.study.analyses.marginals import Marginal, Ranges
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.queries.questions import MAX_BASELINE_DEGREE, MAX_HAZARD_INTERVALS, Intervals


def find_intervals(ranges: Ranges, time: Variable, entry: Variable | None) -> Intervals:
    """The offsets give one event for each person who has one, before any covariate."""
    times = ranges.marginals[time]
    events = Marginal(times.axis, times.lines[1:], times.deviation)
    clarity = max(float(events.raw[times.shares > 0].sum()), 1) / (times.deviation + 1e-9)
    count = int(np.clip(clarity / 2, 3, MAX_HAZARD_INTERVALS))
    below = np.maximum.accumulate(np.append(0, np.cumsum(events.raw * (times.shares > 0)))).clip(0)
    below = (below + 1e-3 * np.append(0, times.shares.cumsum())) / (below[-1] + 1e-3)
    inner = np.interp(np.arange(1, count) / count, below, times.edges)
    ends = np.unique([*inner[(inner > 0) & (inner < time.high)], time.high])
    ranks = np.interp([0, *ends], times.edges, below, left=0)
    ranks[0] = 0

    def exposure(variable: Variable) -> np.ndarray:
        values = ranges.marginals[variable].evenly[:, None]
        return np.diff(np.minimum(values, [0, *ends]).mean(axis=0))

    exposed = np.maximum(exposure(time) - (exposure(entry) if entry else 0), exposure(time) / 20)
    offsets = np.log(np.diff(ranks).clip(0.2 / count) / exposed.clip(1e-3 * exposed.mean()))
    degree = min(int(np.clip(np.log(clarity) / 1.6, 1, MAX_BASELINE_DEGREE)), len(ends) - 1)
    features = legvander(ranks[1:] + ranks[:-1] - 1, degree)[:, 1:]
    return Intervals(
        tuple(ends.tolist()), tuple(offsets.tolist()), tuple(map(tuple, features.tolist()))
    )
