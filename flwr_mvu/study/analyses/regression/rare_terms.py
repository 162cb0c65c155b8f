"""The categories that have too few persons for a coefficient, by the counts of the first stage.

An empty category cannot be told from one of a few persons. Either is left out before the fit, so
that its persons count with the reference, whose contrasts allow for them. If they might be many,
the fit is withheld instead.
"""

import math
from collections.abc import Collection, Iterator
from itertools import product

import numpy as np

from flwr_mvu.study.analyses.ranges import Ranges
from flwr_mvu.study.analyses.regression.averaging import RegressionFit
from flwr_mvu.study.analyses.regression.verdict import BALANCED_EVENTS, Size, Withheld
from flwr_mvu.study.settings.formulas import Factor, Formula

_STANDS_OUT = 2.3
"""In standard deviations of a count. One empty category in a hundred gets past this."""
_NEGLIGIBLE = 0.04
"""The share of the persons up to which a category may be left out."""
_MAX_UNSEEN = 0.08
"""Nothing is left out if a category of this share would be too small as well."""
_MAX_DILUTION = 0.2
"""The persons who may join a reference, as a share of its own."""
_RAREST_IN_ADVICE = 0.05
_DOUBTFUL = 3.5
"""A count of this many standard deviations doubles the variance of its category's coefficient."""
_EVENTS_IN_A_LINEAR_MODEL = 0.1
"""With this, persons who join a reference may differ from it by three standard deviations."""

WITHOUT_INTERACTION = "Merge categories, or remove the interaction."
_RARE = (
    "Left out before the fit: nobody is in it, or too few for this budget. Its persons, if any, "
    "count with the reference."
)
_CONSTANT = "Left out before the fit: all persons, or nearly all, are in one category of {name}."


def rarest_share(formula: Formula, ranges: Ranges) -> float:
    """Return the share of the smallest category that advice on the size should allow for."""
    shares = [1.0]
    for factor in _categories(formula):
        marginal = ranges.marginals[factor.variable]
        shares.append((marginal.counts.min() + marginal.noise / 2) / ranges.persons)
    return max(min(shares), _RAREST_IN_ADVICE)


def rare_terms(formula: Formula, ranges: Ranges, size: Size) -> dict[str, str]:
    """Return the coefficients that are to be left out, each with the note that says why.

    Raises
    ------
    Withheld
        If too rare a category is a reference or an interaction's, or has too many persons to be
        left out.
    """
    shares: dict[str, float] = {}
    of_factors: dict[str, str] = {}
    for factor in _categories(formula):
        of_factors |= _rare_levels(factor, ranges, size)
        names = (f"{factor.name}[{level}]" for level in factor.levels)
        shares |= dict(zip(names, ranges.marginals[factor.variable].proportions, strict=True))

    notes = {}
    for parts in _parts_of_coefficients(formula):
        name = ":".join(parts)
        inherited = [of_factors[part] for part in parts if part in of_factors]
        # Categories are taken to be independent, for the persons in an interaction.
        share = math.prod(shares.get(part, 1) for part in parts)
        if inherited:
            notes[name] = inherited[0]
        elif len(parts) > 1 and share * size.persons < size.least_in_a_category:
            # Without this coefficient, its persons would change those that it multiplies.
            raise size.withheld(f"Too few persons are in {name}. {WITHOUT_INTERACTION}", share)
    return notes


def interactions_of(formula: Formula) -> set[str]:
    """Return the names of the coefficients that multiply others."""
    return {":".join(parts) for parts in _parts_of_coefficients(formula) if len(parts) > 1}


def allowing_for_counts(formula: Formula, fit: RegressionFit, ranges: Ranges) -> RegressionFit:
    """Return the fit with more variance for each category whose count barely stands out.

    Such a category may have been kept only because the noise raised its count. The steps cannot
    tell, so they take it to hold more information than it does.
    """
    doubts: dict[str, float] = {}
    for factor in _categories(formula):
        marginal = ranges.marginals[factor.variable]
        counts = marginal.counts.clip(_STANDS_OUT * marginal.noise)
        contrasted = np.minimum(counts, counts[factor.variable.reference])
        names = (f"{factor.name}[{level}]" for level in factor.levels)
        doubts |= dict(zip(names, (_DOUBTFUL * marginal.noise / contrasted) ** 4, strict=True))
    return _widened(formula, fit, doubts, fit.covariance)


