"""A site's file as a study's columns: for each row, its person and its values.

This is the reader's last step, and the one that a node calls.
"""

import math
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell, Cell, key, number, text_of
from flwr_mvu.study.reader.columns import Converter, DeclaredColumn, converter_for
from flwr_mvu.study.reader.combining import combined
from flwr_mvu.study.reader.dates import LENGTH_OF_TIME, day, length_of_time, time_between
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.formats import format_of
from flwr_mvu.study.reader.header import TableHeader
from flwr_mvu.study.reader.ids import are_usual, is_usual, loosely, read_ids
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.source import FileSettings, nearest
from flwr_mvu.study.reader.table import RawTable, open_table

SITE = "site"
"""The column that a site fills from its settings."""
_RANK = ""
"""Among the values, the name of each row's rank in `order`. No column can have it."""
_ALIKE_HEADINGS = 0.6

_ColumnReader = Callable[[Piece], array]


class Mismatch(ValueError):
    """The header or the settings do not fit the study.

    `public` says so without any text of the file, and may go to the server. `more` may not.
    """

    def __init__(self, public: str, more: str = "") -> None:
        super().__init__(f"{public[0].upper()}{public[1:]} {more}".strip())
        self.public = public


@dataclass(frozen=True)
class Rows:
    """What was read of a file. `lines`, `persons` and each of `values` have one entry a row."""

    lines: array
    persons: array
    """The index of the row's person in `ids`."""
    ids: Sequence[str]
    values: dict[str, array]
    """A number, or an index among the categories. NaN is a missing cell."""
    findings: Findings
    in_the_file: int
    """The number of rows before each person's were combined."""
    headings: list[str]

    def first_lines(self) -> array:
        """Return the line of each person's first row."""
        first_line = dict(zip(reversed(self.persons), reversed(self.lines), strict=True))
        return array("q", [first_line[person] for person in range(len(self.ids))])


def read_rows(
    source: FileSettings,
    columns: Sequence[DeclaredColumn],
    person: str,
    *,
    known_heading: str | None = None,
    show_progress: bool = False,
) -> Rows:
    """Return the persons and values of a file.

    Parameters
    ----------
    source
        The file and the site's settings.
    columns
        The columns to read.
    person
        The heading of the ids. If it is empty, each row is a person, whose id is its line.
    known_heading
        The heading by which the header is found, in place of the site's own setting `person`. It
        must not come from a server.
    show_progress
        Whether to draw a bar while a large file is read.

    Raises
    ------
    ValueError
        If the file does not fit the columns, cannot be read, or has no usable row. Rows can cause
        that, so a real node calls this only for a question that it has charged.
    """
    findings = Findings()
    table = open_table(
        source,
        source["person"] if known_heading is None else known_heading,
        findings,
        wanted=_wanted_keys(source, columns, person),
        show_progress=show_progress,
    )
    readers = _column_readers(source, table, columns, person, findings)
    keys = table.keys
    id_column = keys.index(key(person)) if person else None

    lines = array("q")
    ids: list[str] = []
    values = {name: array("d") for name in readers}
    has_an_id = False
    for piece in table.pieces:
        piece, piece_ids = _rows_with_an_id(piece, id_column, keys, findings)
        has_an_id = has_an_id or bool(piece_ids)
        piece_values = {name: read(piece) for name, read in readers.items()}
        is_kept = _rows_that_are_no_remarks(piece_ids, piece_values)
        lines.fromlist(list(_kept(piece.lines, is_kept)))
        ids += _kept(piece_ids, is_kept)
        for name, column in piece_values.items():
            values[name].extend(_kept(column, is_kept))
    if not has_an_id:
        raise ValueError("\n".join([f"{source.path} has no usable row.", *findings.texts()]))

    if source["ids"] == "loose":
        ids = [loosely(identity) for identity in ids]
    persons, distinct_ids = _numbered(ids)
    rows = Rows(lines, persons, distinct_ids, values, findings, len(lines), table.header.headings)
    if any(column.combine for column in columns):
        return _one_row_for_each_person(rows, columns)
    return rows


def check_header(source: FileSettings, columns: Sequence[DeclaredColumn]) -> None:
    """Raise what `read_rows` would for the settings and the header. No row has a say.

    The reading must be written down. A workbook's library loads all rows to get at the header,
    and may fail on them, so for a workbook the written headings stand in.
    """
    if source["sheet-headings"] and source["format"] == format_of(source.path) == "excel":
        headings = source["sheet-headings"].split("\t")
        header = TableHeader(line=0, last_line=0, separator="", headings=headings)
        table = RawTable("excel", header, marks="", pieces=iter([]), labels={})
    else:
        table = open_table(source, source["person"], Findings())
    _column_readers(source, table, columns, source["person"], Findings())


