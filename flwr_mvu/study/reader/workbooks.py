"""The table in a workbook of Excel or ODS, read with python-calamine."""

import datetime
import zipfile
from collections.abc import Collection, Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from flwr_mvu.queries.text_cells import UNREADABLE, Cell, key, text_of
from flwr_mvu.study.reader.header import HEADER_WITHIN, TableHeader, find_header
from flwr_mvu.study.reader.limits import check_shape
from flwr_mvu.study.reader.lines import check_size, naming_damage
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.sheet_xml import HIDDEN, Area, marked_areas
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.stand_ins import MERGED, NOT_COMPUTED, for_error
from flwr_mvu.study.reader.typed_cells import (
    ROWS_IN_A_PIECE,
    Doubt,
    Opening,
    as_cell,
    as_length_of_time,
)

_HIDDEN_ROWS = (
    "Some rows are hidden or filtered out, and are read like the others. Delete them, or show "
    "them. The first is"
)
_HIDDEN_VALUE = (
    "A merged cell hides a value of its own, and that one is read. Unmerge the cells, and check "
    "their values. The first is"
)


def workbook_table(
    source: FileSettings, heading: str, wanted: Collection[str] | None, max_rows: int
) -> Iterator[Opening | Piece | Doubt]:
    """Yield what `typed_table` does, for a workbook."""
    book = _open_workbook(source.path)
    found = _sheets_with_a_header(book, source, heading, max_rows)
    if not found:
        raise ValueError(f"{source.path} has no visible sheet with a header.")
    fitting = [(sheet, header) for sheet, header in found if header.has(heading)] or found[:1]
    sheet, header = fitting[0]

    # The widest row sets a sheet's width, so the table is cut to its header's.
    filled = [index for index, text in enumerate(header.headings) if text] or [0]
    table_columns = slice(filled[0], filled[-1] + 1)
    headings = header.headings[table_columns]
    sheet_names = [sheet.name for sheet, _ in fitting]
    yield Opening(header._replace(headings=headings), sheet_names, labels={})

    # The library's sheet ends at the last stored value, and formulas may go on below that.
    areas = _areas(source.path, book, sheet)
    ends = [area.rows.stop for area in areas if area.mark == NOT_COMPUTED]
    row_count = max([sheet.end[0] + 1, *ends])
    check_shape(source.path, row_count, sheet.width, max_rows)
    blank_row: list[Cell] = [""] * sheet.width
    all_rows = chain(_sheet_rows(sheet), repeat(blank_row))
    rows = (row[table_columns] for row in islice(all_rows, header.line, row_count))

    first_column = sheet.start[1] + table_columns.start
    used_columns = {
        first_column + index: index
        for index, text in enumerate(headings)
        if wanted is None or key(text) in wanted
    }
    marker = _Marker(areas, used_columns)
    marked_rows = (marker.marked(cells, row) for row, cells in enumerate(rows, header.line))
    first_line = header.line + 1
    for batch in iter(lambda: list(islice(marked_rows, ROWS_IN_A_PIECE)), []):
        yield Piece(range(first_line, first_line + len(batch)), list(zip(*batch, strict=True)))
        first_line += len(batch)
    yield from (Doubt(kind, line) for kind, line in marker.first_lines.items())


class _Marker:
    """Puts the stand-ins of a sheet's `areas` into its rows, which it is given in order.

    A merged cell never takes the value that it shows, as that may be another person's. Nor does it
    lose a value of its own. `used_columns` has the place in the table of each column that is read.
    """

    def __init__(self, areas: list[Area], used_columns: dict[int, int]) -> None:
        self._areas_below = sorted(areas, key=lambda area: area.rows.start, reverse=True)
        self._areas_here: list[Area] = []
        self._used_columns = used_columns
        self.first_lines: dict[str, int] = {}
        """Where each finding that changes no value first occurs."""

    def marked(self, cells: list[Cell], row: int) -> list[Cell]:
        """Return the cells of a row, which is counted from 0."""
        while self._areas_below and self._areas_below[-1].rows.start <= row:
            self._areas_here.append(self._areas_below.pop())
        self._areas_here = [area for area in self._areas_here if row in area.rows]
        if not self._areas_here:
            return cells

        filled = len(cells) - cells.count("")
        marked = list(cells)
        for area in self._areas_here:
            if area.mark == HIDDEN and filled:
                self.first_lines.setdefault(_HIDDEN_ROWS, row + 1)
            is_blank_or_a_caption = filled == 0 or (filled == 1 and row == area.rows.start)
            if area.mark == MERGED and is_blank_or_a_caption:
                continue
            for index in self._places_in(area, row):
                if area.mark == MERGED and marked[index] != "":
                    self.first_lines.setdefault(_HIDDEN_VALUE, row + 1)
                else:
                    marked[index] = area.mark
        return marked

    def _places_in(self, area: Area, row: int) -> list[int]:
        """Return the places of a row's cells in an area. A merged area's first has its value."""
        has_the_value = area.mark == MERGED and row == area.rows.start
        columns = area.columns[1:] if has_the_value else area.columns
        used = self._used_columns
        fewer = columns if len(columns) < len(used) else used
        return [used[column] for column in fewer if column in used and column in columns]


