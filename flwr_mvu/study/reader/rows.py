"""Splitting the lines of a CSV file into rows of cells.

Each line is a row, so that no row changes how another is split. Only with `multiline = true` does
a quoted cell go on in the next line, as RFC 4180 has it.
"""

import csv
from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import chain, islice, repeat
from typing import NamedTuple

from flwr_mvu.queries.text_cells import UNREADABLE, Cell
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.lines import MAX_LINE

LOST_ROW = (
    "A row cannot be read, and is left out. It has over 16 MB, or a date or time that no calendar "
    "holds. Mend or remove it."
)
_OPEN_QUOTE = "A row opens a quote that does not close, and is read as one line. Close the quote."
_MAYBE_MULTILINE = (
    "A line opens a quote that it does not close. Set multiline = true if cells hold line breaks, "
    "or multiline = false if the quote is stray and each line is a row."
)
_ROWS_IN_A_CELL = (
    "A quoted cell holds lines that look like rows, and they count as no persons. Set multiline = "
    "false if the quotes are stray and each line is a row."
)
_SHORT_ROW = (
    "A row has fewer cells than there are headings, so its cells may be in the wrong columns. Set "
    'short-rows = "pad" if it lacks only its last cells, or "skip" to leave it out.'
)
_EMPTY_EXTRA_CELLS = (
    "A row has more cells than there are headings, and unlike the others it ends in empty ones. "
    "Check that no cell of it holds a separator without quotes."
)
_CELLS_IN_A_PIECE = 2**16
_LINES_IN_A_BATCH = 2**9
_CSV_ERROR_OF_AN_OPEN_QUOTE = "unexpected end of data"

csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE))


class Piece(NamedTuple):
    """Some rows of a table, column by column."""

    lines: Sequence[int]
    """The line at which each row begins."""
    columns: list[Sequence[Cell]]
    """A column that nobody wants may be empty."""


class CsvRecord(NamedTuple):
    """A row as the file has it, with any number of cells."""

    line: int
    """The line at which it begins."""
    cells: list[str]
    texts: list[str]
    """The text of each of its lines."""
    has_open_quote: bool


class _QuoteFault(Enum):
    """Why a text is no record of RFC 4180."""

    OPEN = auto()
    MISPLACED = auto()