def heading_of(name: str, source: FileSettings) -> str:
    """Return the heading under which the site's file has the study's column `name`."""
    return source["headings", name] or name


def _wanted_keys(
    source: FileSettings, columns: Sequence[DeclaredColumn], person: str
) -> set[str] | None:
    """Return the keys of the headings that will be read, or None if a duration may name any."""
    if any(source["durations", column.name] for column in columns):
        return None
    headings = [heading_of(column.name, source) for column in columns]
    return {key(heading) for heading in [person, source["order"], *headings]}


def _rows_with_an_id(
    piece: Piece, id_column: int | None, keys: list[str], findings: Findings
) -> tuple[Piece, Sequence[str]]:
    """Return the rows of a piece that are some person's, and their ids."""
    if id_column is None:
        return piece, [str(line) for line in piece.lines]
    cells: Any = piece.columns[id_column]
    if are_usual(cells):
        return piece, cells
    ids = read_ids(cells, piece.lines, keys, findings)
    lines = list(compress(piece.lines, ids))
    columns: list[Sequence[Cell]] = [list(compress(column, ids)) for column in piece.columns]
    return Piece(lines, columns), [identity for identity in ids if identity]


def _rows_that_are_no_remarks(ids: Sequence[str], values: dict[str, array]) -> list[bool] | None:
    """Return for each row whether it is kept, or None if all are.

    A row with neither a value nor a usual id is a remark, such as a footer.
    """
    columns = [column for name, column in values.items() if key(name) not in (_RANK, SITE)]
    if not columns or are_usual(ids):
        return None
    rows = zip(ids, *columns, strict=True)
    return [is_usual(identity) or not all(map(math.isnan, row)) for identity, *row in rows]


def _kept(entries: Sequence[Any], is_kept: list[bool] | None) -> Sequence[Any]:
    return entries if is_kept is None else list(compress(entries, is_kept))


def _numbered(ids: list[str]) -> tuple[array, list[str]]:
    """Return each id's index among the distinct ones, and those in the order of the file."""
    indices: dict[str, int] = {}
    persons = [indices.setdefault(identity, len(indices)) for identity in ids]
    return array("q", persons), list(indices)


def _one_row_for_each_person(rows: Rows, columns: Sequence[DeclaredColumn]) -> Rows:
    order = list(range(len(rows.lines)))
    ranks = rows.values.get(_RANK)
    if ranks:
        order.sort(key=lambda row: math.inf if math.isnan(ranks[row]) else ranks[row])
    persons = [rows.persons[row] for row in order]
    values = {}
    for column in columns:
        unordered = rows.values[column.name]
        ordered = [unordered[row] for row in order]
        values[column.name] = combined(column, ordered, persons, len(rows.ids))
    everybody = array("q", range(len(rows.ids)))
    return replace(rows, lines=rows.first_lines(), persons=everybody, values=values)


def _column_readers(
    source: FileSettings,
    table: RawTable,
    columns: Sequence[DeclaredColumn],
    person: str,
    findings: Findings,
) -> dict[str, _ColumnReader]:
    """Return what reads each column's values from a piece, or raise a `Mismatch`."""
    _check_columns_with_settings(source, table)
    _check_each_heading_occurs_once(source, table, columns, person)
    readers = {column.name: _column_reader(column, source, table, findings) for column in columns}
    if source["order"] and any(column.combine for column in columns):
        rank = partial(_rank, marks=table.marks, date_order=source.decided("dates"))
        ranks = Converter(source["order"], rank)
        readers[_RANK] = _converting(source["order"], ranks, table.keys, findings)
    return readers


def _rank(cell: Cell, marks: str, date_order: str) -> float:
    """Return the number, the date or the time by which a row is put in order."""
    try:
        return number(cell, marks)
    except AmbiguousCell:
        raise
    except BadCell:
        is_a_time = LENGTH_OF_TIME.fullmatch(text_of(cell))
        return length_of_time(cell, "days") if is_a_time else day(cell, date_order)


def _check_columns_with_settings(source: FileSettings, table: RawTable) -> None:
    keys = table.keys
    for name in source.columns():
        heading = heading_of(name, source)
        if source["durations", name] or key(heading) in keys:
            continue
        meant = nearest(heading, keys, cutoff=_ALIKE_HEADINGS)
        headings = table.header.headings
        hint = f"Did you mean {meant!r}?" if meant else f"Its headings are {headings!r:.1000}."
        raise Mismatch(f"this node's settings for {name!r} fit no column of its file.", hint)


