"""An allowance for the few persons whose value of a term lies far from all others.

If a number's effect flattens in its tail, those few pull the pooled fit, and the bound on a score
takes their pull away. The late steps count them, but cannot tell how far out they are. So the
allowance is an estimate.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from flwr_mvu.study.analyses.ranges import Ranges
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.queries.regression import Matrix
from flwr_mvu.study.settings.formulas import Factor, Formula

_SHORT_TAIL = 0.007
_LONG_TAIL = 0.027
"""The shares of the persons in a tail at which its allowance begins, and is whole."""
_MAX_RELATIVE_BIAS = 0.8
_MAX_STANDARD_BIAS = 0.041
"""The allowance is at most this share of the estimate, and of the sampling error of one person."""
_TRIMMED_SPREAD = 0.91
"""That of normal values, once a twentieth is cut off at each end."""
_CAUTION = (
    "A few persons have extreme values of {name}, whose influence had to be bounded. Its interval "
    "is widened for that by an estimate. A log or a spline of it would give a surer answer."
)


def centres_and_spreads(formula: Formula, ranges: Ranges) -> Matrix:
    """Return the `tails` of a query: each number's centre and spread, without its tails."""
    if not any(map(_may_have_a_tail, formula.factors)):
        return ()
    samples = (ranges.marginals[factor.variable].sample for factor in _numbers(formula))
    return tuple(map(_centre_and_spread, samples))


def allowing_for_tails(formula: Formula, fit: RegressionFit, persons: float) -> RegressionFit:
    """Return the fit with more variance for the terms of each number that has a long tail.

    The other coefficients get the part that their correlation with those terms implies.
    """
    covariance = fit.covariance
    privacy_covariance = fit.privacy_covariance.copy()
    for factor, length in _lengths(formula, fit, doubt=0).items():
        for index in _indices(formula, factor):
            if not covariance[index, index]:  # It was left out.
                continue
            by_the_estimate = _MAX_RELATIVE_BIAS * abs(fit.coefficients[index])
            by_the_error = _MAX_STANDARD_BIAS * (persons * fit.sampling_covariance[index, index]) ** 0.5
            bias = length * min(by_the_estimate, by_the_error, fit.greatest_pull[index])
            biases = bias * covariance[index] / covariance[index, index]
            privacy_covariance += np.outer(biases, biases)
    return fit._replace(privacy_covariance=privacy_covariance)


def tail_cautions(formula: Formula, fit: RegressionFit) -> Iterator[str]:
    """Yield the cure for each number whose long tail stands out from the noise."""
    for factor, length in _lengths(formula, fit, doubt=2).items():
        indices = list(_indices(formula, factor))
        errors = np.sqrt(np.diag(fit.sampling_covariance))[indices]
        if fit.in_the_tails and (length * fit.greatest_pull[indices] > errors / 2).any():
            yield _CAUTION.format(name=factor.name)


def _lengths(formula: Formula, fit: RegressionFit, doubt: float) -> dict[Factor, float]:
    """Return how much of the allowance each number needs, from 0 to 1.

    `doubt` standard deviations of the noise are taken off each tail first. A study that version 0.3
    began may have counted no tails, and then each is taken to be long.
    """
    numbers = _numbers(formula)
    shares = np.full(len(numbers), _LONG_TAIL)
    if fit.in_the_tails:
        shares = fit.in_the_tails.values - doubt * fit.in_the_tails.noise
    lengths = np.interp(shares, (_SHORT_TAIL, _LONG_TAIL), (0, 1))
    pairs = zip(numbers, lengths.tolist(), strict=True)
    return {factor: length for factor, length in pairs if _may_have_a_tail(factor)}


def _centre_and_spread(sample: np.ndarray) -> tuple[float, float]:
    trimmed = sample.clip(*np.quantile(sample, [0.05, 0.95]))
    spread = max(trimmed.std() / _TRIMMED_SPREAD, sample.std() / 2)
    return float(trimmed.mean()), float(spread) or 1.0


def _numbers(formula: Formula) -> list[Factor]:
    return [factor for factor in formula.factors if not factor.levels]


def _may_have_a_tail(factor: Factor) -> bool:
    """Return whether it is a number with one slope. A spline can flatten by itself."""
    return not (factor.levels or factor.is_spline or factor.is_binary)


def _indices(formula: Formula, factor: Factor) -> Iterator[int]:
    """Yield the places of the coefficients of all terms that hold the factor."""
    terms = (term for term in formula.terms for _ in product(*(f.coefficients for f in term)))
    return (index for index, term in enumerate(terms, start=1) if factor in term)