class Splitter:
    """Splits blocks of text into records, and those into the columns of a table.

    Parameters
    ----------
    blocks
        Whole lines, as `text_blocks` yields them.
    separator
        The character between two cells.
    multiline
        The setting of that name: "true", "false", or empty while it is not chosen.
    line
        The number of the line above the first block. As an attribute, the last line that was split.
    """

    def __init__(self, blocks: Iterator[str], separator: str, multiline: str, line: int) -> None:
        self.line = line
        self._blocks = blocks
        self._separator = separator
        self._multiline = multiline.lower()
        self._waiting_batches = deque[list[str]]()
        self._no_closing_quote_before = 0

    def pieces(self, headings: list[str], short_rows: str, findings: Findings) -> Iterator[Piece]:
        """Yield the rows that have a cell for each heading, or can be given one."""
        width = len(headings)
        named = [index for index, heading in enumerate(headings) if heading.strip()]
        needed_cells = max(named, default=0) + 1
        row_count = 0
        for batch in iter(self._next_batch, []):
            cells = self._cells_if_regular(batch, width)
            if cells is not None:
                lines = range(self.line + 1, self.line + 1 + len(batch))
                self.line += len(batch)
                row_count += len(batch)
                yield Piece(lines, [cells[index::width] for index in range(width)])
                continue
            for records in _in_groups(self.records(batch), _CELLS_IN_A_PIECE // width + 1):
                kept = []
                for record in records:
                    self._report_quotes(record, width, findings)
                    if self._is_kept(record, width, needed_cells, short_rows, findings):
                        kept.append(record)
                row_count += len(kept)
                yield _as_piece(kept, width)
        # If all rows end in empty cells, that is the export's habit and no fault.
        findings.withdraw(_EMPTY_EXTRA_CELLS, row_count)

    def records(self, batch: list[str]) -> Iterator[CsvRecord]:
        """Yield the records that begin in a batch of lines. The last may take lines of the next."""
        lines = list(batch)
        start = 0
        while start < len(batch):
            end = start + 1
            cells = self._split(lines[start])
            if cells is _QuoteFault.OPEN:
                closing_line = self._closing_line(lines, start)
                if closing_line is not None:
                    end = closing_line + 1
                    cells = self._parse("\n".join(lines[start:end]))
            has_open_quote = cells is _QuoteFault.OPEN
            if isinstance(cells, _QuoteFault):
                cells = self._split_despite(cells, lines[start])
            first_line = self.line + 1
            self.line += end - start
            yield CsvRecord(first_line, cells, lines[start:end], has_open_quote)
            start = end
        read_ahead = _in_batches(lines[start:])
        self._waiting_batches.extendleft(reversed(read_ahead))

    def _next_batch(self) -> list[str]:
        """Return the next lines, or none at the end of the file."""
        if not self._waiting_batches:
            block = next(self._blocks, "")
            if not block:
                return []
            self._waiting_batches.extend(_in_batches(block.removesuffix("\n").split("\n")))
        return self._waiting_batches.popleft()

    def _cells_if_regular(self, batch: list[str], width: int) -> list[str] | None:
        """Return all cells in one list, if each line is a whole row.

        Other rows decide whether a row is split here, so this must give just what `records` would.
        """
        joined = self._separator.join(batch)
        if '"' not in joined:
            separator_counts = set(map(str.count, batch, repeat(self._separator)))
            return joined.split(self._separator) if separator_counts == {width - 1} else None
        try:
            rows = list(self._csv_reader(batch))
        except csv.Error:
            return None
        is_regular = len(rows) == len(batch) and set(map(len, rows)) == {width}
        return list(chain.from_iterable(rows)) if is_regular else None

    def _csv_reader(self, texts: list[str], *, strict: bool = True) -> Iterator[list[str]]:
        return csv.reader(texts, delimiter=self._separator, skipinitialspace=True, strict=strict)

    def _split(self, line: str) -> list[str] | _QuoteFault:
        return self._parse(line) if '"' in line else line.split(self._separator)

    def _parse(self, text: str) -> list[str] | _QuoteFault:
        try:
            return next(self._csv_reader([text]))
        except csv.Error as error:
            is_open = str(error) == _CSV_ERROR_OF_AN_OPEN_QUOTE
            return _QuoteFault.OPEN if is_open else _QuoteFault.MISPLACED

    def _split_despite(self, fault: _QuoteFault, line: str) -> list[str]:
        if fault is _QuoteFault.OPEN:
            return [cell.strip('" ') for cell in line.split(self._separator)]
        return next(self._csv_reader([line], strict=False))

    def _closing_line(self, lines: list[str], start: int) -> int | None:
        """Return the index of the line that ends the record at `start`, whose quote is open.

        Lines that this reads ahead are appended to `lines`.
        """
        # A search from within one that has failed would fail at the same line.
        if self._multiline != "true" or self.line + 1 < self._no_closing_quote_before:
            return None
        end = start + 1
        characters = 0
        while characters <= MAX_LINE:
            if end == len(lines):
                lines += self._next_batch()
            if end == len(lines):
                break
            if '"' in lines[end]:
                rest_of_the_record = self._parse(f'"{lines[end]}')
                if rest_of_the_record is _QuoteFault.MISPLACED:
                    break
                if rest_of_the_record is not _QuoteFault.OPEN:
                    return end
            characters += len(lines[end]) + 1
            end += 1
        self._no_closing_quote_before = self.line + 1 + end - start
        return None

    def _report_quotes(self, record: CsvRecord, width: int, findings: Findings) -> None:
        if record.has_open_quote and self._multiline == "true":
            findings.add(_OPEN_QUOTE, record.line)
        elif record.has_open_quote:
            findings.ask("multiline", self._multiline, _MAYBE_MULTILINE, record.line)
        elif len(record.texts) > 1:
            whole_rows = sum(self._is_a_row(text, width) for text in record.texts)
            if whole_rows > 1:
                findings.ask("multiline", self._multiline, _ROWS_IN_A_CELL, record.line)

    def _is_a_row(self, line: str, width: int) -> bool:
        """Return whether a line would be a whole row if it stood alone."""
        cells = self._split(line)
        if isinstance(cells, _QuoteFault):
            cells = self._split_despite(cells, line)
        return len(cells) >= width and _are_blank(cells[width:])

    def _is_kept(
        self, record: CsvRecord, width: int, needed_cells: int, short_rows: str, findings: Findings
    ) -> bool:
        """Return whether a record is a row of the table, and report any doubt about that."""
        cells = record.cells
        if len(cells) == width:
            return True
        if cells == [UNREADABLE]:
            findings.add(LOST_ROW, record.line)
            return False
        if _is_remark(cells) or _are_blank(cells):
            return False
        if not _are_blank(cells[width:]):
            findings.add(
                "A row has more cells than there are headings, and is left out. Put quotes around "
                f"cells that hold {self._separator!r}.",
                record.line,
            )
            return False
        if len(cells) > width:
            findings.add(_EMPTY_EXTRA_CELLS, record.line)
        if len(cells) < needed_cells:
            findings.ask("short-rows", short_rows, _SHORT_ROW, record.line)
            return short_rows != "skip"
        return True


def _are_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _is_remark(cells: list[str]) -> bool:
    is_a_sentence = len(cells) == 1 and " " in cells[0].strip()
    return is_a_sentence or cells[0].startswith("#")


def _as_piece(records: list[CsvRecord], width: int) -> Piece:
    """Return records as columns, each record cut or padded to `width` cells."""
    if not records:
        return Piece([], [()] * width)
    padding = [""] * width
    rows = [(record.cells + padding)[:width] for record in records]
    return Piece([record.line for record in records], list(zip(*rows, strict=True)))


def _in_batches(lines: list[str]) -> list[list[str]]:
    starts = range(0, len(lines), _LINES_IN_A_BATCH)
    return [lines[start : start + _LINES_IN_A_BATCH] for start in starts]


def _in_groups(records: Iterator[CsvRecord], size: int) -> Iterator[list[CsvRecord]]:
    return iter(lambda: list(islice(records, size)), [])
