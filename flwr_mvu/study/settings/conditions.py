"""The parser of a `where`, in the notation of R or of Python.

Each function reads one line of this grammar:

    disjunction = conjunction {"|" conjunction}
    conjunction = operand {"&" operand}
    operand     = {"!"} ("is.na(" column ")" | "(" disjunction ")" | comparison)
    comparison  = column sign value | column ["not"] "%in%" "c(" value {"," value} ")"
"""

from collections.abc import Mapping

from flwr_mvu.study.queries.design import COMPARISONS, Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.syntax import Tokens


def parse_where(text: object, columns: Mapping[str, DeclaredColumn]) -> Condition:
    """Return the condition in a text. An empty one selects every row."""
    tokens = Tokens(text, columns)
    if tokens.next.kind == "end":
        return Condition()
    condition = _disjunction(tokens)
    tokens.expect_end("Join two comparisons with & or |.")
    return condition


def _disjunction(tokens: Tokens) -> Condition:
    parts = [_conjunction(tokens)]
    while tokens.take("or", "OR", "|", "||"):
        parts.append(_conjunction(tokens))
    return _joined("or", parts)


def _conjunction(tokens: Tokens) -> Condition:
    parts = [_operand(tokens)]
    while tokens.take("and", "AND", "&", "&&"):
        parts.append(_operand(tokens))
    return _joined("and", parts)


def _operand(tokens: Tokens) -> Condition:
    is_negated = False
    while tokens.take("!", "not"):
        is_negated = not is_negated
    if tokens.take_call("is.na"):
        condition = Condition("missing", tokens.column().name)
        tokens.expect(")")
    elif tokens.take("("):
        condition = _disjunction(tokens)
        tokens.expect(")")
    else:
        condition = parse_comparison(tokens, tokens.column())
    return _negation(condition) if is_negated else condition


def parse_comparison(tokens: Tokens, column: DeclaredColumn) -> Condition:
    """Read the rest of a comparison, which begins with this column."""
    sign = tokens.take(*COMPARISONS, "!=", "=")
    if sign == "!=":
        return _negation(_compared(tokens, column, "=="))
    if sign:
        return _compared(tokens, column, "==" if sign == "=" else sign)
    if tokens.take("not"):
        return _negation(_membership(tokens, column))
    return _membership(tokens, column)


def _membership(tokens: Tokens, column: DeclaredColumn) -> Condition:
    """Read `%in% c(...)`, `in (...)` or `in [...]`."""
    opening = ""
    if tokens.take("%in%", "in"):
        opening = tokens.take_call("c") or tokens.take("(", "[")
    if not opening:
        tokens.fail('Compare the column, as in age >= 50 or stage %in% c("I", "II").')
    parts = [_compared(tokens, column, "==")]
    while tokens.take(","):
        parts.append(_compared(tokens, column, "=="))
    tokens.expect("]" if opening == "[" else ")")
    return Condition("or", parts=tuple(parts))


def _compared(tokens: Tokens, column: DeclaredColumn, sign: str) -> Condition:
    """Read the value that the column is compared with."""
    value = tokens.level(column.values) if column.values else tokens.number()
    return Condition(sign, column.name, value)


def _joined(operator: str, parts: list[Condition]) -> Condition:
    return parts[0] if len(parts) == 1 else Condition(operator, parts=tuple(parts))


def _negation(condition: Condition) -> Condition:
    return Condition("not", parts=(condition,))
