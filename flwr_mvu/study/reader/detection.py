"""What `node new` writes down about a file, and where the file alone does not tell.

This looks at many rows, so a node never runs it to answer a message.
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from flwr_mvu.queries.text_cells import EITHER, key, readings, text_of
from flwr_mvu.study.reader.dates import DAY_FIRST, MONTH_FIRST
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.lines import encoding_of, unpacked
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.table import CODE_PAGES, RawTable, open_table

_BYTES_SEEN, _CELLS_SEEN = 2**22, 2**18
_CLEAR_MAJORITY = 20
_UNLIKE_WESTERN = re.compile("[^\0-~]{3}|[^\\W\\d][^\0-~\\w\u2019\u2013\u2014\xb4\xa0][^\\W\\d]")


def detect(
    source: FileSettings, findings: Findings, headings: Collection[str] | None = None
) -> dict[str, Any]:
    """Return the settings that the file shows. With `headings`, only those columns have a say."""
    table = open_table(source, [*filter(None, [source["person"]])], Findings())
    found: dict[str, Any] = {"format": table.format}
    if table.format == "csv":
        found |= {"encoding": source["encoding"] or _encoding(source, table, findings)}
        found |= {"separator": table.header.separator}
    found |= {"header": table.header.line}
    votes = _votes(table, None if headings is None else {*map(key, headings)})
    decimal = _clear_choice(votes, *EITHER)
    if not votes["."] + votes[","] + votes["thousands"] and table.header.separator == ",":
        decimal = "."
    if votes["thousands"] and not source.decided("decimal"):
        is_misread = table.marks != EITHER and votes[","] and votes["point thousands"]
        if (not decimal and headings is None) or (is_misread and headings is not None):
            findings.add(
                "Numbers such as 1.250 or 1,250 could be read in two ways. Set decimal to "
                '"." or ",".',
                choice="decimal",
            )
    found |= {"decimal": decimal, "dates": _clear_choice(votes, DAY_FIRST, MONTH_FIRST)}
    return {name: value for name, value in found.items() if value}


def _encoding(source: FileSettings, table: RawTable, findings: Findings) -> str:
    with unpacked(source.path) as file:
        start = file.read(_BYTES_SEEN)
    if (unicode := encoding_of(start, "")) != "utf-8-sig":
        return unicode
    # Joined files mix the two, and UTF-8 takes each stray byte for Windows-1252.
    text = start.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if strays <= max(len(re.findall("[\x80-\ud7ff]", text)), start[-1] > 127):
        return "utf-8"
    words = re.findall(rb"[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*", start[: 2**20])
    odd = [word for word in words if _UNLIKE_WESTERN.search(word.decode("cp1252", "replace"))]
    if 5 * len(odd) <= len(words):
        return "cp1252"
    pages = ", ".join(
        f"{page} ({odd[0][:24].decode(page, 'replace')!r})" for page in ("cp1252", *CODE_PAGES)
    )
    findings.add(
        f"The file is not Unicode. Set encoding to the code page that shows a word: {pages}.",
        choice="encoding",
    )
    return ""


def _votes(table: RawTable, keys: Collection[str] | None) -> Counter[str]:
    """Count the distinct cells that fit only one decimal mark, or only one order of a date."""
    places = [n for n, each in enumerate(table.keys) if keys is None or each in keys]
    cells, seen, votes = set[Any](), 0, Counter[str]()
    for piece in table.pieces:
        cells.update(*(piece.columns[place] for place in places))
        if (seen := seen + len(piece.lines) * len(places)) > _CELLS_SEEN:
            break
    for text in (text_of(cell) for cell in cells if isinstance(cell, str)):
        if date := re.match(r"(\d\d?)[-/](\d\d?)[-/]\d{4}", text):
            votes.update({DAY_FIRST: int(date[1]) > 12, MONTH_FIRST: int(date[2]) > 12})
        elif "." in text or "," in text:
            fitting = [mark for mark in EITHER if readings(text, mark)]
            votes.update(
                ["thousands", *["point thousands"] * ("." in text)] if fitting[1:] else fitting
            )
    return votes


def _clear_choice(votes: Counter[str], one: str, other: str) -> str:
    most, least = sorted((one, other), key=votes.__getitem__, reverse=True)
    return most if votes[most] > _CLEAR_MAJORITY * votes[least] else ""
