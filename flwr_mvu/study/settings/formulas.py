"""A formula in R's notation. docs/study.md has the grammar."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from flwr_mvu.study.queries.design import MAX_KNOTS, Variable
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.syntax import Token, Tokens

_USUAL_KNOTS, _MAX_TERMS = 4, 256


@dataclass(frozen=True)
class Factor:
    """One variable of a formula."""

    name: str
    variable: Variable
    levels: tuple[str, ...] = ()
    free_knots: int = 0
    """Those of a spline that released quantiles are to give."""
    token: Token | None = field(default=None, compare=False, repr=False)

    @property
    def is_plain(self) -> bool:
        return self.variable.log_shift is None and not self.is_spline

    @property
    def is_spline(self) -> bool:
        return bool(self.free_knots or self.variable.knots)

    @property
    def is_binary(self) -> bool:
        own = self.variable
        return len(self.levels) == 2 or (
            not self.levels and self.is_plain and (own.low, own.high) == (0, 1)
        )

    @property
    def coefficients(self) -> list[str]:
        if self.levels:
            others = (level for n, level in enumerate(self.levels) if n != self.variable.reference)
            return [f"{self.name}[{level}]" for level in others]
        count = self.free_knots or len(self.variable.knots)
        return [f"{self.name}[{n}]" for n in range(1, count)] or [self.name]


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    outcome: tuple[Factor, ...] = ()
    """Nothing, one factor, or what Surv holds: maybe an entry, a time and an event."""
    terms: tuple[Term, ...] = ()
    offset: Factor | None = None
    group: Factor | None = None

    @property
    def factors(self) -> list[Factor]:
        return [*dict.fromkeys(factor for term in self.terms for factor in term)]

    @property
    def coefficients(self) -> list[str]:
        names = (product(*(factor.coefficients for factor in term)) for term in self.terms)
        return [":".join(parts) for term in names for parts in term]


def factor_of(column: DeclaredColumn, token: Token | None = None) -> Factor:
    bounds = (0.0, len(column.values) - 1.0) if column.values else (column.low, column.high)
    return Factor(
        column.name, Variable(column.name, *bounds, len(column.values)), column.values, 0, token
    )


def parse_formula(tokens: Tokens) -> Formula:
    outcome = []
    if tokens.call("Surv"):
        outcome.append(_factor(tokens))
        while tokens.take(",") and len(outcome) < 3:
            outcome.append(_factor(tokens))
        tokens.expect(")" if outcome[1:] else ",")
    elif tokens.next.text != "~":
        outcome.append(_factor(tokens))
    tokens.expect("~", "Put ~ between the outcome and the terms, as in died ~ age + sex.")
    taken = {each.variable.column for each in outcome}
    others = {name: column for name, column in tokens.columns.items() if column.name not in taken}
    terms = _sum(tokens, others, offsets := list[Factor]())
    group = _factor(tokens) if tokens.take("|") else None
    tokens.expect("")
    if offsets[1:]:
        tokens.fail("Give one offset.", offsets[1].token)
    for factor in (factor for term in terms for factor in term):
        if factor.variable.column in taken:
            tokens.fail("The outcome cannot be a term too. Remove it.", factor.token)
    terms = [term for term in terms if term != (group,)]
    return Formula(tuple(outcome), tuple(sorted(terms, key=len)), [*offsets, None][0], group)


def _sum(tokens: Tokens, others: Mapping[str, DeclaredColumn], offsets: list[Factor]) -> list[Term]:
    terms, sign = dict[frozenset[Factor], Term](), tokens.take("-") or "+"
    while sign:
        if tokens.next.text == {"+": "0", "-": "1"}[sign]:
            tokens.fail("A model always has an intercept. Remove this.")
        if sign == "+" and tokens.call("offset"):
            offsets.append(_factor(tokens))
            tokens.expect(")")
        elif not tokens.take("1"):
            found = {frozenset(term): term for term in _product(tokens, others)}
            if sign == "+":
                terms |= {factors: term for factors, term in found.items() if factors not in terms}
            else:
                terms = {factors: term for factors, term in terms.items() if factors not in found}
        sign = tokens.take("+", "-")
    return [*terms.values()]


def _product(tokens: Tokens, others: Mapping[str, DeclaredColumn], sign: str = "*") -> list[Term]:
    """Read a * b, whose parts are each like a:b."""

    def part() -> list[Term]:
        return _product(tokens, others, ":") if sign == "*" else _atom(tokens, others)

    terms = part()
    while tokens.take(sign):
        more = part()
        if len(terms) * len(more) > _MAX_TERMS:
            tokens.fail("This makes too many terms. Write fewer interactions.")
        crossed = [tuple(dict.fromkeys(one + other)) for one in terms for other in more]
        terms = terms + more + crossed if sign == "*" else crossed
    return terms


def _atom(tokens: Tokens, others: Mapping[str, DeclaredColumn]) -> list[Term]:
    token = tokens.next
    if tokens.take("."):
        return [(factor_of(column, token),) for column in others.values()]
    if not tokens.take("("):
        return [(_factor(tokens),)]
    terms = _sum(tokens, others, offsets := list[Factor]())
    tokens.expect(")")
    if offsets:
        tokens.fail("An offset stands by itself, outside brackets.", offsets[0].token)
    return terms


def _factor(tokens: Tokens) -> Factor:
    token, function = tokens.next, tokens.call("log", "spline", "relevel", "factor", "C")
    if not function:
        return factor_of(tokens.column(), token)
    inner = replace(
        _factor(tokens) if function == "spline" else factor_of(tokens.column()), token=token
    )
    if bool(inner.levels) == (function in ("log", "spline")) or inner.is_spline:
        wanted = "a number" if function in ("log", "spline") else "a column with categories"
        tokens.fail(f"{function} takes {wanted}. Declare the column as that.", token)
    found = {"log": _log, "spline": _spline}.get(function, _relevel)(tokens, inner)
    tokens.expect(")")
    return found


def _log(tokens: Tokens, inner: Factor) -> Factor:
    shift = tokens.number() if tokens.next.text in ("+", "-") else 0.0
    if inner.variable.high + shift <= 0:
        tokens.fail("The column has no value with a logarithm. Add a number to it.", inner.token)
    added = f" {'+-'[shift < 0]} {abs(shift):g}" * bool(shift)
    return replace(
        inner, name=f"log({inner.name}{added})", variable=replace(inner.variable, log_shift=shift)
    )


def _relevel(tokens: Tokens, inner: Factor) -> Factor:
    if not tokens.take(","):
        return inner
    if tokens.take("ref"):
        tokens.expect("=")
    level = tokens.level(DeclaredColumn(inner.name, values=inner.levels))
    return replace(inner, variable=replace(inner.variable, reference=level))


def _spline(tokens: Tokens, inner: Factor) -> Factor:
    """Read the number of coefficients, or the knots."""
    given, named = list[float](), replace(inner, name=f"spline({inner.name})")
    if not tokens.take(","):
        return replace(named, free_knots=_USUAL_KNOTS)
    token = tokens.next
    if tokens.take("df", "knots"):
        tokens.expect("=")
    is_listed = tokens.call("c")
    while not given or tokens.take(","):
        given.append(tokens.number())
    if is_listed:
        tokens.expect(")")
    if len(given) == 1 and given[0] in range(2, MAX_KNOTS) and token.text != "knots":
        return replace(named, free_knots=int(given[0]) + 1)
    try:
        return replace(named, variable=replace(inner.variable, knots=tuple(given)))
    except ValueError as error:
        tokens.fail(f"{error} Or give the number of coefficients, as in spline(age, 3).", token)
