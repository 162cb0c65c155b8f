"""Which of the first rows of a text file or a sheet is its header."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from flwr_mvu.queries.text_cells import key

HEADER_WITHIN = 200
"""How many lines are searched, where the settings do not name one."""
_WIDER_THAN_A_TITLE = 3


class TableHeader(NamedTuple):
    """A table's headings, or a row that might be them.

    The lines are 0 in a format that has a schema. Only a text file has a separator.
    """

    line: int
    last_line: int
    separator: str
    headings: list[str]

    @property
    def filled(self) -> int:
        """The number of headings that are not blank."""
        return sum(bool(heading.strip()) for heading in self.headings)

    @property
    def keys(self) -> list[str]:
        """The headings in the form by which they are compared."""
        return [key(heading) for heading in self.headings]

    def has(self, heading: str) -> bool:
        """Return whether a column has this heading."""
        return key(heading) in map(key, self.headings)


def find_header(rows: Sequence[TableHeader], heading: str) -> TableHeader | None:
    """Return the first row with this heading that is no title, or else the likeliest row.

    `rows` has each of the first rows under each possible separator. The likeliest is the widest
    that holds no number, and serves to show the owner what the file has.
    """
    rows = sorted(rows, key=lambda row: (row.line, -row.filled))
    header = _first_with(heading, rows) if heading else None
    if header is not None:
        return header
    without_numbers = [row for row in rows if not any(map(_starts_as_a_number, row.headings))]
    return max(without_numbers or rows, key=lambda row: row.filled, default=None)


def _first_with(heading: str, rows: Sequence[TableHeader]) -> TableHeader | None:
    """Return the first row with the heading, unless it is a title above a wider one that has it.

    A row with three filled cells is no title, so nothing below it plays a part.
    """
    best = None
    for _, group in groupby(rows, key=lambda row: row.line):
        readings = list(group)
        if best is not None and _is_no_title(best, readings):
            break
        for row in readings:
            is_wider = row.filled > (best.filled if best else 0)
            if is_wider and row.has(heading):
                best = row
                break
    return best


def _is_no_title(header: TableHeader, later_line: list[TableHeader]) -> bool:
    if header.filled >= _WIDER_THAN_A_TITLE:
        return True
    return any(_is_a_row_of(header, row) for row in later_line)


def _is_a_row_of(header: TableHeader, row: TableHeader) -> bool:
    """Return whether a row looks like a person's under this header."""
    if row.separator != header.separator or row.line <= header.last_line:
        return False
    is_as_wide = len(row.headings) == len(header.headings) == header.filled > 1
    return is_as_wide or any(map(_starts_as_a_number, row.headings[:2]))


def _starts_as_a_number(text: str) -> bool:
    return text.strip(' "+-')[:1].isdigit()
