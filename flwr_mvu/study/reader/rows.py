"""From lines to rows. Each line is a row, so that no row changes how another is split.

Only with `multiline = true` does a quoted cell go on in the next line, as RFC 4180 has it.
"""

import csv
import itertools
from abc import abstractmethod
from array import array
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

from flwr_mvu.queries.text_cells import UNREADABLE, Cell
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.lines import MAX_LINE

_CELLS_IN_A_PIECE, _LINES_IN_A_BLOCK = 2**16, 2**9
_OPEN, _INVALID = "unexpected end of data", "invalid"
_OPEN_QUOTE = "A row opens a quote that does not close, and is read as one line. Close the quote."
_MAYBE_MULTILINE = (
    "A line opens a quote that it does not close. Set multiline = true if cells hold line breaks, "
    "or multiline = false if the quote is stray and each line is a row."
)
_ROWS_IN_A_CELL = (
    "A quoted cell holds lines that look like rows, and they count as no persons. Set multiline = "
    "false if the quotes are stray and each line is a row."
)
LOST_ROW = (
    "A row cannot be read, and is left out. It has over 16 MB, or a date or time that no calendar "
    "holds. Mend or remove it."
)
_SHORT = (
    "A row has fewer cells than there are headings, so its cells may be in the wrong columns. Set "
    'short-rows = "pad" if it lacks only its last cells, or "skip" to leave it out.'
)
_EMPTY_EXTRA = (
    "A row has more cells than there are headings, and unlike the others it ends in empty ones. "
    "Check that no cell of it holds a separator without quotes."
)
csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE))


class Vectorised(Sequence[str]):
    """A column of text that has faster ways to do what the reader does cell by cell."""

    @abstractmethod
    def all_match(self, pattern: str) -> bool: ...

    @abstractmethod
    def maybe_among(self, texts: Collection[str]) -> list[int]:
        """Return at least the places whose cells, stripped and in lower case, are among `texts`."""

    @abstractmethod
    def numbers(
        self, meaning: Callable[[str], float], marks: str, of_plain: Callable[[Any], Any] | None
    ) -> tuple[array, list[str]]:
        """Return each cell's `meaning`, and the cells that `of_plain` did not take in its place."""

    @staticmethod
    @abstractmethod
    def numbered(parts: Sequence[Sequence[str]]) -> tuple[array, Sequence[str]]:
        """Return each cell's place among the distinct ones, and those as they first occur."""


class Piece(NamedTuple):
    """Some rows of a table."""

    lines: Sequence[int]
    """Where each begins."""
    columns: list[Sequence[Cell]]
    """One that nobody wants may be empty."""


class Record(NamedTuple):
    line: int
    cells: list[str]
    texts: list[str]
    """Its lines."""
    has_open_quote: bool = False


def _in_blocks(lines: list[str]) -> list[list[str]]:
    return [
        lines[start : start + _LINES_IN_A_BLOCK]
        for start in range(0, len(lines), _LINES_IN_A_BLOCK)
    ]


