"""What an xlsx or ODS file says about a sheet's cells, and python-calamine does not pass on.

That is formulas without a result and hidden rows, and in ODS also merged cells and errors.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from flwr_mvu.study.reader.stand_ins import MERGED, NOT_COMPUTED, for_error

HIDDEN = "hidden"
"""The mark of rows that the program does not show."""

_BLOCK = 2**16
_NO_MARKUP = bytes([*range(9), 11, 12, *range(14, 32), ord("&"), *range(127, 256)])
_SIGNS_OF_MARKS = (b"<f", b":f", b"hidden")
_TRUE = ("1", "true")
_WORKBOOK = "xl/workbook.xml"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


class Area(NamedTuple):
    """Some cells of a sheet, counted from 0."""

    rows: range
    columns: range
    mark: str
    """A stand-in, or `HIDDEN`."""


def marked_areas(path: Path, sheet_names: list[str], sheet_name: str) -> list[Area]:
    """Return the marked areas of one of a workbook's sheets. A binary workbook has none."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        if _WORKBOOK in archive.namelist():
            return list(_xlsx_areas(archive, sheet_names.index(sheet_name)))
        if "content.xml" in archive.namelist():
            return list(_ods_areas(archive, sheet_names.index(sheet_name)))
    return []


def _elements(archive: zipfile.ZipFile, member: str) -> Iterator[ElementTree.Element]:
    """Yield each element at its end.

    Only the markup matters, so all else is dropped that could make one cell's text fail the parser.
    """
    parser: Any = ElementTree.XMLPullParser()
    with archive.open(member) as file:
        for block in iter(lambda: file.read(_BLOCK), b""):
            parser.feed(block.translate(None, _NO_MARKUP).decode("ascii"))
            yield from (element for _, element in parser.read_events())
    parser.close()
    yield from (element for _, element in parser.read_events())


def _xlsx_areas(archive: zipfile.ZipFile, sheet_index: int) -> Iterator[Area]:
    workbook = ElementTree.fromstring(archive.read(_WORKBOOK))
    # A program that cannot compute stores 0 or an old result, and asks for that on opening.
    calculation = workbook.findall("{*}calcPr")
    is_stale = any(each.get("fullCalcOnLoad") in _TRUE for each in calculation)
    sheet = workbook.findall("{*}sheets/{*}sheet")[sheet_index]
    member = _member_of(sheet, archive)
    if not _may_have_marks(archive, member):
        return
    row = -1
    for element in _elements(archive, member):
        if not element.tag.endswith("}row"):
            continue
        row = int(element.get("r", row + 2)) - 1
        rows = range(row, row + 1)
        if element.get("hidden") in _TRUE:
            yield Area(rows, range(0), HIDDEN)
        for column in _columns_without_a_result(element, is_stale):
            yield Area(rows, range(column, column + 1), NOT_COMPUTED)
        element.clear()


def _may_have_marks(archive: zipfile.ZipFile, member: str) -> bool:
    """Return False only if a sheet has no formula and no hidden row. It saves the slow parser."""
    previous = b""
    with archive.open(member) as file:
        for block in iter(lambda: file.read(_BLOCK), b""):
            text = previous + block
            if any(sign in text for sign in _SIGNS_OF_MARKS):
                return True
            previous = block
    return False


def _member_of(sheet: ElementTree.Element, archive: zipfile.ZipFile) -> str:
    """Return the name of the archive's member that has a sheet's cells."""
    link = next(value for name, value in sheet.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    wanted = posixpath.join("/xl", target.removeprefix("xl/")).lstrip("/").lower()
    return next(name for name in archive.namelist() if name.lower() == wanted)


def _columns_without_a_result(row: ElementTree.Element, is_stale: bool) -> Iterator[int]:
    namespace = row.tag.removesuffix("row")
    if next(row.iter(f"{namespace}f"), None) is None:
        return
    column = -1
    for cell in row.iterfind(f"{namespace}c"):
        column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
        if cell.find(f"{namespace}f") is None:
            continue
        result = cell.findtext(f"{namespace}v")
        is_a_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and result is not None)
        if is_stale or not (result or is_a_text):
            yield column


def _column_of(reference: str) -> int:
    """Return the column of a reference such as AB12, counted from 0."""
    number = 0
    for letter in re.sub("[^A-Z]", "", reference.upper()):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _ods_areas(archive: zipfile.ZipFile, sheet_index: int) -> Iterator[Area]:
    sheet = 0
    row = 0
    for element in _elements(archive, "content.xml"):
        if element.tag == f"{_TABLE}table":
            sheet += 1
        if element.tag != f"{_TABLE}table-row":
            continue
        if sheet == sheet_index:
            rows = range(row, row + _count(element, "rows-repeated"))
            yield from _areas_of_an_ods_row(element, rows)
            row = rows.stop
        element.clear()


def _areas_of_an_ods_row(row: ElementTree.Element, rows: range) -> Iterator[Area]:
    if row.get(f"{_TABLE}visibility") in ("collapse", "filter"):
        yield Area(rows, range(0), HIDDEN)
    column = 0
    for cell in row:
        columns = range(column, column + _count(cell, "columns-repeated"))
        has_a_value = len(cell) > 0 or f"{_OFFICE}value-type" in cell.attrib
        if cell.get(f"{_CALC}value-type") == "error":
            yield Area(rows, columns, for_error("".join(cell.itertext()).strip()))
        elif f"{_TABLE}formula" in cell.attrib and not has_a_value:
            yield Area(rows, columns, NOT_COMPUTED)
        merged_rows = range(rows.start, rows.stop - 1 + _count(cell, "rows-spanned"))
        merged_columns = range(column, columns.stop - 1 + _count(cell, "columns-spanned"))
        if (merged_rows, merged_columns) != (rows, columns):
            yield Area(merged_rows, merged_columns, MERGED)
        column = columns.stop


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
