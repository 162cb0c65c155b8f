"""The cells and the value labels of a file of SPSS, Stata or SAS, read with pyreadstat."""

import codecs
import math
import mmap
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from flwr_mvu.queries.text_cells import Cell
from flwr_mvu.study.reader.lines import STRAY_BYTES, is_stateless
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.time_formats import time_display
from flwr_mvu.study.reader.typed_cells import (
    ROWS_IN_A_PIECE,
    SINGLE_PRECISION_BITS,
    Labels,
    as_cell,
    as_typed,
)

_DOUBLE_BYTES = 8
_DOUBLE_BITS = 53
_DOUBLE_DIGITS = 15
_TRANSPORT_RECORD_BYTES = 80
_START_OF_A_TRANSPORT_TABLE = re.compile(
    rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}[\d ]{32}HEADER RECORD\*{7}DSC"
)


def label_catalog(path: Path) -> Path | None:
    """Return the file in which SAS keeps a data set's value labels, if it has one."""
    if path.suffix.lower() != ".sas7bdat":
        return None
    candidates = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    return next((catalog for catalog in candidates if catalog.is_file()), None)


class StatisticalFile:
    """A file of SPSS, Stata or SAS. A value that it declares as missing is missing."""

    def __init__(self, source: FileSettings, file_format: str) -> None:
        self._path = source.path
        self._format = file_format
        self._read = partial(_reading_function(self._path, file_format), output_format="dict")

        # The library fails on the whole file for one stray byte. So it is told that the text is
        # Latin-1, which keeps every byte, and each text is decoded here.
        self._encoding = _known_encoding(source) or self._own_encoding()
        self._decodes_here = is_stateless(self._encoding)
        self._library_encoding = "latin1" if self._decodes_here else self._encoding
        self._metadata = self._read_metadata()

        names = self._metadata.column_names
        self.headings = [str(self._decoded(_as_in_the_file(name, names))) for name in names]
        self._library_names = dict(zip(self.headings, names, strict=True))
        self.row_count: int = self._metadata.number_rows or 0

        label_sets = self._label_sets()
        self.labels: dict[str, Labels] = {}
        self.short_precisions: dict[str, int] = {}
        for heading, name in self._library_names.items():
            labels = self._labels_of(name, label_sets)
            if labels:
                self.labels[heading] = labels
            if self._precision(name) < _DOUBLE_BITS:
                self.short_precisions[heading] = self._precision(name)

    def batches(self, names: list[str], max_rows: int) -> Iterator[dict[str, list[Cell]]]:
        """Yield the cells of these columns, some rows at a time, up to one row past `max_rows`."""
        if _is_a_transport_file(self._path):
            _check_transport_file(self._path)
        all_names = self._metadata.column_names
        library_names = [self._library_names[name] for name in names]
        table, _ = self._read(
            str(self._path),
            encoding=self._library_encoding,
            usecols=[_as_in_the_file(name, all_names) for name in library_names],
            disable_datetime_conversion=True,
            row_limit=max_rows + 1,
        )
        columns = {
            name: (self._cell_maker(library_name), table[library_name])
            for name, library_name in zip(names, library_names, strict=True)
        }
        for start in range(0, len(table[library_names[0]]), ROWS_IN_A_PIECE):
            rows = slice(start, start + ROWS_IN_A_PIECE)
            yield {name: list(map(make, values[rows])) for name, (make, values) in columns.items()}

    def _own_encoding(self) -> str:
        """Return the encoding that the header states, or UTF-8 if its own texts do not fit one."""
        from pyreadstat import ReadstatError

        try:
            _, metadata = self._read(str(self._path), metadataonly=True)
        except (UnicodeError, ReadstatError):
            return "utf-8"
        return metadata.file_encoding or "utf-8"

    def _read_metadata(self) -> Any:
        try:
            _, metadata = self._read(
                str(self._path), metadataonly=True, encoding=self._library_encoding
            )
        except UnicodeError:
            raise ValueError(
                f"{self._path} has a note that is not UTF-8, which its library cannot read. Save "
                "it without notes, or as CSV."
            ) from None
        return metadata

    def _label_sets(self) -> dict[str, dict[Any, str]]:
        import pyreadstat

        catalog = label_catalog(self._path)
        if catalog is None:
            return self._metadata.value_labels
        try:
            _, metadata = pyreadstat.read_sas7bcat(
                str(catalog), output_format="dict", encoding=self._library_encoding
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise ValueError(
                f"{self._path} has its value labels in {catalog.name}, which cannot be read "
                f"({error}). Copy that again, or move it away and map the values with codes."
            ) from None
        return {name.upper(): labels for name, labels in metadata.value_labels.items()}

    def _labels_of(self, name: str, label_sets: dict[str, dict[Any, str]]) -> Labels:
        if self._time_display(name):
            return {}
        set_name = self._metadata.variable_to_label.get(name, "")
        if self._format == "sas":  # A variable has the format SEX8. where the catalog has SEX.
            set_name = set_name.rstrip("0123456789.").upper()
        # A number that is missing stays so, whatever label its code .a or NaN has.
        return {
            self._decoded(code): str(self._decoded(label))
            for code, label in label_sets.get(set_name, {}).items()
            if isinstance(code, str) == self._is_text(name) and as_cell(code) is not None
        }

    def _cell_maker(self, name: str) -> Callable[[Any], Cell]:
        """Return what turns a value of this variable into a cell."""
        import numpy as np

        if self._is_text(name):
            # The library passes Stata's long strings on as UTF-8, whatever it is told.
            is_a_long_string = self._metadata.variable_storage_width[name] == 0
            return as_cell if is_a_long_string else self._decoded
        display = self._time_display(name)
        if display is not None:
            return lambda value: None if as_cell(value) is None else display(value)
        if self._metadata.readstat_variable_types[name] == "float":
            return partial(as_typed, precision=np.float32)
        if self._precision(name) < _DOUBLE_BITS:
            return partial(_before_it_was_cut, bits=self._precision(name))
        return as_cell

    def _is_text(self, name: str) -> bool:
        return bool(self._metadata.readstat_variable_types[name] == "string")

    def _time_display(self, name: str) -> Callable[[float], str] | None:
        return time_display(self._format, self._metadata.original_variable_types[name] or "")

    def _precision(self, name: str) -> int:
        """Return the significant bits of a variable. SAS can leave out a double's last bytes."""
        if self._metadata.readstat_variable_types[name] == "float":
            return SINGLE_PRECISION_BITS
        if self._format != "sas" or self._is_text(name):
            return _DOUBLE_BITS
        return _DOUBLE_BITS - 8 * (_DOUBLE_BYTES - self._metadata.variable_storage_width[name])

    def _decoded(self, value: Any) -> Cell:
        if self._decodes_here and isinstance(value, str):
            return value.encode("latin1").decode(self._encoding, STRAY_BYTES)
        return as_cell(value)


def _known_encoding(source: FileSettings) -> str:
    """Return the setting `encoding`, or nothing if there is none."""
    try:
        codecs.lookup(source["encoding"] or "utf-8")
    except LookupError:
        raise ValueError(
            f"{source.path} cannot be read as {source['encoding']!r}. Set encoding to a code page "
            'such as "cp1251", or leave it out.'
        ) from None
    return source["encoding"]


def _reading_function(path: Path, file_format: str) -> Any:
    import pyreadstat

    if file_format == "spss":
        return pyreadstat.read_sav
    if file_format == "stata":
        return pyreadstat.read_dta
    return pyreadstat.read_xport if _is_a_transport_file(path) else pyreadstat.read_sas7bdat


def _as_in_the_file(name: str, all_names: list[str]) -> str:
    """Undo the library's renaming of a second variable of one name, so that it can be refused."""
    first, renamed, _ = name.rpartition("_duplicated")
    return first if renamed and first in all_names else name


def _before_it_was_cut(value: float | None, bits: int) -> Cell:
    """Return the shortest number that gives this value if only its first `bits` are kept."""
    if value is None or not math.isfinite(value) or value.is_integer():
        return as_cell(value)
    step = math.ulp(value) * 2 ** (_DOUBLE_BITS - bits)
    for digits in range(1, _DOUBLE_DIGITS + 1):
        rounded = float(f"{value:.{digits}g}")
        if 0 <= abs(rounded) - abs(value) < step:
            return rounded
    return value


def _is_a_transport_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"HEADER"


def _check_transport_file(path: Path) -> None:
    """Refuse a transport file that is cut short, or that has several tables.

    It states no count of its rows, so the library would read a second table as rows of the first.
    """
    if path.stat().st_size % _TRANSPORT_RECORD_BYTES:
        raise ValueError(f"{path} is damaged: its end is lacking. Copy it again.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [table.start() for table in _START_OF_A_TRANSPORT_TABLE.finditer(data)]
    tables = sum(start % _TRANSPORT_RECORD_BYTES == 0 for start in starts)
    if tables > 1:
        raise ValueError(f"{path} holds {tables} tables. Export the study's table by itself.")
