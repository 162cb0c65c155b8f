"""A formula in R's notation, and its parser. It is ours, as patsy and formulaic run Python.

Each function of the parser reads one line of this grammar:

    formula     = [factor | "Surv(" factor "," [factor ","] event ")"] "~" sum ["|" factor]
    event       = factor | comparison
    sum         = summand {("+" | "-") summand}
    summand     = "1" | "offset(" factor ")" | crossing
    crossing    = interaction {"*" interaction}
    interaction = atom {":" atom}
    atom        = "." | "(" sum ")" | factor
    factor      = column | "log(" ... ")" | "spline(" ... ")" | "relevel(" ... ")"

A comparison is that of a `where`, as in status == "relapse".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.queries.design import MAX_KNOTS, Variable
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.conditions import parse_comparison
from flwr_mvu.study.settings.syntax import Token, Tokens

DEFAULT_KNOTS = 4
_MAX_TERMS = 256
_OF_A_NUMBER = ("log", "spline")
_OF_A_CATEGORY = ("relevel", "factor", "C")
_COMPARISON_SIGNS = ("==", "=", "!=", "<", "<=", ">", ">=", "%in%", "in", "not")


@dataclass(frozen=True)
class Factor:
    """One variable of a formula, as in patsy: a column, or a function of one.

    Attributes
    ----------
    name
        As results show it, such as "log(dose)".
    variable
        What a query holds of it.
    levels
        The names of its categories. A number has none.
    free_knots
        The number of knots that the server is to place, for a spline that lists none.
    token
        Where it stands in the formula, for error messages.
    """

    name: str
    variable: Variable
    levels: tuple[str, ...] = ()
    free_knots: int = 0
    token: Token | None = field(default=None, compare=False, repr=False)

    @property
    def is_spline(self) -> bool:
        return bool(self.free_knots or self.variable.knots)

    @property
    def is_plain(self) -> bool:
        """Whether it is neither a log nor a spline."""
        return self.variable.log_shift is None and not self.is_spline

    @property
    def is_binary(self) -> bool:
        """Whether it has two categories, or is a plain number from 0 to 1."""
        if self.levels:
            return len(self.levels) == 2
        return self.is_plain and (self.variable.low, self.variable.high) == (0, 1)

    @property
    def coefficients(self) -> list[str]:
        """The names of its coefficients, such as "stage[II]" or "spline(age)[1]"."""
        if self.levels:
            reference = self.levels[self.variable.reference]
            return [f"{self.name}[{level}]" for level in self.levels if level != reference]
        if self.is_spline:
            knots = self.free_knots or len(self.variable.knots)
            return [f"{self.name}[{number}]" for number in range(1, knots)]
        return [self.name]


Term = tuple[Factor, ...]
"""A main effect has one factor, and an interaction has several."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula. As in R, its terms are sorted by their order of interaction."""

    outcome: tuple[Factor, ...] = ()
    """Nothing, one factor, or what Surv holds: maybe an entry, then a time and an event."""
    terms: tuple[Term, ...] = ()
    offset: Factor | None = None
    group: Factor | None = None
    """What follows the bar in a table's formula."""

    @property
    def factors(self) -> list[Factor]:
        """Those of its terms, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def coefficients(self) -> list[str]:
        """The names of its coefficients, without the intercept."""
        names = []
        for term in self.terms:
            for parts in product(*(factor.coefficients for factor in term)):
                names.append(":".join(parts))
        return names


def factor_of(column: DeclaredColumn, token: Token | None = None) -> Factor:
    """Return the factor that is this column as it is declared."""
    levels = len(column.values)
    if levels:
        variable = Variable(column.name, low=0.0, high=levels - 1.0, levels=levels)
    else:
        variable = Variable(column.name, column.low, column.high)
    return Factor(column.name, variable, column.values, token=token)


def parse_formula(tokens: Tokens) -> Formula:
    """Read a whole formula, or raise a ValueError that names the place and the cure."""
    outcome = _outcome(tokens)
    tokens.expect("~", "Put ~ between the outcome and the terms, as in died ~ age + sex.")
    outcome_columns = {factor.variable.column for factor in outcome}
    others = [column for column in tokens.columns.values() if column.name not in outcome_columns]
    terms, offsets = _sum(tokens, others)
    group = _factor(tokens) if tokens.take("|") else None
    tokens.expect_end("Remove this, or join it with +.")

    if len(offsets) > 1:
        tokens.fail("Give one offset.", offsets[1].token)
    for term in terms:
        for factor in term:
            if factor.variable.column in outcome_columns:
                tokens.fail("The outcome cannot be a term too. Remove it.", factor.token)

    terms = sorted((term for term in terms if term != (group,)), key=len)
    return Formula(tuple(outcome), tuple(terms), offsets[0] if offsets else None, group)


def _outcome(tokens: Tokens) -> list[Factor]:
    if tokens.next.text == "~":
        return []
    if not tokens.take_call("Surv"):
        return [_factor(tokens)]
    arguments = [_factor(tokens)]
    while tokens.take(",") and len(arguments) < 3:
        arguments.append(_event(tokens))
    tokens.expect(")" if len(arguments) > 1 else ",")
    return arguments


def _event(tokens: Tokens) -> Factor:
    """Read a factor, or a comparison that names the event among a column's values."""
    token = tokens.next
    factor = _factor(tokens)
    if tokens.next.text not in _COMPARISON_SIGNS:
        return factor
    column = tokens.columns[key(factor.variable.column)]
    if factor != factor_of(column):
        tokens.fail('Compare the column itself, as in status == "relapse".', token)

    cause = parse_comparison(tokens, column)
    if not (column.values or cause.parts or column.low <= cause.value <= column.high):
        tokens.fail("This value is outside the column's bounds. Declare wider ones.", token)
    variable = Variable(column.name, levels=2, cause=cause)
    return Factor(tokens.text_from(token), variable, ("no", "yes"), token=token)


