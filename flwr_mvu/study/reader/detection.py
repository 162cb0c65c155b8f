"""The settings that a file shows, which `node new` and `check` write down.

This looks at many rows, so a real node never runs it to answer a message.
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from flwr_mvu.files import detect_encoding
from flwr_mvu.queries.text_cells import EITHER, Cell, key, readings, text_of
from flwr_mvu.study.reader.dates import DAY_FIRST, MONTH_FIRST, MONTHS_IN_A_YEAR
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.lines import STRAY_BYTES, unpacked
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.table import RawTable, encoding_of, open_table

_BYTES_SEEN = 2**22
_CELLS_SEEN = 2**18
_CLEAR_MAJORITY = 20
_BYTES_SHOWN = 24
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949",
)  # fmt: skip
_WORD_BEYOND_ASCII = re.compile(rb"[A-Za-z]{0,12}[\x80-\xff][A-Za-z\x80-\xff]*")
_DATE_WITH_TWO_ORDERS = re.compile(r"(\d\d?)[-/](\d\d?)[-/]\d{4}")
# Beside the values of `decimal` and `dates`, cells vote for these:
_AMBIGUOUS = "such as 1.250 or 1,250"
_AMBIGUOUS_POINT = "such as 1.250"


def detect(
    source: FileSettings, findings: Findings, headings: Collection[str] | None = None
) -> dict[str, Any]:
    """Return the settings that the file shows, and add a finding where the operator must choose.

    With `headings`, only those columns have a say in `decimal` and `dates`.
    """
    table = open_table(source, source["person"], Findings())
    found: dict[str, Any] = {"format": table.format}
    if table.format == "csv":
        found["encoding"] = _encoding(source, findings)
        found["separator"] = table.header.separator
    found["header"] = table.header.line

    votes = _votes(_first_cells(table, headings))
    found["decimal"] = _decimal_mark(votes, table.header.separator)
    found["dates"] = _clear_choice(votes, DAY_FIRST, MONTH_FIRST)

    if headings is None:
        is_in_doubt = votes[_AMBIGUOUS] and not found["decimal"]
    else:
        # The reader finds the other cases itself, but takes 1.250 for a fraction in this file.
        is_in_doubt = votes[_AMBIGUOUS_POINT] and votes[","] and table.marks != EITHER
    if is_in_doubt and not source.decided("decimal"):
        findings.add(
            'Numbers such as 1.250 or 1,250 could be read in two ways. Set decimal to "." or ",".',
            choice="decimal",
        )
    return {name: value for name, value in found.items() if value}


def _encoding(source: FileSettings, findings: Findings) -> str:
    """Return the encoding to write down, or nothing if the operator must choose.

    No program can tell code pages apart by a few words. So wherever Windows-1252 is taken, a note
    shows the operator one word of the file under each.
    """
    opened_with = encoding_of(source)
    is_open = not source["encoding"] and opened_with == "utf-8"
    if not is_open and opened_with != "cp1252":
        return opened_with
    with unpacked(source.path) as file:
        sample = file.read(_BYTES_SEEN)
    if len(sample) == _BYTES_SEEN:  # It may end within a character.
        sample = sample.rstrip(bytes(range(0x80, 0x100)))

    encoding = source["encoding"] or detect_encoding(sample) or ""
    if encoding == "utf-8" or sample.isascii():
        return encoding
    has_two_readings = sample.decode("cp1252", STRAY_BYTES) != sample.decode("utf-8", STRAY_BYTES)
    if has_two_readings:  # As where exports in both encodings were joined.
        encoding = source["encoding"]
    shown = next(_WORD_BEYOND_ASCII.finditer(sample))[0][:_BYTES_SHOWN]
    pages = ", ".join(f"{page} ({shown.decode(page, 'replace')!r})" for page in _CODE_PAGES)
    findings.ask(
        "encoding",
        encoding,
        f"The file is not all Unicode. Set encoding to the code page that shows a word: {pages}. "
        'If it joins exports in UTF-8 and in Windows-1252, set encoding = "utf-8".',
        line=0,
    )
    return encoding


def _first_cells(table: RawTable, headings: Collection[str] | None) -> set[Cell]:
    """Return the distinct cells in the first rows of these columns, or of all."""
    wanted = set(table.keys) if headings is None else set(map(key, headings))
    columns = [index for index, name in enumerate(table.keys) if name in wanted]
    cells: set[Cell] = set()
    cells_seen = 0
    for piece in table.pieces:
        for index in columns:
            cells.update(piece.columns[index])
        cells_seen += len(piece.lines) * len(columns)
        if cells_seen > _CELLS_SEEN:
            break
    return cells


def _votes(cells: Collection[Cell]) -> Counter[str]:
    """Count the cells that fit only one decimal mark or one order of a date, or both marks."""
    votes = Counter[str]()
    for cell in cells:
        if isinstance(cell, str):
            votes.update(_votes_of(text_of(cell)))
    return votes


def _votes_of(text: str) -> list[str]:
    date = _DATE_WITH_TWO_ORDERS.match(text)
    if date:
        day_by_order = {DAY_FIRST: int(date[1]), MONTH_FIRST: int(date[2])}
        return [order for order, day in day_by_order.items() if day > MONTHS_IN_A_YEAR]
    if "." not in text and "," not in text:
        return []
    fitting_marks = [mark for mark in EITHER if readings(text, mark)]
    if len(fitting_marks) < len(EITHER):
        return fitting_marks
    return [_AMBIGUOUS, _AMBIGUOUS_POINT] if "." in text else [_AMBIGUOUS]


def _decimal_mark(votes: Counter[str], separator: str) -> str:
    has_marks = votes["."] or votes[","] or votes[_AMBIGUOUS]
    if not has_marks and separator == ",":
        return "."
    return _clear_choice(votes, ".", ",")


def _clear_choice(votes: Counter[str], one: str, other: str) -> str:
    """Return the choice that has far more votes than the other, or nothing."""
    if votes[one] > _CLEAR_MAJORITY * votes[other]:
        return one
    if votes[other] > _CLEAR_MAJORITY * votes[one]:
        return other
    return ""