def allowing_for_merged(
    formula: Formula, fit: RegressionFit, ranges: Ranges, size: Size, left_out: Collection[str]
) -> RegressionFit:
    """Return the fit with more variance for each contrast with a reference that others have joined.

    Nothing is known of their outcome. If all had the event, they would move the reference by two of
    the standard deviations that are added.
    """
    events = min(size.events or _EVENTS_IN_A_LINEAR_MODEL, BALANCED_EVENTS)
    doubts: dict[str, float] = {}
    for factor in _categories(formula):
        marginal = ranges.marginals[factor.variable]
        names = [f"{factor.name}[{level}]" for level in factor.levels]
        is_merged = np.array([name in left_out for name in names])
        merged = max(marginal.counts[is_merged].sum(), 0) + marginal.noise * is_merged.sum() ** 0.5
        counts = marginal.counts.clip(1)
        in_the_reference = counts[factor.variable.reference]
        over_the_references_variance = merged**2 / (4 * events * in_the_reference)
        part_of_the_reference = counts / (counts + in_the_reference)
        doubts |= zip(names, over_the_references_variance * part_of_the_reference, strict=True)
    return _widened(formula, fit, doubts, fit.sampling_covariance)


def _widened(
    formula: Formula, fit: RegressionFit, doubts: dict[str, float], covariance: np.ndarray
) -> RegressionFit:
    """Return the fit with each category's `doubts` times its variance in `covariance` added."""
    privacy_covariance = fit.privacy_covariance.copy()
    for index, parts in enumerate(_parts_of_coefficients(formula), start=1):
        doubt = max(doubts.get(part, 0) for part in parts)
        privacy_covariance[index, index] += doubt * covariance[index, index]
    return fit._replace(privacy_covariance=privacy_covariance)


def _parts_of_coefficients(formula: Formula) -> Iterator[tuple[str, ...]]:
    """Yield, for each coefficient but the intercept, the names of those that it multiplies."""
    for term in formula.terms:
        yield from product(*(factor.coefficients for factor in term))


def _categories(formula: Formula) -> Iterator[Factor]:
    return (factor for factor in formula.factors if factor.levels)


def _is_negligible(share: float, least: float, size: Size) -> bool:
    return share <= _NEGLIGIBLE and least <= _MAX_UNSEEN * size.persons


def _rare_levels(factor: Factor, ranges: Ranges, size: Size) -> dict[str, str]:
    """Return the notes for one factor's coefficients that are to be left out."""
    marginal = ranges.marginals[factor.variable]
    counts = dict(zip(factor.levels, marginal.counts.tolist(), strict=True))
    reference = factor.levels[factor.variable.reference]
    commonest = max(counts, key=counts.__getitem__)
    least = max(size.least_in_a_category, _STANDS_OUT * marginal.noise)
    rare = [level for level, count in counts.items() if count < least]
    # Advice asks for more where the noise in the count is the limit.
    discount = size.least_in_a_category / least

    for level in rare:
        share = counts[level] / size.persons
        if not _is_negligible(share, least, size):
            reason = f"Too few persons have {factor.name} = {level!r}. Merge that category."
            raise size.withheld(reason, discount * max(share, _RAREST_IN_ADVICE))
    if reference in rare and len(rare) < len(counts) - 1:
        raise Withheld(
            f"Too few persons are in {reference!r}, the reference of {factor.name}, to compare the "
            f'others with them. Write relevel({factor.name}, "{commonest}") in the formula.'
        )

    surely_merged = sum(counts[level] for level in rare) - 2 * marginal.noise * len(rare) ** 0.5
    if surely_merged > _MAX_DILUTION * counts[commonest if reference in rare else reference]:
        typical = sum(counts[level] for level in rare) / len(rare) / size.persons
        reason = f"{factor.name} has too many small categories. Merge some of them."
        raise size.withheld(reason, discount * typical / 2)

    if reference in rare:
        return dict.fromkeys(factor.coefficients, _CONSTANT.format(name=factor.name))
    return {f"{factor.name}[{level}]": _RARE for level in rare}
