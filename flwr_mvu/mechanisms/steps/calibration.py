"""Calibrating MVU: the pipeline with the least error that a budget allows, for one model size.

No guarantee rests on the choice. A node charges the bounds of whichever pipeline it runs.
"""

import warnings
from functools import lru_cache

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.gaussian_dp import largest_mu
from flwr_mvu.accounting.bounds.one_bit import MAX_TILT, largest_tilt, tilt_for_rho
from flwr_mvu.accounting.budget import ROUND_DOWN, TIGHT, SampledBudget, rho_per_report
from flwr_mvu.accounting.search import last_true
from flwr_mvu.mechanisms.steps.candidates import Candidate, Requirements, best_of, candidates
from flwr_mvu.mechanisms.steps.pipeline import ROUNDED_RADIUS, Pipeline
from flwr_mvu.wording import counted

_BISECTIONS = 36
_RADIUS_ITERATIONS = 100
_RADIUS_MARGIN = 1 + 1e-6
_EXPECTED_USE = 0.98
"""Spending less than this share of the budget is worth a warning."""


@lru_cache(maxsize=64)
def calibrate(required: Requirements, dimension: int) -> Pipeline:
    """Return a pipeline whose `required.reports` reports fit the budget.

    It warns if they use less than 98% of it, and raises ValueError if the budget is too small.
    """
    if isinstance(required.budget, SampledBudget):
        return _calibrate_for_sampling(required, dimension)
    candidate, tilt = _calibrate_by_renyi(required, dimension)
    if required.budget.accountant == TIGHT:
        candidate, tilt = _tightened(required, candidate, tilt)
    pipeline = candidate.pipeline(tilt)
    _warn_if_underspent(required, pipeline)
    return pipeline


def _calibrate_by_renyi(required: Requirements, dimension: int) -> tuple[Candidate, float]:
    """Pick a candidate by the closed form, and then raise its tilt as the cell bound allows."""
    finalists = []
    for bits in sorted({1, required.bits}, reverse=True):
        options = candidates(required, dimension, bits)
        tilts = {option: _closed_form_tilt(required, option) for option in options}
        candidate, closed_form_tilt = best_of(required, tilts)
        pipeline = candidate.pipeline(closed_form_tilt)
        tilt = largest_tilt(
            closed_form_tilt,
            required.budget,
            uses=required.reports * candidate.responses,
            adjacency=required.adjacency,
            coordinates=pipeline.coordinates,
            radius=pipeline.radius(required.adjacency) / candidate.reach,
        )
        finalists.append((candidate, tilt))

    def error(finalist: tuple[Candidate, float]) -> float:
        candidate, tilt = finalist
        return candidate.error(tilt, required.typical_norm)

    return min(finalists, key=error)


def _calibrate_for_sampling(required: Requirements, dimension: int) -> Pipeline:
    """Use the closed form alone, as amplification by sampling needs a bound at every order."""
    rho = rho_per_report(required.budget, required.reports)

    def tilt_of(candidate: Candidate) -> float:
        def fits(tilt: float) -> bool:
            return candidate.pipeline(tilt).letters(required.adjacency).total / 2 <= rho

        too_large = min(MAX_TILT, (2 * rho) ** 0.5 * candidate.reach)
        return last_true(fits, good=0, bad=too_large, steps=_BISECTIONS)

    tilts = {}
    for bits in sorted({1, required.bits}):
        for option in candidates(required, dimension, bits, with_logistic=True):
            tilt = tilt_of(option)
            if tilt > 0:
                tilts[option] = tilt
    if not tilts:
        raise ValueError("The budget is too small for a model of this size. Raise epsilon.")
    candidate, tilt = best_of(required, tilts)
    return candidate.pipeline(tilt)


def _tightened(
    required: Requirements, start: Candidate, start_tilt: float
) -> tuple[Candidate, float]:
    """Return the best choice under the tight accountant that has no more variance than `start`."""
    start_variance = start.pipeline(start_tilt).channel.variance
    is_sum = required.adjacency == ADD_REMOVE
    tilts = {}
    for bits in sorted({1, required.bits}):
        for option in candidates(required, start.dimension, bits, with_logistic=is_sum):
            tilt = _tight_tilt(required, option)
            if option == start:
                tilt = max(tilt, start_tilt)
            if tilt > 0 and option.pipeline(tilt).channel.variance <= start_variance:
                tilts[option] = tilt
    return best_of(required, tilts)


def _tight_tilt(required: Requirements, candidate: Candidate) -> float:
    """Return the largest tilt whose letters fit, by Gaussian DP or by Renyi DP, or else 0."""
    mu = largest_mu(required.budget.epsilon, required.budget.delta) * ROUND_DOWN
    total_rho = rho_per_report(required.budget, reports=1)

    def fits(tilt: float) -> bool:
        letters = candidate.pipeline(tilt).letters(required.adjacency) * required.reports
        return letters.fit(mu) or letters.total / 2 <= total_rho

    too_large = min(MAX_TILT, mu * candidate.reach)
    return last_true(fits, good=0, bad=too_large, steps=_BISECTIONS)


def _closed_form_tilt(required: Requirements, candidate: Candidate) -> float:
    """Return the tilt at which the closed form spends the budget."""
    rho = rho_per_report(required.budget, required.reports) / candidate.responses
    radius = ROUNDED_RADIUS
    # For sums, the radius grows a little with the noise. Go on until it is covered.
    for _ in range(_RADIUS_ITERATIONS):
        tilt = tilt_for_rho(rho, adjacency=required.adjacency, radius=radius / candidate.reach)
        needed_radius = candidate.pipeline(tilt).radius(required.adjacency)
        if needed_radius <= radius:
            return tilt
        radius = needed_radius * _RADIUS_MARGIN
    raise ValueError(f"{required.budget} is too small for a model of this size. Raise epsilon.")


def _warn_if_underspent(required: Requirements, pipeline: Pipeline) -> None:
    budget = required.budget
    total = pipeline.cost(required.adjacency) * required.reports
    spent = total.epsilon(budget.delta, budget.accountant)
    if spent < _EXPECTED_USE * budget.epsilon:
        warnings.warn(
            f"{counted(required.reports, 'report')} can spend only epsilon {spent:.4g} of "
            f"{budget.epsilon:g}: {counted(pipeline.coordinates, 'coordinate')} of "
            f"{counted(pipeline.channel.bits, 'bit')} cannot carry more. Use more reports or bits, "
            "or a smaller budget.",
            stacklevel=2,
        )
