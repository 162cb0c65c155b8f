"""What one group's noisy life table says: its curve, its median, its events and its person-time.

A curve is the product-limit estimate from the noisy counts, which may rise. It is shown as the
nearest one that does not. Its band adds the noise to Greenwood's variance, in Wilson's interval.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from flwr_mvu.queries.estimates import DEVIATIONS, NoisyValue, total
from flwr_mvu.study.analyses import counts
from flwr_mvu.study.queries.curves import FollowUp

_MIN_MARGINS_AT_RISK = 3
"""A curve ends where those at risk are fewer than this many margins of their noise."""
_SPREAD_OF_MEAN_PLACES = 0.15
"""How far the mean time of an interval's events is expected from its middle, in intervals."""


class Curve(NamedTuple):
    """A curve at the end of each interval, as far as the noise lets it be seen."""

    times: np.ndarray
    survival: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Median(NamedTuple):
    """The median survival. It is infinite, as is the high end, if the curve does not reach it."""

    estimate: float
    low: float
    high: float


def persons_in(follow_up: FollowUp) -> NoisyValue:
    """Return the number of a group's persons, which is that at risk at time 0."""
    return total([*follow_up.exits.cells(), follow_up.still_at_risk.cell(0)])


@dataclass(frozen=True)
class Survival:
    """One group's results. None of its counts passes `persons`, the size that the report gives."""

    follow_up: FollowUp
    persons: int

    @cached_property
    def curve(self) -> Curve:
        """The steps, none of which rises, and their 95% intervals for noise and sampling."""
        survival, noise_variance = self._product_limit()
        never_rising = _never_rising(survival)
        trials = self._effective_trials(never_rising)
        low, high = _wilson(survival, noise_variance, trials)
        if not self._has_events(len(survival)):  # Its steps would be nothing but noise.
            never_rising = np.ones(len(survival))
        times = self.follow_up.times[1 : len(survival) + 1]
        low = np.minimum(_never_rising(low), never_rising)
        high = np.maximum(_never_rising(high), never_rising)
        return Curve(times, never_rising, low, high)

    @property
    def at_risk(self) -> list[int]:
        """For each time of the curve, the persons whose own time is that or later."""
        survival = self.curve.survival
        falling = isotonic_regression(self._at_risk[: len(survival)], increasing=False).x
        not_yet_had_the_event = self.persons * np.append(1, survival[:-1])
        return list(falling.clip(0, not_yet_had_the_event).round().astype(int).tolist())

    @property
    def events(self) -> list[float]:
        """The events up to the last interval's end. They are at least those of the curve."""
        count = total(self._events)
        if not self._has_events(len(self.curve.times)):
            return counts.holding(0, count.as_count())
        hazards = _hazards(self.curve.survival)
        in_the_curve = float(hazards @ self._exposed[: len(hazards)])
        estimate = min(round(max(count.value, in_the_curve, 0)), self.persons)
        return counts.holding(estimate, count.as_count())

    @property
    def person_time(self) -> NoisyValue:
        """The time at risk up to the last interval's end, added up over the persons."""
        times, exits, _, time_lost = self.follow_up
        exit_times = np.repeat(times[1:], 2).tolist()
        lengths = np.diff(times).tolist()
        until_the_ends = total(map(NoisyValue.__mul__, exits.cells(), exit_times))
        return until_the_ends - total(map(NoisyValue.__mul__, time_lost.cells(), lengths))

    @property
    def median(self) -> Median:
        """Where the curve reaches a half, and Brookmeyer and Crowley's interval from its band.

        The interval ends at steps, so it holds however the events lie between them.
        """
        times, survival, low, high = self.curve
        surely_later = float(times[low > 0.5].max(initial=0))
        surely_by = float(times[high < 0.5].min(initial=math.inf))
        if not (survival <= 0.5).any():
            return Median(math.inf, surely_later, surely_by)

        interval = int(np.argmax(survival <= 0.5))
        before = survival[interval - 1] if interval else 1
        share_of_the_events = (before - 0.5) / (before - survival[interval])
        # The events are taken to lie evenly around their mean, which is exact for a tie at an end.
        mean_place = self._mean_place(interval)
        place = mean_place + min(mean_place, 1 - mean_place) * (2 * share_of_the_events - 1)
        start, end = self.follow_up.times[interval : interval + 2]
        return Median(float(min(start + place * (end - start), end)), surely_later, surely_by)

    @property
    def is_cut_short(self) -> bool:
        """Whether the noise has ended the curve while the median may have been still to come."""
        later_events = total(self._events[len(self.curve.times) :])
        _, _, most_events = self.events
        return counts.stands_out(later_events) or most_events >= self.persons / 2

    @cached_property
    def _events(self) -> list[NoisyValue]:
        """The noisy number of events in each interval."""
        return list(self.follow_up.exits.cells()[1::2])

    def _has_events(self, steps: int) -> bool:
        """Return whether events stand out from the noise, in all or within so many steps."""
        spans = (self._events, self._events[:steps])
        return any(counts.stands_out(total(span)) for span in spans)

    @cached_property
    def _exposed(self) -> np.ndarray:
        """For each interval, those at risk in it. One who is censored in it counts in part."""
        exposed = self.follow_up.exits.values[::-1].cumsum()[::-1][::2]
        # As far as the first interval's events are at time 0, its censored were at risk for them.
        at_time_zero = max(1 - 2 * self._mean_place(0), 0)
        exposed[0] += at_time_zero * self.follow_up.still_at_risk.values[0]
        return exposed

    @cached_property
    def _at_risk(self) -> np.ndarray:
        """The noisy number at risk at each interval's end."""
        exits = self.follow_up.exits.values.reshape(-1, 2).sum(axis=1)
        among_the_exits = self.follow_up.still_at_risk.values[1:].clip(0, exits.clip(0))
        return exits.sum() - exits.cumsum() + among_the_exits

    def _product_limit(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the noisy curve as far as it can be seen, and the variance of its noise."""
        exits = self.follow_up.exits
        cells = len(exits.values)
        margin = DEVIATIONS * exits.deviation
        margin_at_the_end = DEVIATIONS * self.follow_up.still_at_risk.deviation

        curve = []
        variances = []
        survival = 1.0
        gradient = np.zeros(cells)  # Of the survival by the exits, for the delta method.
        for interval, exposed in enumerate(self._exposed):
            first_cell = 2 * interval
            margin_of_exposed = margin * math.sqrt(cells - first_cell)
            if exposed <= max(_MIN_MARGINS_AT_RISK * margin_of_exposed, counts.HALF_A_PERSON):
                break
            hazard = exits.values[first_cell + 1] / exposed
            is_followed = self._at_risk[interval] > max(margin_at_the_end, counts.HALF_A_PERSON)
            if not is_followed and hazard < 0.5:  # The follow-up has ended within this interval.
                break
            gradient *= 1 - hazard
            gradient[first_cell:] += survival * hazard / exposed
            gradient[first_cell + 1] -= survival / exposed
            survival *= 1 - hazard
            curve.append(survival)
            variances.append(exits.deviation**2 * (gradient @ gradient))
        return np.array(curve), np.array(variances)

    def _effective_trials(self, survival: np.ndarray) -> np.ndarray:
        """Return the number of uncensored persons who would give Greenwood's variance."""
        exposed = self._exposed[: len(survival)]
        hazards = _hazards(survival)
        greenwood_sum = np.cumsum(hazards / (exposed * (1 - hazards)).clip(1e-9))
        # Before the first event, and after the last survivor's, the formula has no value.
        is_defined = (greenwood_sum > 0) & (survival > 0)
        trials = (1 - survival) / np.where(is_defined, survival * greenwood_sum, 1)
        return np.where(is_defined, trials, exposed).clip(1)

    def _mean_place(self, interval: int) -> float:
        """Return the mean place of an interval's events, from 0 to 1, or 0.5 in much noise."""
        events = max(self.follow_up.exits.values[2 * interval + 1], counts.HALF_A_PERSON)
        time_lost = self.follow_up.time_lost
        measured = 1 - time_lost.values[interval] / events
        trust = 1 / (1 + (time_lost.deviation / events / _SPREAD_OF_MEAN_PLACES) ** 2)
        return float(np.clip(0.5 + trust * (measured - 0.5), 0, 1))


def _never_rising(values: np.ndarray) -> np.ndarray:
    """Return the nearest probabilities that never rise, by least squares."""
    if not len(values):
        return values
    return np.asarray(isotonic_regression(values, increasing=False).x).clip(0, 1)


def _hazards(survival: np.ndarray) -> np.ndarray:
    """Return the share that a curve loses in each step."""
    before = np.append(1, survival)[:-1]
    return (before - survival) / before.clip(1e-100)


def _wilson(
    survival: np.ndarray, noise_variance: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and most s with (survival - s)^2 <= z^2 (noise + s (1 - s) / trials)."""
    pull = DEVIATIONS**2 / trials
    middle = (survival + pull / 2) / (1 + pull)
    sampling = pull * (survival * (1 - survival)).clip(0) + pull**2 / 4
    margin = np.sqrt(sampling + DEVIATIONS**2 * noise_variance * (1 + pull)) / (1 + pull)
    return middle - margin, middle + margin
