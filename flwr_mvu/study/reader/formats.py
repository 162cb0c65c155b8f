"""Which format a file has, and the table of one that has types: Parquet, Excel, SPSS, Stata or SAS.

`typed_table` runs in the helper process of `isolation`, and only there is a library imported.
"""

import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from flwr_mvu.queries.text_cells import Cell, key
from flwr_mvu.study.reader.header import TableHeader
from flwr_mvu.study.reader.limits import check_shape
from flwr_mvu.study.reader.lines import (
    ZIP_SIGNATURE,
    check_size,
    is_compressed,
    naming_damage,
    unpacked,
)
from flwr_mvu.study.reader.parquet import ParquetFile
from flwr_mvu.study.reader.rows import Piece
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.statistical import StatisticalFile
from flwr_mvu.study.reader.typed_cells import Doubt, Opening
from flwr_mvu.study.reader.workbooks import workbook_table

_SIGNATURE_BYTES = 64
# No signature holds a line break, so the rows of a text file have no say in its format.
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "excel": rb"\xd0\xcf\x11\xe0|" + ZIP_SIGNATURE,  # That is an archive within an archive.
    "spss": rb"\$FL[23]",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "sas": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
}
_NOT_READ = {
    rb"[^\r\n]{40}ASCII SPSS PORT FILE": "a portable file of SPSS. Save it as .sav",
    rb"\x1c\0{7}ENCRYPTED": "a file of SPSS with a password. Save a copy without one",
    rb"\*\*COMPRESSED\*\*|LIB CONTROL ": "from PROC CPORT. Save the table as .sas7bdat or .xpt",
    rb"\0{12}\xc2\xea\x81\x63": "a catalog of SAS. Give the .sas7bdat file beside it",
    rb"PARE[^\r\n]{2}\0": "an encrypted Parquet file. Save a copy without encryption",
    rb"ARROW1\0": "an Arrow or Feather file. Save it as Parquet",
}
_LIBRARIES = {"parquet": "pyarrow", "excel": "python-calamine"}
_ROUNDED_IDS = (
    "The ids are stored with too few digits, so several persons may share one. Export them as text "
    "or as doubles. The first that may be rounded is"
)


def format_of(path: Path) -> str:
    """Return the file's format, as the setting `format` names it. Its first bytes decide.

    Raises
    ------
    ValueError
        If they show a format that is not read.
    """
    if _is_a_zipped_workbook(path):
        return "excel"
    with unpacked(path) as file:
        start = file.read(_SIGNATURE_BYTES)
    for signature, cause_and_cure in _NOT_READ.items():
        if re.match(signature, start):
            raise ValueError(f"{path} is {cause_and_cure}.")
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start):
            if is_compressed(path):
                raise ValueError(f"{path} is packed, which only a CSV file may be. Unpack it.")
            return name
    return "csv"


def _is_a_zipped_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
            return False
    with naming_damage(path), zipfile.ZipFile(path) as archive:
        return any(re.match(r"xl/|content\.xml", name) for name in archive.namelist())


def typed_table(
    source: FileSettings, heading: str, wanted: Collection[str] | None, max_rows: int
) -> Iterator[Opening | Piece | Doubt]:
    """Yield the file's opening, and then its pieces and any doubts about them.

    The arguments are those of `open_table`.
    """
    file_format = format_of(source.path)
    try:
        if file_format == "excel":
            yield from workbook_table(source, heading, wanted, max_rows)
        else:
            yield from _table_with_a_schema(source, file_format, wanted, max_rows)
    except ImportError:
        library = _LIBRARIES.get(file_format, "pyreadstat")
        raise ValueError(
            f'{source.path} needs {library}. Install that or "flwr-mvu[formats]", or save the '
            "table as CSV."
        ) from None


def _table_with_a_schema(
    source: FileSettings, file_format: str, wanted: Collection[str] | None, max_rows: int
) -> Iterator[Opening | Piece | Doubt]:
    path = source.path
    file = ParquetFile(path) if file_format == "parquet" else StatisticalFile(source, file_format)
    headings = file.headings
    header = TableHeader(line=0, last_line=0, separator="", headings=headings)
    labels = {key(heading): own for heading, own in file.labels.items()}
    yield Opening(header, sheets=[], labels=labels)

    # The rows decide whether a limit is passed, so that is checked only after the header.
    check_size(path, path.stat().st_size)
    check_shape(path, file.row_count, len(headings), max_rows)
    names = [name for name in dict.fromkeys(headings) if wanted is None or key(name) in wanted]
    person = key(source["person"])
    short_ids = [name for name in names if key(name) == person and name in file.short_precisions]
    doubts: list[Doubt] = []
    rows_read = 0
    for columns in file.batches(names, max_rows):
        first_line = rows_read + 1
        rows_read += len(columns[names[0]])
        check_shape(path, rows_read, len(headings), max_rows)
        lines = range(first_line, rows_read + 1)
        yield Piece(lines, [columns.get(heading, ()) for heading in headings])
        for name in short_ids:
            doubts = doubts or _rounded_ids(columns[name], lines, file.short_precisions[name])
    yield from doubts[:1]


def _rounded_ids(ids: Sequence[Cell], lines: Sequence[int], bits: int) -> list[Doubt]:
    """Return a doubt for each id that is too large for a number with this many significant bits."""
    return [
        Doubt(_ROUNDED_IDS, line)
        for line, cell in zip(lines, ids, strict=True)
        if isinstance(cell, float) and abs(cell) >= 2**bits
    ]
