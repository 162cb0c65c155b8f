"""A `where`, in the notation of R or of Python."""

from collections.abc import Callable, Mapping

from flwr_mvu.study.queries.design import COMPARISONS, Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.syntax import Tokens

_SIGNS = (*COMPARISONS, "!=", "=")


def parse_where(text: object, columns: Mapping[str, DeclaredColumn]) -> Condition:
    tokens = Tokens(text, columns)
    found = Condition() if tokens.next.kind == "end" else _any_of(tokens)
    tokens.expect("", "Join two comparisons with & or |.")
    return found


def _joined(
    operator: str, signs: str, part: Callable[[Tokens], Condition], tokens: Tokens
) -> Condition:
    parts = [part(tokens)]
    while tokens.take(operator, operator.upper(), signs[0], signs):
        parts.append(part(tokens))
    return Condition(operator, parts=tuple(parts)) if parts[1:] else parts[0]


def _any_of(tokens: Tokens) -> Condition:
    return _joined("or", "||", lambda _: _joined("and", "&&", _single, tokens), tokens)


def _negated(condition: Condition, is_negated: object) -> Condition:
    return Condition("not", parts=(condition,)) if is_negated else condition


def _single(tokens: Tokens) -> Condition:
    is_negated = False
    while tokens.take("!", "not"):
        is_negated = not is_negated
    if tokens.call("is.na"):
        found = Condition("missing", tokens.column().name)
    elif tokens.take("("):
        found = _any_of(tokens)
    else:
        return _negated(_comparison(tokens), is_negated)
    tokens.expect(")")
    return _negated(found, is_negated)


def _comparison(tokens: Tokens) -> Condition:
    column = tokens.column()

    def compared(sign: str) -> Condition:
        value = tokens.level(column) if column.values else tokens.number()
        return Condition(sign if sign in COMPARISONS else "==", column.name, value)

    if sign := tokens.take(*_SIGNS):
        return _negated(compared(sign), sign == "!=")
    is_negated = tokens.take("not")
    if not (tokens.take("%in%", "in") and (opening := tokens.call("c") or tokens.take("(", "["))):
        tokens.fail('Compare the column, as in age >= 50 or stage %in% c("I", "II").')
    parts = [compared("==")]
    while tokens.take(","):
        parts.append(compared("=="))
    tokens.expect("]" if opening == "[" else ")")
    return _negated(Condition("or", parts=tuple(parts)), is_negated)
