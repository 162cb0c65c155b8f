"""Allowances for the few persons whose values lie far from all others, and the cure for each.

Those few pull the pooled fit, and the bound on a score takes their pull away. How far out they are
is what the noise is there to hide, so each allowance is an estimate.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from flwr_mvu.study.analyses.ranges import Marginal, Ranges
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.queries.regression import LINEAR, Matrix
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.formulas import Factor, Formula

_SHARES_IN_A_TAIL = (0.002, 0.007, 0.03)
_STANDARD_BIASES = (0, 0.027, 0.06)
"""The allowance for a term with these shares in its tail, in sampling errors of one person."""
_MAX_RELATIVE_BIAS = 0.8
_REACHES = (5, 10)
"""The allowance begins and is whole as the declared bounds lie these many spreads away."""
_TRIMMED_SPREAD = 0.91
"""That of normal values, once a twentieth is clipped at each end."""

_SKEWS = (0.35, 0.55)
"""An outcome's allowance begins and is whole at these. An exponential one has a skew of 0.44."""
_RELATIVE_NOISES = (0, 0.006, 0.011)
_SHRINKAGES = (0, 0.14, 0.45)
"""The share of an effect that is in the unseen tail of a skewed outcome, at each of these."""
_STANDARD_INTERCEPT = 0.07
"""The tail holds a part of the intercept even if that is zero, as if it had this size."""
_MAX_STANDARD_EFFECT = 0.3
"""Stronger terms than this explain the skew themselves. Both are in errors of one person."""

_OF_A_TERM = (
    "A few persons have extreme values of {name}, whose influence had to be bounded. Its interval "
    "is widened for that by an estimate. A log or a spline of it would give a surer answer."
)
_OF_THE_OUTCOME = (
    "A few persons have extreme values of {name}, whose influence had to be bounded. The intervals "
    "are widened for that by an estimate. {cure} would give a surer answer."
)


def centres_and_spreads(formula: Formula, ranges: Ranges) -> Matrix:
    """Return the `tails` of a query: each number's centre and spread, without its tails."""
    if not any(map(_may_have_a_tail, formula.factors)):
        return ()
    samples = (ranges.marginals[factor.variable].sample for factor in _numbers(formula))
    return tuple(map(_centre_and_spread, samples))


def allowing_for_tails(
    analysis: Analysis, fit: RegressionFit, ranges: Ranges
) -> tuple[RegressionFit, list[str]]:
    """Return the fit with more variance for each long tail, and the cautions that name them."""
    formula = analysis.formula
    errors = np.sqrt(np.diag(fit.sampling_covariance))
    of_one_person = errors * ranges.persons**0.5
    privacy_covariance = fit.privacy_covariance.copy()
    cautions = []

    for factor, share, sure_share in _tails_of_terms(formula, fit):
        standard = np.interp([share, sure_share], _SHARES_IN_A_TAIL, _STANDARD_BIASES)
        standard *= np.interp(_reach(ranges.marginals[factor.variable]), _REACHES, (0, 1))
        for index in _fitted_indices(formula, factor, errors):
            most = min(_MAX_RELATIVE_BIAS * abs(fit.coefficients[index]), fit.greatest_pull[index])
            bias, sure_bias = np.minimum(standard * of_one_person[index], most)
            # The other coefficients get the part that their correlation with this one implies.
            biases = bias * fit.covariance[index] / fit.covariance[index, index]
            privacy_covariance += np.outer(biases, biases)
            if sure_bias > errors[index] / 2:
                cautions.append(_OF_A_TERM.format(name=factor.name))

    outcome = formula.outcome[-1]
    biases = np.zeros(len(errors))
    if analysis.kind == LINEAR and not outcome.is_binary:
        sample = ranges.marginals[outcome.variable].sample
        shrinkage = _shrinkage(sample, fit, of_one_person)
        biases = shrinkage * fit.coefficients
        privacy_covariance += np.outer(biases, biases)
        privacy_covariance[0, 0] += (shrinkage * _STANDARD_INTERCEPT * of_one_person[0]) ** 2
    if (fit.has_extremes or (np.abs(biases) > errors).any()) and not outcome.is_binary:
        is_loggable = analysis.kind == LINEAR and outcome.is_plain and outcome.variable.low >= 0
        cure = f"log({outcome.name} + 1)" if is_loggable else "Narrower bounds for it"
        cautions.append(_OF_THE_OUTCOME.format(name=outcome.name, cure=cure))
    return fit._replace(privacy_covariance=privacy_covariance), list(dict.fromkeys(cautions))


def _tails_of_terms(formula: Formula, fit: RegressionFit) -> Iterator[tuple[Factor, float, float]]:
    """Yield each number that may have a tail, and the shares that are likely and surely in it.

    A study that version 0.3 began may have counted no tails, and then each is taken to be long.
    """
    for place, factor in enumerate(_numbers(formula)):
        if not _may_have_a_tail(factor):
            continue
        if fit.in_the_tails:
            shares, noise = fit.in_the_tails
            yield factor, shares[place] - noise / 2, shares[place] - 2 * noise
        else:
            yield factor, _SHARES_IN_A_TAIL[1], 0


def _shrinkage(outcomes: np.ndarray, fit: RegressionFit, of_one_person: np.ndarray) -> float:
    """Return the share by which clipping a skewed outcome may have shrunk all effects."""
    from_the_median = outcomes - np.median(outcomes)
    skew = abs(from_the_median.mean()) / (np.abs(from_the_median).mean() or 1)
    shrinkage = np.interp(fit.relative_noise, _RELATIVE_NOISES, _SHRINKAGES)
    slopes = np.flatnonzero(of_one_person)[1:]
    strongest = np.abs(fit.coefficients[slopes] / of_one_person[slopes]).max(initial=0)
    unexplained = _MAX_STANDARD_EFFECT / max(strongest, _MAX_STANDARD_EFFECT)
    return float(np.interp(skew, _SKEWS, (0, 1)) * shrinkage * unexplained)


def _centre_and_spread(sample: np.ndarray) -> tuple[float, float]:
    trimmed = sample.clip(*np.quantile(sample, [0.05, 0.95]))
    spread = max(trimmed.std() / _TRIMMED_SPREAD, sample.std() / 2)
    return float(trimmed.mean()), float(spread) or 1.0


def _reach(marginal: Marginal) -> float:
    """Return how many spreads from its centre a number may lie, by its declared bounds."""
    centre, spread = _centre_and_spread(marginal.sample)
    return float(np.abs(marginal.edges - centre).max() / spread)


def _numbers(formula: Formula) -> list[Factor]:
    return [factor for factor in formula.factors if not factor.levels]


def _may_have_a_tail(factor: Factor) -> bool:
    """Return whether it is a number with one slope. A spline can flatten by itself."""
    return not (factor.levels or factor.is_spline or factor.is_binary)


def _fitted_indices(formula: Formula, factor: Factor, errors: np.ndarray) -> Iterator[int]:
    """Yield the places of the coefficients that hold the factor, and are not left out."""
    terms = (term for term in formula.terms for _ in product(*(f.coefficients for f in term)))
    return (index for index, term in enumerate(terms, 1) if factor in term and errors[index])
