"""A site's file as a study's columns: for each row, its person and its values."""

import math
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell, Cell, key, number
from flwr_mvu.study.reader.columns import Converter, DeclaredColumn, converter_for
from flwr_mvu.study.reader.combining import combined
from flwr_mvu.study.reader.dates import DAYS_IN, day
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.formats import format_of
from flwr_mvu.study.reader.header import TableHeader
from flwr_mvu.study.reader.ids import are_usual, is_usual, loosely, numbered, read_ids
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.source import FileSettings, nearest
from flwr_mvu.study.reader.table import RawTable, open_table

SITE = "site"
_Values = Callable[[Piece], array]


class Mismatch(ValueError):
    """The header or the settings do not fit the study. `public` says so without the file's text."""

    def __init__(self, public: str, more: str = "") -> None:
        super().__init__(f"{public[0].upper()}{public[1:]} {more}".strip())
        self.public = public


@dataclass(frozen=True)
class Rows:
    lines: array
    persons: array
    """For each row, its person's place among the `ids`."""
    ids: Sequence[str]
    values: dict[str, array]
    """A number, or a place among the categories. NaN is a missing cell."""
    findings: Findings
    in_the_file: int
    """The rows before each person's were combined."""
    headings: list[str]

    def first_lines(self) -> array:
        """Return each person's."""
        first = dict(zip(reversed(self.persons), reversed(self.lines), strict=True))
        return array("q", map(first.__getitem__, range(len(self.ids))))


def read_rows(
    source: FileSettings,
    columns: Sequence[DeclaredColumn],
    person: str,
    names: Sequence[str] | None = None,
    show_progress: bool = False,
) -> Rows:
    """Read the file, or raise. Without a `person`, each row is its own, under its line's number.

    The header is found by the site's own heading of the ids, unless its owner gives other `names`.
    Rows can make this raise, so a real node calls it only for a question that it has charged.
    """
    findings, names = Findings(), [*filter(None, [source["person"]])] if names is None else names
    table = open_table(
        source, names, findings, _wanted(source, columns, person), show_progress=show_progress
    )
    keys = table.keys
    readers = _readers(source, table, columns, person, findings)
    lines, id_parts, has_an_id = array("q"), list[Sequence[str]](), False
    values = {name: array("d") for name in readers}
    for piece in table.pieces:
        ids: Any = piece.columns[keys.index(key(person))] if person else [*map(str, piece.lines)]
        if not (is_plain := are_usual(ids)):
            ids = read_ids(ids, piece.lines, keys, findings)
            cells = [[*compress(column, ids)] for column in piece.columns]
            piece, ids = Piece([*compress(piece.lines, ids)], [*cells]), [*filter(None, ids)]
        found, at = {name: read(piece) for name, read in readers.items()}, piece.lines
        has_an_id |= bool(ids)
        if not is_plain and (own := [v for n, v in found.items() if key(n) not in ("", SITE)]):
            # A row with neither a value nor a usual id is a remark, such as a footer.
            kept = [
                is_usual(i) or not all(map(math.isnan, row))
                for i, *row in zip(ids, *own, strict=True)
            ]
            found = {name: array("d", compress(each, kept)) for name, each in found.items()}
            ids, at = [*compress(ids, kept)], [*compress(at, kept)]
        for name, each in found.items():
            values[name] += each
        lines.fromlist([*at])
        id_parts.append([*map(loosely, ids)] if source["ids"] == "loose" else ids)
    if not has_an_id:
        raise ValueError("\n".join([f"{source.path} has no usable row.", *findings.texts()]))
    rows = Rows(lines, *numbered(id_parts), values, findings, len(lines), table.header.headings)
    return _one_for_each(rows, columns) if any(column.combine for column in columns) else rows


def check_header(source: FileSettings, columns: Sequence[DeclaredColumn]) -> None:
    """Raise what `read_rows` would for the settings and the header. No row has a say.

    The reading must be written down. A workbook's library loads all rows to get at the header,
    and may fail on them, so for a workbook the written headings stand in.
    """
    if source["sheet-headings"] and source["format"] == format_of(source.path) == "excel":
        header = TableHeader(0, 0, "", source["sheet-headings"].split("\t"))
        table = RawTable("excel", header, "", iter([]))
    else:
        table = open_table(source, [source["person"]], Findings())
    _readers(source, table, columns, source["person"], Findings())


def _readers(
    source: FileSettings,
    table: RawTable,
    columns: Sequence[DeclaredColumn],
    person: str,
    findings: Findings,
) -> dict[str, _Values]:
    """Return what reads each column's values. The name "" has each row's rank in `order`."""
    _check_headings(source, table, columns, person)
    readers = {column.name: _values_of(column, source, table, findings) for column in columns}
    if source["order"] and any(column.combine for column in columns):
        rank = partial(_rank, source, table.marks)
        readers[""] = _cells_as(source["order"], rank, table.keys, findings)
    return readers


