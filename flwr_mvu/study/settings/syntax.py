"""The words of a formula or a `where`. They are parsed, and never run."""

import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from flwr_mvu.queries.text_cells import key, matcher
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.source import NUMBER, nearest

MAX_LENGTH, _MAX_DEPTH = 4000, 20
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>{NUMBER}(?![\w.]))|(?P<name>[^\W_][\w.]*|`[^`]+`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>%in%|[<>=!]=|&&?|\|\|?|\S))"""
)
_TYPOGRAPHY = {0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'", 0x2212: "-", 0x223C: "~"}


class Token(NamedTuple):
    kind: str
    text: str
    place: int


class Tokens:
    """Every error names its place."""

    def __init__(self, text: object, columns: Mapping[str, DeclaredColumn]) -> None:
        if not (isinstance(text, str) and len(text) <= MAX_LENGTH):
            raise ValueError(f"it must be text in quotes, of at most {MAX_LENGTH:,} characters.")
        self._text, self.columns = text.translate(_TYPOGRAPHY), columns
        found = [(each, each.lastgroup or "") for each in _TOKEN.finditer(self._text)]
        self._left = [Token("end", "", len(text))]
        self._left += [Token(kind, m[kind], m.start(kind)) for m, kind in reversed(found)]
        depth = 0
        for token in reversed(self._left):
            if (depth := depth + (token.text == "(") - (token.text == ")")) > _MAX_DEPTH:
                self.fail(f"Nest at most {_MAX_DEPTH} brackets.", token)

    @property
    def next(self) -> Token:
        return self._left[-1]

    def take(self, *texts: str) -> str:
        """Pass the next token and return it, if it is one of these."""
        return self._left.pop().text if self.next.text in texts else ""

    def call(self, *names: str) -> str:
        """Pass a function's name and its bracket, if they come next."""
        is_call = len(self._left) > 1 and self._left[-2].text == "("
        name = self.take(*names) if is_call else ""
        return name and self.take("(") and name

    def expect(self, text: str, cure: str = "") -> None:
        if self.next.text != text:
            self.fail(cure or (f"Put {text} here." if text else "Remove this, or join it with +."))
        self.take(text or "\0")

    def number(self) -> float:
        sign = -1 if self.take("-", "+") == "-" else 1
        if self.next.kind != "number" or float(text := self.next.text.replace("_", "")) > 1e100:
            self.fail("Put a number here.")
        self._left.pop()
        return sign * float(text)

    def column(self) -> DeclaredColumn:
        token = self.next
        if token.kind != "name":
            self.fail("Put a column's name here. One with spaces or signs goes in `backticks`.")
        if len(self._left) > 1 and self._left[-2].text == "(":
            self.fail(f"The function {token.text} has no place here. docs/study.md lists all.")
        if (name := key(token.text.strip("`"))) not in self.columns:
            close = self.columns[nearest(name, self.columns, 0)].name
            close = close if re.fullmatch(r"[^\W_][\w.]*", close) else f"`{close}`"
            self.fail(f"This is no declared column. Declare it, or did you mean {close}?")
        self._left.pop()
        return self.columns[name]

    def level(self, column: DeclaredColumn) -> int:
        token, sign = self.next, self.take("-")
        text = sign + (self.next.text[1:-1] if self.next.kind == "text" else self.next.text)
        if (place := matcher(column.values, "")(text)) is None:
            self.fail(f"Put one of {', '.join(map(repr, column.values)):.300} here.", token)
        self._left.pop()
        return place

    def fail(self, cure: str, token: Token | None = None) -> NoReturn:
        place = (token or self.next).place
        shown = self._text[place : place + 24]
        where = f"at character {place + 1}, {shown!r}" if shown else "at its end"
        raise ValueError(f"{where}: {cure}")