def _sum(tokens: Tokens, others: Sequence[DeclaredColumn]) -> tuple[list[Term], list[Factor]]:
    """Return the terms and the offsets. `others` are the columns that a dot stands for."""
    terms: dict[frozenset[Factor], Term] = {}  # a:b and b:a are one term.
    offsets = []
    sign = tokens.take("-") or "+"
    while sign:
        if (sign, tokens.next.text) in [("+", "0"), ("-", "1")]:
            tokens.fail("A model always has an intercept. Remove this.")
        if sign == "+" and tokens.take_call("offset"):
            offsets.append(_factor(tokens))
            tokens.expect(")")
        elif not tokens.take("1"):
            summand = {frozenset(term): term for term in _crossing(tokens, others)}
            for factors, term in summand.items():
                if sign == "+":
                    terms.setdefault(factors, term)
                else:
                    terms.pop(factors, None)
        sign = tokens.take("+", "-")
    return list(terms.values()), offsets


def _crossing(tokens: Tokens, others: Sequence[DeclaredColumn]) -> list[Term]:
    """Read a * b, which is a + b + a:b."""
    terms = _interaction(tokens, others)
    while tokens.take("*"):
        more = _interaction(tokens, others)
        terms = terms + more + _products(tokens, terms, more)
    return terms


def _interaction(tokens: Tokens, others: Sequence[DeclaredColumn]) -> list[Term]:
    terms = _atom(tokens, others)
    while tokens.take(":"):
        terms = _products(tokens, terms, _atom(tokens, others))
    return terms


def _products(tokens: Tokens, left: list[Term], right: list[Term]) -> list[Term]:
    """Return the interaction of each term on the left with each on the right."""
    if len(left) * len(right) > _MAX_TERMS:
        tokens.fail("This makes too many terms. Write fewer interactions.")
    return [tuple(dict.fromkeys(one + other)) for one, other in product(left, right)]


def _atom(tokens: Tokens, others: Sequence[DeclaredColumn]) -> list[Term]:
    token = tokens.next
    if tokens.take("."):
        return [(factor_of(column, token),) for column in others]
    if not tokens.take("("):
        return [(_factor(tokens),)]
    terms, offsets = _sum(tokens, others)
    tokens.expect(")")
    if offsets:
        tokens.fail("An offset stands by itself, outside brackets.", offsets[0].token)
    return terms


def _factor(tokens: Tokens) -> Factor:
    token = tokens.next
    function = tokens.take_call(*_OF_A_NUMBER, *_OF_A_CATEGORY)
    if not function:
        return factor_of(tokens.column(), token)

    # Only a spline takes another function as its argument, as in spline(log(dose)).
    argument = _factor(tokens) if function == "spline" else factor_of(tokens.column())
    argument = replace(argument, token=token)
    if function in _OF_A_NUMBER and (argument.levels or argument.is_spline):
        tokens.fail(f"{function} takes a number. Declare the column as that.", token)
    if function in _OF_A_CATEGORY and not argument.levels:
        cure = f"{function} takes a column with categories. Declare the column as that."
        tokens.fail(cure, token)

    read_the_rest = {"log": _log, "spline": _spline}.get(function, _relevel)
    factor = read_the_rest(tokens, argument)
    tokens.expect(")")
    return factor


def _log(tokens: Tokens, argument: Factor) -> Factor:
    """Read the shift in log(x + 1), if there is one."""
    shift = tokens.number() if tokens.next.text in ("+", "-") else 0.0
    if argument.variable.high + shift <= 0:
        tokens.fail("The column has no value with a logarithm. Add a number to it.", argument.token)
    name = f"log({argument.name})"
    if shift:
        name = f"log({argument.name} {'-' if shift < 0 else '+'} {abs(shift):g})"
    return replace(argument, name=name, variable=replace(argument.variable, log_shift=shift))


def _relevel(tokens: Tokens, argument: Factor) -> Factor:
    """Read the reference level, if one is given."""
    if not tokens.take(","):
        return argument
    if tokens.take("ref"):
        tokens.expect("=")
    reference = tokens.level(argument.levels)
    return replace(argument, variable=replace(argument.variable, reference=reference))


def _spline(tokens: Tokens, argument: Factor) -> Factor:
    """Read the degrees of freedom or the knots, if either is given."""
    spline = replace(argument, name=f"spline({argument.name})")
    if not tokens.take(","):
        return replace(spline, free_knots=DEFAULT_KNOTS)

    start = tokens.next
    keyword = tokens.take("df", "knots")
    if keyword:
        tokens.expect("=")
    is_in_brackets = tokens.take_call("c")
    numbers = [tokens.number()]
    while tokens.take(","):
        numbers.append(tokens.number())
    if is_in_brackets:
        tokens.expect(")")

    if keyword != "knots" and len(numbers) == 1 and numbers[0] in range(2, MAX_KNOTS):
        return replace(spline, free_knots=int(numbers[0]) + 1)
    try:
        return replace(spline, variable=replace(argument.variable, knots=tuple(numbers)))
    except ValueError as error:
        tokens.fail(f"{error} Or give the number of coefficients, as in spline(age, 3).", start)