def _one_for_each(rows: Rows, columns: Sequence[DeclaredColumn]) -> Rows:
    places: Sequence[int] = range(len(rows.lines))
    if ranks := rows.values.get(""):
        places = sorted(places, key=lambda at: ranks[at] if ranks[at] == ranks[at] else math.inf)
    persons, each = [*map(rows.persons.__getitem__, places)], array("q", range(len(rows.ids)))
    values = {
        c.name: combined(c, [*map(rows.values[c.name].__getitem__, places)], persons, each)
        for c in columns
    }
    return replace(rows, lines=rows.first_lines(), persons=each, values=values)


def _rank(source: FileSettings, marks: str, cell: Cell) -> float:
    try:
        return number(cell, marks)
    except AmbiguousCell:
        raise
    except BadCell:
        return day(cell, source.decided("dates"))


def _wanted(
    source: FileSettings, columns: Sequence[DeclaredColumn], person: str
) -> set[str] | None:
    if any(source["durations", column.name] for column in columns):
        return None
    return {*map(key, [person, source["order"], *(heading_of(c.name, source) for c in columns)])}


def heading_of(name: str, source: FileSettings) -> str:
    return source["headings", name] or name


def _is_the_site(column: DeclaredColumn, source: FileSettings, keys: list[str]) -> bool:
    """A file may have a column of that name with another meaning, such as a tumour's site."""
    if key(column.name) != SITE or not source[SITE] or source["headings", SITE]:
        return False
    return SITE not in keys or key(source[SITE]) in map(key, column.values)


def _check_headings(
    source: FileSettings, table: RawTable, columns: Sequence[DeclaredColumn], person: str
) -> None:
    keys, headings = table.keys, table.header.headings
    derived = {name for name in source.columns() if source["durations", name]}
    for name in source.columns() - derived:
        if key(heading_of(name, source)) not in keys:
            close = nearest(heading_of(name, source), keys, 0.6)
            raise Mismatch(
                f"this node's settings for {name!r} fit no column of its file.",
                f"Did you mean {close!r}?" if close else f"Its headings are {headings!r:.1000}.",
            )
    names = [
        heading_of(column.name, source)
        for column in columns
        if key(column.name) not in derived and not _is_the_site(column, source, keys)
    ]
    counts = {name: keys.count(key(name)) for name in [person, *names, source["order"]] if name}
    if wrong := [
        f"{'several columns' if n else 'no column'} {name!r}"
        for name, n in counts.items()
        if n != 1
    ]:
        raise Mismatch(
            f"this node's file has {', '.join(wrong)}.",
            f"The headings of {source.path.name} are {headings!r:.1000}. Map one with "
            'headings.COLUMN = "HEADING". If they look wrong, set header, separator or encoding.',
        )


def _values_of(
    column: DeclaredColumn, source: FileSettings, table: RawTable, findings: Findings
) -> _Values:
    keys = table.keys
    if duration := source["durations", column.name]:
        if column.values:
            raise Mismatch(f"this node has {column.name!r} as a duration, and not as categories.")
        return _duration(duration, source, keys, findings)
    converter = converter_for(column, source, table.marks)
    if not _is_the_site(column, source, keys):
        place = keys.index(key(heading_of(column.name, source)))
        return lambda piece: converter.convert(piece.columns[place], piece.lines, findings)
    if math.isnan(level := converter[source[SITE]]):
        raise Mismatch(
            f"this node's site is {source[SITE]!r}, which the study does not list.",
            f"Set site to one of {', '.join(column.values):.500}.",
        )
    return lambda piece: array("d", [level]) * len(piece.lines)


def _cells_as(
    heading: str, meaning: Callable[[Cell], float], keys: list[str], findings: Findings
) -> _Values:
    converter, place = Converter(heading, meaning), keys.index(key(heading))
    return lambda piece: converter.convert(piece.columns[place], piece.lines, findings)


def _duration(setting: str, source: FileSettings, keys: list[str], findings: Findings) -> _Values:
    """Read "days from A to B or C". An end is the first of its headings or dates that is there."""
    unit, _, ends = setting.partition(" from ")

    def date_in(text: str) -> _Values:
        if key(text) in keys:
            return _cells_as(text, partial(day, order=source.decided("dates")), keys, findings)
        fixed = day(text, source.decided("dates"))
        return lambda piece: array("d", [fixed]) * len(piece.lines)

    def end(text: str) -> Callable[[Piece], list[float]]:
        readers = [*map(date_in, [text] if key(text) in keys else text.split(" or "))]
        return lambda piece: [
            next((each for each in row if each == each), math.nan)
            for row in zip(*(read(piece) for read in readers), strict=True)
        ]

    words = ends.split(" to ")
    for split in range(1, len(words)):
        with suppress(BadCell):
            starts, stops = end(" to ".join(words[:split])), end(" to ".join(words[split:]))
            return lambda piece: array(
                "d",
                [(b - a) / DAYS_IN[unit] for a, b in zip(starts(piece), stops(piece), strict=True)],
            )
    raise Mismatch(f"this node's duration {setting!r} names no columns of its file, and no dates.")