def _areas(path: Path, book: Any, sheet: Any) -> list[Area]:
    areas = marked_areas(path, book.sheet_names, sheet.name)
    if not _is_ods(path):
        for (top, left), (bottom, right) in sheet.merged_cell_ranges:
            areas.append(Area(range(top, bottom + 1), range(left, right + 1), MERGED))
    return areas


def _is_ods(path: Path) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, "content.xml").exists()


def _open_workbook(path: Path) -> Any:
    from python_calamine import CalamineWorkbook, PasswordError

    _check_archive(path)
    with path.open("rb") as file:
        try:
            return CalamineWorkbook.from_filelike(file)
        except PasswordError:
            raise ValueError(f"{path} has a password. Save a copy without one.") from None


def _sheets_with_a_header(
    book: Any, source: FileSettings, heading: str, max_rows: int
) -> list[tuple[Any, TableHeader]]:
    found = []
    for name in _names_of_possible_sheets(book, source):
        sheet = book.get_sheet_by_name(name, load_merged_cells=not _is_ods(source.path))
        if sheet.end is None:
            continue
        last_row, last_column = sheet.end
        check_shape(source.path, last_row + 1, last_column + 1, max_rows)
        header = find_header(_first_rows(sheet, int(source["header"] or 0)), heading)
        if header is not None:
            found.append((sheet, header))
    return found


def _names_of_possible_sheets(book: Any, source: FileSettings) -> list[str]:
    """Return the sheet that the settings name, or else all that are visible."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not source["sheet"]:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if not any(sheet.name == source["sheet"] for sheet in sheets):
        raise ValueError(f"{source.path} has the sheets {book.sheet_names}. Set sheet to one.")
    return [source["sheet"]]


def _first_rows(sheet: Any, header_line: int) -> list[TableHeader]:
    """Return all that could be the header: the row in this line, or the first rows if it is 0."""
    first_rows = islice(_sheet_rows(sheet), header_line or HEADER_WITHIN)
    candidates = []
    for line, row in enumerate(first_rows, start=1):
        if header_line in (0, line):
            texts = [text_of(cell) for cell in row]
            candidates.append(TableHeader(line, last_line=line, separator="", headings=texts))
    return candidates


def _sheet_rows(sheet: Any) -> Iterator[list[Cell]]:
    """Yield each row. The library fails on an impossible time, and then goes on below it."""
    rows = sheet.iter_rows(preserve_errors=True)
    last_row, _ = sheet.end
    for _ in range(last_row + 1):
        try:
            row = next(rows)
        except StopIteration:
            return
        except (KeyboardInterrupt, MemoryError):
            raise
        except BaseException:  # A panic in Rust is no Exception.
            row = [UNREADABLE] * sheet.width
        yield list(map(_shown, row))


def _shown(value: Any) -> Cell:
    """Return a value as a cell. A spreadsheet shows and compares 15 digits, so 0.1 + 0.2 is 0.3."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return as_cell(value if value.is_integer() else float(f"{value:.15g}"))
    if isinstance(value, datetime.timedelta):
        return as_length_of_time(value.total_seconds())
    from python_calamine import CellError

    return for_error(value.value) if isinstance(value, CellError) else as_cell(value)


def _check_archive(path: Path) -> None:
    """Refuse a workbook that is damaged, or that unpacks to too much.

    The sizes that it states are binding: zipfile stops at them, and then finds a wrong checksum.
    """
    if not zipfile.is_zipfile(path):
        return
    with naming_damage(path), zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        damaged_member = archive.testzip()
        if damaged_member:
            raise zipfile.BadZipFile(f"in {damaged_member!r}")
