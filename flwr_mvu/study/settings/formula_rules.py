"""Which formulas suit which kind of analysis. A bad one is refused before anything is spent."""

import math

from flwr_mvu.study.queries.design import MAX_COEFFICIENTS, MAX_INTERACTION_ORDER
from flwr_mvu.study.queries.regression import FAMILIES, HAZARD, LINEAR, LOGISTIC, POISSON
from flwr_mvu.study.settings.formulas import Factor, Formula
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, TABLE
from flwr_mvu.study.settings.syntax import Tokens, as_name

MAX_GROUPS = 20
_OUTCOME_SIZES = {TABLE: [0], CURVES: [2], HAZARD: [2, 3]}
"""The numbers of factors that may stand before the tilde. Any other kind has one."""
_EXAMPLES = {
    TABLE: "~ age + stage | died",
    CURVES: "Surv(days, died) ~ stage",
    HAZARD: "Surv(days, died) ~ age + stage",
}


def check_formula(kind: str, formula: Formula, tokens: Tokens) -> None:
    """Raise a ValueError that points into the formula's `tokens`, unless it suits the kind."""
    _check_parts(kind, formula, tokens)
    for time in formula.outcome[:-1]:
        if not time.is_plain or time.levels or time.variable.low < 0:
            tokens.fail("Surv takes a time from 0 up, and then the event.", time.token)
    if formula.outcome:
        _check_outcome(kind, formula.outcome[-1], tokens)
    if kind in (TABLE, PREDICTION) and not formula.terms:
        tokens.fail(f"Add a term. {_example(kind)}")
    _check_groups(kind, formula, tokens)
    _check_interactions(kind, formula, tokens)
    _check_factors(kind, formula, tokens)
    if kind in FAMILIES:
        _check_size(formula, tokens)


def _example(kind: str) -> str:
    return f"A {kind} formula looks like {_EXAMPLES.get(kind, 'outcome ~ age + stage')}."


def _check_parts(kind: str, formula: Formula, tokens: Tokens) -> None:
    """Check that it has an outcome, a group and an offset only where the kind does."""
    if len(formula.outcome) not in _OUTCOME_SIZES.get(kind, [1]):
        factors = [*formula.outcome, *formula.factors]
        tokens.fail(_example(kind), factors[0].token if factors else None)
    if formula.group and kind != TABLE:
        tokens.fail(f"Only a table has groups. {_example(kind)}", formula.group.token)
    offset = formula.offset
    if offset and kind not in FAMILIES:
        tokens.fail("Only a regression has an offset.", offset.token)
    if offset and (offset.levels or offset.is_spline):
        tokens.fail("An offset is a number or its log.", offset.token)


def _check_outcome(kind: str, outcome: Factor, tokens: Tokens) -> None:
    token = outcome.token
    if outcome.is_spline or outcome.variable.reference:
        tokens.fail("Leave the outcome as it is declared.", token)
    if kind in (HAZARD, CURVES) and not outcome.is_binary:
        name = as_name(outcome.variable.column)
        value = f'"{outcome.levels[-1]}"' if outcome.levels else "1"
        cure = (
            f"Name the event, as in {name} == {value}, or declare two categories, the event last."
        )
        tokens.fail(cure, token)
    if kind == LOGISTIC and not outcome.is_binary:
        tokens.fail('Declare this with two categories, the event last: "no, yes".', token)
    if kind in (LINEAR, POISSON) and len(outcome.levels) > 2:
        tokens.fail('Declare this as a number, as in "0 to 100".', token)
    if kind in (POISSON, PREDICTION) and not outcome.is_plain:
        tokens.fail("Leave out the log.", token)
    if kind == POISSON and outcome.variable.low < 0:
        tokens.fail("A count needs bounds from 0 up.", token)


def _check_groups(kind: str, formula: Formula, tokens: Tokens) -> None:
    """Curves are grouped by their one term, and a table by what follows its bar."""
    groups = [formula.group] if formula.group else []
    if kind == CURVES:
        groups = formula.factors
    for index, group in enumerate(groups):
        if index > 0 or not 0 < len(group.levels) <= MAX_GROUPS:
            tokens.fail(f"Group by one column of at most {MAX_GROUPS} categories.", group.token)


def _check_interactions(kind: str, formula: Formula, tokens: Tokens) -> None:
    """A category in an interaction is coded against its reference, which needs the lower term."""
    all_terms = {frozenset(term) for term in formula.terms}
    for term in formula.terms:
        if len(term) == 1:
            continue
        if kind not in FAMILIES:
            tokens.fail("Only a regression has interactions. Join these with +.", term[1].token)
        if len(term) > MAX_INTERACTION_ORDER:
            tokens.fail("An interaction has at most four columns.", term[-1].token)
        for factor in term:
            if factor.levels and frozenset(term) - {factor} not in all_terms:
                cure = "This interaction lacks the terms below it. Write * in place of :."
                tokens.fail(cure, factor.token)


def _check_factors(kind: str, formula: Formula, tokens: Tokens) -> None:
    earlier_columns = set()
    for factor in formula.factors:
        if kind == TABLE and factor.is_spline:
            tokens.fail("A table has no splines.", factor.token)
        if kind == PREDICTION and factor.variable.column in earlier_columns:
            tokens.fail("Give it once.", factor.token)
        earlier_columns.add(factor.variable.column)


def _check_size(formula: Formula, tokens: Tokens) -> None:
    """Count the coefficients without listing them, as there may be very many."""
    size = sum(math.prod(len(factor.coefficients) for factor in term) for term in formula.terms)
    limit = MAX_COEFFICIENTS - 1  # The intercept is one.
    if size > limit:
        tokens.fail(f"It has {size} coefficients, and the limit is {limit}. Remove some terms.")
