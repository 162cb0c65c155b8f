"""Whether a regression can be fitted, from the counts of the first stage and the noise alone.

A fit is printed whole or not at all. To judge a term by its own noisy estimate would pick out the
lucky ones, whose intervals are narrow and wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from flwr_mvu.accounting.bounds.gaussian_dp import largest_mu
from flwr_mvu.accounting.search import least_enough
from flwr_mvu.study.analyses.interface import Unmeasurable
from flwr_mvu.study.analyses.regression.newton import headroom, least_share

BALANCED_EVENTS = 0.25
"""A person's information on the intercept, if half of all have the event."""
_MAX_INFORMATION_NOISE = 0.8
"""How far the noise may move an eigenvalue of the whitened information, which should be 1."""
_MAX_PREDICTOR_NOISE = 0.3
"""In a log ratio, as a root mean square. With more, the steps leave the range where they hold."""
_USUAL_NOISE_IN_A_SCORE = 5.2
"""In units of the noise in a sum, times a typical norm of a score."""
_MIN_PERSONS_PER_COEFFICIENT = 10
_MIN_EVENTS_PER_COEFFICIENT = 4
_MIN_PERSONS_IN_A_CATEGORY = 10
_MIN_EVENTS_IN_A_CATEGORY = 2
"""Even without noise, Wald's intervals need these."""
_PERSONS_OVER_NOISE = 15
_EVENTS_OVER_NOISE = 1.5
"""What a category needs, in persons and in expected events, beside the noise in each."""
_MARGIN = 1.5
"""Advice aims this far past the limit, as the counts of the next study will be noisy too."""
_AMPLE = 2.5
"""A size that could bear this many times its noise is not to blame if the steps fail."""
_MAX_FACTOR = 1e6
_MAX_EPSILON = 100.0


class Withheld(Unmeasurable):
    """A fit is not printed. The message has the reason, and any cure that is no matter of size.

    Attributes
    ----------
    persons : float or None
        The number of included persons that would do, if any would.
    less_noise : float or None
        The factor by which the noise would have to fall instead, if that can be enough.
    is_best_case : bool
        Whether these assume the best about a count that is lost in the noise.
    """

    def __init__(
        self,
        reason: str,
        persons: float | None = None,
        less_noise: float | None = None,
        *,
        is_best_case: bool = False,
    ) -> None:
        super().__init__(reason)
        self.persons = persons and _two_digits(persons)
        self.less_noise = less_noise
        self.is_best_case = is_best_case

    def epsilon(self, spent: float, delta: float) -> float | None:
        """Return the epsilon that would do, for a study that has `spent` at this delta."""
        if not self.less_noise or spent >= _MAX_EPSILON:
            return None
        wanted = self.less_noise * largest_mu(spent, delta)
        factor = _least_factor(
            lambda times: largest_mu(spent * times, delta) >= wanted, _MAX_EPSILON / spent
        )
        return factor and _two_digits(spent * factor)

    def explanation(self, epsilon: float | None) -> str:
        """Return the reason, and what it would take. `epsilon` is from the method of that name."""
        text = f"The fit is withheld. {self}"
        if not self.persons:
            return text
        about = "at least" if self.is_best_case else "about"
        text += f" It would take {about} {self.persons:,.0f} persons who have all of its columns"
        if epsilon:
            text += f", or an epsilon of {about} {epsilon:g} for the study"
        return f"{text}."


@dataclass(frozen=True)
class Size:
    """What decides whether a model can be fitted.

    Attributes
    ----------
    persons
        The number of those who are included.
    noise
        The standard deviation of a sum that has the budget of all late steps.
    coefficients
        Their number, with the intercept and a hazard's baseline.
    events
        A person's information on the intercept, which for rare events is their rate. A linear
        model has None.
    """

    persons: float
    noise: float
    coefficients: int
    events: float | None

    @property
    def has_enough_persons(self) -> bool:
        """Whether the information matrix can be told from its noise."""
        size = self.coefficients
        # The information has a quarter of the late steps' budget, if all steps are counted.
        in_an_entry = 2 * self.noise * headroom(self.persons, self.noise) * size / self.persons
        is_clear = in_an_entry * math.sqrt(2 * size) <= _MAX_INFORMATION_NOISE
        return is_clear and self.persons >= _MIN_PERSONS_PER_COEFFICIENT * size

    @property
    def has_enough_events(self) -> bool:
        """Whether the noise leaves the linear predictor near enough for Newton's method."""
        if self.events is None:
            return True
        in_the_scores = _USUAL_NOISE_IN_A_SCORE * self.noise * self.coefficients
        is_near = in_the_scores / (self.persons * math.sqrt(self.events)) <= _MAX_PREDICTOR_NOISE
        least = _MIN_EVENTS_PER_COEFFICIENT * self.coefficients
        return is_near and self.persons * self.events >= least

    @property
    def least_in_a_category(self) -> float:
        """The fewest persons from whom a category's coefficient can be estimated."""
        least = max(_PERSONS_OVER_NOISE * self.noise, _MIN_PERSONS_IN_A_CATEGORY)
        if self.events is None:
            return least
        scale = math.sqrt(self.coefficients * self.events * least_share(self.persons, self.noise))
        noise_in_its_events = _USUAL_NOISE_IN_A_SCORE * self.noise * scale
        events = max(_EVENTS_OVER_NOISE * noise_in_its_events, _MIN_EVENTS_IN_A_CATEGORY)
        return max(least, events / self.events)

    def failed(self, reason: str) -> Withheld:
        """Return the error for steps that failed, with a safer size if this one has little room."""
        noisier = replace(self, noise=_AMPLE * self.noise)
        if noisier.has_enough_persons and noisier.has_enough_events:
            return Withheld(reason)
        return noisier.withheld(f"{reason} The noise may be the cause as well.")

    def withheld(self, reason: str, rarest: float = 1, *, is_best_case: bool = False) -> Withheld:
        """Return the error with what would do, if the `rarest` category has this share."""

        def is_enough(size: Size) -> bool:
            has_its_categories = size.least_in_a_category <= rarest * size.persons
            return size.has_enough_persons and size.has_enough_events and has_its_categories

        more = _least_factor(lambda times: is_enough(replace(self, persons=self.persons * times)))
        less = _least_factor(lambda times: is_enough(replace(self, noise=self.noise / times)))
        return Withheld(
            reason,
            persons=more and _MARGIN * more * self.persons,
            less_noise=less and _MARGIN * less,
            is_best_case=is_best_case,
        )


def _least_factor(is_enough: Callable[[float], bool], most: float = _MAX_FACTOR) -> float | None:
    """Return the least factor from 1 to `most` that is enough, to within 2%."""
    return least_enough(is_enough, 1.0, most, within=1.02)


def _two_digits(number: float) -> float:
    return float(f"{number:.2g}")
