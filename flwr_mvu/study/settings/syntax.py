"""The tokens of a formula or a `where`, which `formulas` and `conditions` parse. Nothing is run."""

import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from flwr_mvu.queries.text_cells import key, matcher
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.source import NUMBER, nearest

MAX_LENGTH = 4000
_MAX_DEPTH = 20
_MAX_NUMBER = 1e100
_CHARACTERS_SHOWN = 24
_BARE_NAME = r"[^\W_][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>{NUMBER}(?![\w.]))
      | (?P<name>{_BARE_NAME}|`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<sign>%in%|[<>=!]=|&&?|\|\|?|\S)
    )""",
    re.VERBOSE,
)
_TYPOGRAPHY = {0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'", 0x2212: "-", 0x223C: "~"}
"""The quotes, minus and tilde that come with text pasted from a document."""


class Token(NamedTuple):
    """A "number", "name", "text" or "sign", or the "end", with the index of its first character."""

    kind: str
    text: str
    position: int


def as_name(column: str) -> str:
    """Return a column's name as a formula spells it: in backticks, if it has spaces or signs."""
    return column if re.fullmatch(_BARE_NAME, column) else f"`{column}`"


class Tokens:
    """The tokens of a text that are still to be read. Every error names its place in the text.

    `columns` are the declared ones, by their keys.
    """

    def __init__(self, text: object, columns: Mapping[str, DeclaredColumn]) -> None:
        if not (isinstance(text, str) and len(text) <= MAX_LENGTH):
            raise ValueError(f"it must be text in quotes, of at most {MAX_LENGTH:,} characters.")
        self.columns = columns
        self._text = text.translate(_TYPOGRAPHY)

        tokens = []
        depth = 0
        for match in _TOKEN.finditer(self._text):
            kind = match.lastgroup or ""
            token = Token(kind, match[kind], match.start(kind))
            tokens.append(token)
            depth += {"(": 1, ")": -1}.get(token.text, 0)
            if depth > _MAX_DEPTH:
                self.fail(f"Nest at most {_MAX_DEPTH} brackets.", token)
        self._stack = [Token("end", "", len(text)), *reversed(tokens)]

    @property
    def next(self) -> Token:
        return self._stack[-1]

    @property
    def _is_at_a_call(self) -> bool:
        return len(self._stack) > 1 and self._stack[-2].text == "("

    def text_from(self, token: Token) -> str:
        """Return what has been read from this token on, as one line."""
        return " ".join(self._text[token.position : self.next.position].split())

    def take(self, *texts: str) -> str:
        """Read the next token and return its text, if it is one of these. Otherwise return ""."""
        return self._stack.pop().text if self.next.text in texts else ""

    def take_call(self, *functions: str) -> str:
        """Read one of these functions' names with its opening bracket, and return it, or ""."""
        if not (self._is_at_a_call and self.next.text in functions):
            return ""
        function = self._stack.pop().text
        self.take("(")
        return function

    def expect(self, text: str, cure: str = "") -> None:
        """Read this token, or fail."""
        if not self.take(text):
            self.fail(cure or f"Put {text} here.")

    def expect_end(self, cure: str) -> None:
        """Fail unless all of the text has been read."""
        if self.next.kind != "end":
            self.fail(cure)

    def number(self) -> float:
        """Read a number, which may have a sign, and may stand in quotes."""
        sign = -1 if self.take("-", "+") == "-" else 1
        text = self.next.text[1:-1] if self.next.kind == "text" else self.next.text
        digits = text.replace("_", "")
        if not re.fullmatch(f"-?(?:{NUMBER})", text) or abs(float(digits)) > _MAX_NUMBER:
            self.fail("Put a number here.")
        self._stack.pop()
        return sign * float(digits)

    def column(self) -> DeclaredColumn:
        """Read the name of a declared column."""
        token = self.next
        if token.kind != "name":
            self.fail("Put a column's name here. One with spaces or signs goes in `backticks`.")
        if self._is_at_a_call:
            self.fail(f"The function {token.text} has no place here. docs/study.md lists all.")
        name = key(token.text.strip("`"))
        if name not in self.columns:
            closest = as_name(self.columns[nearest(name, self.columns, 0)].name)
            self.fail(f"This is no declared column. Declare it, or did you mean {closest}?")
        self._stack.pop()
        return self.columns[name]

    def level(self, levels: tuple[str, ...]) -> int:
        """Read one of these categories, with or without quotes, and return its index."""
        start = self.next
        sign = self.take("-")
        text = self.next.text[1:-1] if self.next.kind == "text" else self.next.text
        index = matcher(levels, "")(sign + text)
        if index is None:
            self.fail(f"Put one of {', '.join(map(repr, levels)):.300} here.", start)
        self._stack.pop()
        return index

    def fail(self, cure: str, token: Token | None = None) -> NoReturn:
        """Raise a ValueError that points at this token, or else at the next."""
        position = (token or self.next).position
        shown = self._text[position : position + _CHARACTERS_SHOWN]
        place = f"at character {position + 1}, {shown!r}" if shown else "at its end"
        raise ValueError(f"{place}: {cure}")
