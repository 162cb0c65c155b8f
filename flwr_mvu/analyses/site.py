"""A site's file, read as the study declares it. A bad cell counts as missing."""

import codecs
import itertools
import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from flwr_mvu.analyses.settings import Column, Study
from flwr_mvu.data import cells
from flwr_mvu.data.faults import Faults
from flwr_mvu.data.rows import Header, Row, find_header, rows_under
from flwr_mvu.data.totals import names_a_summary
from flwr_mvu.sums.splitting import split_by_id
from flwr_mvu.sums.summing import MAX_EXAMPLES

HELD_OUT = 0.25
MAX_CELLS = 2**27
_PIECE = 512
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)
_AMBIGUOUS_CURE = "Set decimal to '.' or ',' in the node config"


class UnreadableFile(ValueError):
    """The text is for the operator. `public` holds nothing of the file, and is for the server."""

    def __init__(self, text: str, public: str) -> None:
        super().__init__(text)
        self.public = public


@dataclass(frozen=True)
class SiteFile:
    path: Path
    person: str
    decimal: str = ""
    encoding: str = ""

    def header(self, study: Study) -> Header:
        """Return the header, or refuse the file. No row below the header has a say in that."""
        names = [self.person, *(column.name for column in study.columns)]
        try:
            if self.encoding:
                codecs.lookup(self.encoding)
            header = find_header(self.path, names, self.encoding or None)
        except (ValueError, OSError, LookupError) as error:
            raise UnreadableFile(str(error), "this node cannot read its file.") from None
        counts = {name: header.headings.count(cells.key(name)) for name in names}
        if wrong := [
            f"{'several columns' if n else 'no column'} {name!r}"
            for name, n in counts.items()
            if n != 1
        ]:
            public = f"this node's file has {', '.join(wrong)}."
            raise UnreadableFile(
                f"{self.path} has {', '.join(wrong)}. Its headings in line {header.line} are "
                f"{', '.join(header.headings)}. Change them, or the study's settings.",
                public,
            )
        return header


@dataclass(frozen=True)
class Site:
    columns: dict[str, np.ndarray]
    """A number, or a place among the categories. NaN is a missing cell."""
    persons: np.ndarray
    """For each row, a number that only the rows of one person share."""
    ids: list[str]
    """Of each such number."""
    held_out: np.ndarray
    """For each row."""
    faults: Faults

    def rows(self, label: Column, held_out: bool) -> np.ndarray:
        """Return the rows of one side that have a label, each person's together."""
        rows = np.flatnonzero((self.held_out == held_out) & ~np.isnan(self.columns[label.name]))
        return rows[np.argsort(self.persons[rows], kind="stable")]


def read_site(file: SiteFile, study: Study) -> Site:
    """Return the file's table. A process keeps the last few, until their files change."""
    facts = file.path.stat()
    return _read(file, study, (facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns))


@lru_cache(maxsize=8)
def _read(file: SiteFile, study: Study, version: object) -> Site:
    header, faults, numbers = file.header(study), Faults(), dict[str, int]()
    readers = {column: _reader(column, file.decimal or header.marks) for column in study.columns}
    places = {column: header.headings.index(cells.key(column.name)) for column in readers}
    stored, persons = {column: array("d") for column in readers}, array("q")
    most, rows = min(MAX_EXAMPLES, MAX_CELLS // len(readers)), _rows_with_ids(file, header, faults)
    while piece := list(itertools.islice(rows, _PIECE)):
        if len(persons) + len(piece) > most:
            raise ValueError(f"With these columns, a site has at most {most:,} rows. Give fewer.")
        lines = [row.line for _, row in piece]
        texts = list(zip(*(row.cells for _, row in piece), strict=True))
        values = np.array(
            [_values(c.name, read, texts[places[c]], lines, faults) for c, read in readers.items()],
            np.float64,
        )
        # A row without any value is a footer, or the rest of a broken line.
        with_values = np.flatnonzero(~np.isnan(values).all(axis=0))
        for column, own in zip(readers, values[:, with_values], strict=True):
            stored[column].frombytes(own.tobytes())
        kept = (piece[place] for place in with_values.tolist())
        persons.extend(numbers.setdefault(identity, len(numbers)) for identity, _ in kept)
    is_held_out, owners = np.zeros(len(numbers), bool), np.frombuffer(persons, np.int64)
    is_held_out[split_by_id(ids=numbers, test_size=HELD_OUT)[1]] = True
    columns = {column.name: np.frombuffer(values) for column, values in stored.items()}
    return Site(columns, owners, list(numbers), is_held_out[owners], faults)


def _rows_with_ids(file: SiteFile, header: Header, faults: Faults) -> Iterator[tuple[str, Row]]:
    heading = cells.key(file.person)
    place = header.headings.index(heading)
    for row in rows_under(file.path, header):
        if row.fault:
            faults.in_row(row.line, row.fault)
        if not row.cells:
            continue
        identity = cells.clean(row.cells[place])
        if identity.isdigit():
            yield identity, row
        elif fault := _id_fault(identity):
            faults.in_cell(row.line, file.person, identity, f"{fault}, so its row is left out")
        elif cells.key(identity) != heading:  # Joined files repeat their headings.
            yield identity, row


def _id_fault(identity: str) -> str | None:
    if cells.is_missing(identity) or names_a_summary(identity) or " at 0x" in identity:
        return "holds no id"
    return "was rounded by a spreadsheet" if _ROUNDED_ID.fullmatch(identity) else None


def _reader(column: Column, marks: str) -> Callable[[str], float]:
    number = partial(cells.number, marks=marks, low=column.low, high=column.high)
    return lru_cache(2**12)(
        cells.category_reader(column.values, marks) if column.values else number
    )


def _values(
    name: str,
    read: Callable[[str], float],
    texts: tuple[str, ...],
    lines: list[int],
    faults: Faults,
) -> list[float]:
    values = []
    for line, text in zip(lines, texts, strict=True):
        try:
            values.append(read(text))
        except cells.BadCell as error:
            is_ambiguous = isinstance(error, cells.AmbiguousCell)
            faults.in_cell(
                line, name, text, f"{error}. {_AMBIGUOUS_CURE}" if is_ambiguous else error
            )
            values.append(math.nan)
    return values