class Splitter:
    """Splits blocks of text. `line` is the number of the last line that it has passed."""

    def __init__(self, texts: Iterator[str], separator: str, multiline: str, line: int = 0) -> None:
        self._texts, self._separator, self._multiline = texts, separator, multiline.lower()
        self.line, self._waiting, self._open_until = line, deque[list[str]](), 0

    def pieces(
        self, headings: list[str], short_rows: str, findings: Findings, faster: Any = None
    ) -> Iterator[Piece]:
        """Yield the rows that have a cell for each heading, or can be given one."""
        width, rows = len(headings), 0
        named = max((place for place, text in enumerate(headings) if text.strip()), default=0) + 1
        while self._waiting or (text := next(self._texts, "")):
            found = None
            if not self._waiting and not (found := faster and faster(text, self._separator, width)):
                self._put(text)
            if not found and (cells := self._regular(block := self._waiting.popleft(), width)):
                found = [cells[place::width] for place in range(width)]
            if found:
                first, self.line, rows = (
                    self.line + 1,
                    self.line + len(found[0]),
                    rows + len(found[0]),
                )
                yield Piece(range(first, self.line + 1), found)
                continue
            records = self.records(block)
            while some := list(itertools.islice(records, _CELLS_IN_A_PIECE // width + 1)):
                kept = [r for r in some if self._fits(r, width, named, short_rows, findings)]
                rows, columns = rows + len(kept), zip(*(each.cells for each in kept), strict=True)
                yield Piece([each.line for each in kept], [*columns] or [()] * width)
        findings.withdraw(_EMPTY_EXTRA, rows)

    def records(self, block: list[str]) -> Iterator[Record]:
        """Yield those that begin in this block. The last may take lines of the next."""
        lines, place = list(block), 0
        while place < len(block):
            text, end, is_open = lines[place], place + 1, False
            cells = self._split(text)
            if cells == _OPEN and (closes := self._closing_line(lines, place)):
                cells = self._parsed("\n".join(lines[place : (end := closes + 1)]))
            if isinstance(cells, str):
                cells, is_open = self._despite_stray_quotes(text, cells), cells == _OPEN
            first, self.line = self.line + 1, self.line + end - place
            yield Record(first, cells, lines[place:end], is_open)
            place = end
        self._waiting.extendleft(reversed(_in_blocks(lines[place:])))

    def _put(self, text: str) -> None:
        self._waiting.extend(_in_blocks(text[:-1].split("\n")))

    def _regular(self, block: list[str], width: int) -> list[str] | None:
        """Return all cells if each line is a whole row. It gives what `records` would, faster."""
        joined = self._separator.join(block)
        if '"' not in joined:
            counts = set(map(str.count, block, itertools.repeat(self._separator)))
            return joined.split(self._separator) if counts == {width - 1} else None
        try:
            rows = list(self._reader(block))
        except csv.Error:
            return None
        is_regular = len(rows) == len(block) and set(map(len, rows)) == {width}
        return list(itertools.chain.from_iterable(rows)) if is_regular else None

    def _reader(self, texts: list[str], strict: bool = True) -> Iterator[list[str]]:
        return csv.reader(texts, delimiter=self._separator, skipinitialspace=True, strict=strict)

    def _split(self, line: str) -> list[str] | str:
        return self._parsed(line) if '"' in line else line.split(self._separator)

    def _parsed(self, text: str) -> list[str] | str:
        try:
            return next(self._reader([text]))
        except csv.Error as error:
            return _OPEN if str(error) == _OPEN else _INVALID

    def _despite_stray_quotes(self, text: str, fault: str) -> list[str]:
        if fault == _OPEN:
            return [cell.strip('" ') for cell in text.split(self._separator)]
        return next(self._reader([text], strict=False))

    def _closing_line(self, lines: list[str], place: int) -> int | None:
        """Return the place of the line that ends a quoted cell's row, reading ahead if need be."""
        # A search from within one that has failed would fail at the same line.
        if self._multiline != "true" or self.line + 1 < self._open_until:
            return None
        end, size = place + 1, 0
        while size <= MAX_LINE and (end < len(lines) or self._read_ahead(lines)):
            state = self._parsed(f'"{lines[end]}') if '"' in lines[end] else _OPEN
            if not isinstance(state, str):
                return end
            if state == _INVALID:
                break
            end, size = end + 1, size + len(lines[end]) + 1
        self._open_until = self.line + 1 + end - place
        return None

    def _read_ahead(self, lines: list[str]) -> bool:
        if not self._waiting and (text := next(self._texts, "")):
            self._put(text)
        lines += (block := self._waiting.popleft() if self._waiting else [])
        return bool(block)

    def _report_quotes(self, row: Record, width: int, findings: Findings) -> None:
        if row.has_open_quote and self._multiline == "true":
            findings.add(_OPEN_QUOTE, row.line)
        elif row.has_open_quote:
            findings.ask("multiline", self._multiline, _MAYBE_MULTILINE, row.line)
        elif len(row.texts) > 1 and sum(self._is_a_row(text, width) for text in row.texts) > 1:
            findings.ask("multiline", self._multiline, _ROWS_IN_A_CELL, row.line)

    def _is_a_row(self, line: str, width: int) -> bool:
        """Tell whether a line would be a whole row if it stood alone."""
        cells = self._split(line)
        if isinstance(cells, str):
            cells = self._despite_stray_quotes(line, cells)
        return len(cells) >= width and not "".join(cells[width:]).strip()

    def _fits(self, row: Record, width: int, named: int, short: str, findings: Findings) -> bool:
        """Give a record the header's width, or tell that it is left out."""
        cells, separator = row.cells, self._separator
        self._report_quotes(row, width, findings)
        if len(cells) == width:
            return True
        if cells == [UNREADABLE]:
            findings.add(LOST_ROW, row.line)
            return False
        is_remark = cells[0].startswith("#") or (len(cells) == 1 and " " in cells[0].strip())
        if is_remark or not "".join(cells).strip():
            return False
        if "".join(cells[width:]).strip():
            findings.add(
                "A row has more cells than there are headings, and is left out. Put quotes around "
                f"cells that hold {separator!r}.",
                row.line,
            )
            return False
        if len(cells) > width:
            findings.add(_EMPTY_EXTRA, row.line)
        if len(cells) < named:
            findings.ask("short-rows", short, _SHORT, row.line)
        if len(cells) < named and short == "skip":
            return False
        cells[:] = (cells + [""] * width)[:width]
        return True
