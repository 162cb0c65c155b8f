"""A hazard's intervals of time, from the released histogram of times and events.

The intervals hold equally many events, and each has its crude log rate as an offset. A polynomial
over them is fitted with the other coefficients. That is enough to give Cox's hazard ratios.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from flwr_mvu.study.analyses.ranges import Marginal, Ranges
from flwr_mvu.study.queries.design import Variable
from flwr_mvu.study.questions import MAX_BASELINE_DEGREE, MAX_HAZARD_INTERVALS, HazardIntervals

_MIN_INTERVALS = 3
_MIN_EXPOSURE = 1e-3
"""The least share of all time at risk that the first interval holds."""


def hazard_intervals(ranges: Ranges, time: Variable, entry: Variable | None) -> HazardIntervals:
    """Return the intervals. There are more, and a higher degree, as the noise falls.

    With all coefficients at zero, the offsets make the mean of the cumulative hazards 1. So the
    intercept starts at the log of the share of persons who have the event.
    """
    times = ranges.marginals[time]
    is_in_follow_up = times.proportions > 0
    events = times.by_level[1]
    signal_to_noise = max(float(events[is_in_follow_up].sum()), 1) / (times.deviation + 1e-9)
    count = int(np.clip(signal_to_noise / 2, _MIN_INTERVALS, MAX_HAZARD_INTERVALS))

    distribution = _distribution_of_events(times, np.where(is_in_follow_up, events, 0))
    quantiles = np.interp(np.arange(1, count) / count, distribution, times.edges)
    # Events on day 0 have no time at risk, so they share their interval with a little of it.
    earliest = _MIN_EXPOSURE * max(float(times.sample.mean()), 1e-9 * time.high)
    quantiles = np.maximum(quantiles, earliest)
    ends = np.unique([*quantiles[quantiles < time.high], time.high])
    events_by_then = np.append(0, np.interp(ends, times.edges, distribution, left=0))

    from_zero = _time_at_risk(times, ends)
    before_entry = _time_at_risk(ranges.marginals[entry], ends) if entry else 0
    # The two histograms are noisy, so their difference needs a floor.
    exposure = np.maximum(from_zero - before_entry, from_zero / 20)
    event_shares = np.diff(events_by_then).clip(0.2 / count)
    offsets = np.log(event_shares / exposure.clip(1e-3 * exposure.mean()))

    degree = int(np.clip(np.log(signal_to_noise) / 1.6, 1, MAX_BASELINE_DEGREE))
    midpoints = events_by_then[1:] + events_by_then[:-1] - 1  # On Legendre's scale of -1 to 1.
    features = legvander(midpoints, min(degree, len(ends) - 1))[:, 1:]
    return HazardIntervals(
        ends=tuple(ends.tolist()),
        offsets=tuple(offsets.tolist()),
        features=tuple(map(tuple, features.tolist())),
    )


def _distribution_of_events(times: Marginal, events: np.ndarray) -> np.ndarray:
    """Return the share of the events before each edge. A trace of all times makes it rise."""
    cumulative = np.maximum.accumulate(np.append(0, np.cumsum(events)))
    of_all_times = np.append(0, times.proportions.cumsum())
    return (cumulative + 1e-3 * of_all_times) / (cumulative[-1] + 1e-3)


def _time_at_risk(times: Marginal, ends: np.ndarray) -> np.ndarray:
    """Return the mean time spent in each interval, by persons who start at 0 and leave then."""
    return np.diff(np.minimum(times.sample[:, None], [0, *ends]).mean(axis=0))