def _check_each_heading_occurs_once(
    source: FileSettings, table: RawTable, columns: Sequence[DeclaredColumn], person: str
) -> None:
    keys = table.keys
    headings = [
        heading_of(column.name, source)
        for column in columns
        if not source["durations", column.name] and not _is_the_site(column, source, keys)
    ]
    faults = []
    for heading in dict.fromkeys([person, *headings, source["order"]]):
        count = keys.count(key(heading))
        if heading and count == 0:
            faults.append(f"no column {heading!r}")
        elif heading and count > 1:
            faults.append(f"several columns {heading!r}")
    if faults:
        raise Mismatch(
            f"this node's file has {', '.join(faults)}.",
            f"The headings of {source.path.name} are {table.header.headings!r:.1000}. Map one with "
            'headings.COLUMN = "HEADING". If they look wrong, set header, separator or encoding.',
        )


def _is_the_site(column: DeclaredColumn, source: FileSettings, keys: list[str]) -> bool:
    """Return whether a column is filled from the setting `site`, and not from the file.

    A file may have a column of that name with another meaning, such as a tumour's site.
    """
    if key(column.name) != SITE or not source[SITE] or source["headings", SITE]:
        return False
    return SITE not in keys or key(source[SITE]) in map(key, column.values)


def _column_reader(
    column: DeclaredColumn, source: FileSettings, table: RawTable, findings: Findings
) -> _ColumnReader:
    keys = table.keys
    duration = source["durations", column.name]
    if duration and column.values:
        raise Mismatch(f"this node has {column.name!r} as a duration, and not as categories.")
    if duration:
        return _duration_reader(duration, source.decided("dates"), keys, findings)

    if not _is_the_site(column, source, keys):
        heading = heading_of(column.name, source)
        converter = converter_for(column, source, table.marks, table.labels.get(key(heading)))
        return _converting(heading, converter, keys, findings)
    site = converter_for(column, source, table.marks)[source[SITE]]
    if math.isnan(site):
        raise Mismatch(
            f"this node's site is {source[SITE]!r}, which the study does not list.",
            f"Set site to one of {', '.join(column.values):.500}.",
        )
    return _constant(site)


def _converting(
    heading: str, converter: Converter, keys: list[str], findings: Findings
) -> _ColumnReader:
    if keys.count(key(heading)) > 1:
        raise Mismatch(f"this node's file has several columns {heading!r}.", "Rename all but one.")
    index = keys.index(key(heading))
    return lambda piece: converter.convert(piece.columns[index], piece.lines, findings)


def _constant(value: float) -> _ColumnReader:
    return lambda piece: array("d", [value]) * len(piece.lines)


def _duration_reader(
    setting: str, date_order: str, keys: list[str], findings: Findings
) -> _ColumnReader:
    """Return the reader of a duration such as "days from A to B or C", or "hours in A".

    A heading may hold the word "to", so each place of that word is tried as the middle.
    """
    unit, preposition, headings = setting.split(" ", 2)
    if preposition == "in":
        if key(headings) not in keys:
            raise Mismatch(f"this node's duration {setting!r} names no column of its file.")
        lengths = Converter(headings, partial(length_of_time, unit=unit))
        return _converting(headings, lengths, keys, findings)
    parts = headings.split(" to ")
    for middle in range(1, len(parts)):
        with suppress(BadCell):
            read_start = _date_reader(" to ".join(parts[:middle]), date_order, keys, findings)
            read_end = _date_reader(" to ".join(parts[middle:]), date_order, keys, findings)
            return partial(_durations, read_start, read_end, unit)
    raise Mismatch(f"this node's duration {setting!r} names no columns of its file, and no dates.")


def _durations(
    read_start: _ColumnReader, read_end: _ColumnReader, unit: str, piece: Piece
) -> array:
    spans = zip(read_start(piece), read_end(piece), strict=True)
    return array("d", [time_between(start, end, unit) for start, end in spans])


def _date_reader(text: str, date_order: str, keys: list[str], findings: Findings) -> _ColumnReader:
    """Return the reader of "B or C": the first of these headings or dates that a row has.

    Raises BadCell if one of them is neither a heading nor a date.
    """
    alternatives = [text] if key(text) in keys else text.split(" or ")
    readers = []
    for alternative in alternatives:
        if key(alternative) in keys:
            days = Converter(alternative, partial(day, order=date_order))
            readers.append(_converting(alternative, days, keys, findings))
        else:
            readers.append(_constant(day(alternative, date_order)))

    def read_dates(piece: Piece) -> array:
        columns = [read(piece) for read in readers]
        return array("d", map(_first_present, zip(*columns, strict=True)))

    return read_dates


def _first_present(values: Sequence[float]) -> float:
    return next((value for value in values if not math.isnan(value)), math.nan)
