"""Raw rows as the inputs of a saved model, read as the sites read their files.

Each study leaves a predict.py that imports `RowReader`, `read_table` and `as_text` from this
module. Those scripts are stored files, so the module and these names must stay as they are.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from flwr_mvu.progress import printable
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.columns import DeclaredColumn, converter_for
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import SITE, heading_of, read_rows
from flwr_mvu.study.reader.source import FileSettings, settings_in
from flwr_mvu.study.reader.table import open_table
from flwr_mvu.study.reader.typed_cells import as_cell

_STARTS_OF_A_FORMULA = ("=", "+", "-", "@")


class InputRow(NamedTuple):
    """One row of a table, with a value for each of the model's columns."""

    line: int
    person: str
    values: list[float]
    """A number, or an index among the categories. NaN is a missing cell."""


class InputTable(NamedTuple):
    """The rows of a table that a model can predict for."""

    person: str
    """The heading of the ids, or empty if the table has none."""
    rows: list[InputRow]
    warnings: list[str]
    """What looks wrong in the table, in a form that is safe to print."""


class RowReader:
    """Turns a dict of cells into values for the `saved` model, with this `decimal` mark if any."""

    def __init__(self, saved: Mapping[str, Any], decimal: str = "") -> None:
        source = FileSettings.from_config(Path(), {"decimal": decimal})
        self._converters = [
            (column.name, converter_for(column, source, source.decided("decimal")))
            for column in _columns_of(saved)
        ]

    def read(self, row: Mapping[str, Any], on_bad: Callable[[str], object]) -> list[float]:
        """Return a value for each of the model's columns. `on_bad` is told of unreadable cells."""
        cells = {key(heading): cell for heading, cell in row.items()}
        findings = Findings()
        values: list[float] = []
        for name, converter in self._converters:
            if key(name) not in cells:
                raise ValueError(f"The row lacks {name!r}. Give None if it is unknown.")
            cell = as_cell(cells[key(name)])
            values += converter.convert([cell], lines=[0], findings=findings)
        for text in findings.texts():
            on_bad(text)
        return values


def read_table(saved: Mapping[str, Any], path: Path, settings: str = "") -> InputTable:
    """Return the rows of a table as inputs of the `saved` model.

    `settings` is a decimal mark, the path of a site's settings such as its node.toml, or empty.
    """
    source = _source_of(path, settings)
    columns = _columns_of(saved)
    person = source["person"] or saved["person"]

    # A table of new rows may have no ids, so an input's heading finds the header.
    headings = [
        heading_of(column.name, source)
        for column in columns
        if not source["durations", column.name] and column.name != SITE
    ]
    known_heading = headings[0] if headings else person
    if not open_table(source, known_heading, Findings()).header.has(person):
        person = ""

    found = read_rows(source, columns, person, known_heading=known_heading)
    findings = found.findings
    if "repeated-header" in findings.open_choices():
        raise ValueError("\n".join(findings.texts(only_choices=True)))
    rows = []
    inputs = [found.values[column.name] for column in columns]
    for line, index, *values in zip(found.lines, found.persons, *inputs, strict=True):
        if all(map(math.isnan, values)):
            findings.add("A row has no value to predict from, and is left out.", line)
        else:
            rows.append(InputRow(line, found.ids[index], values))
    warnings = [_printable_lines(text) for text in findings.texts() + findings.notes()]
    return InputTable(person, rows, warnings)


def as_text(cell: str) -> str:
    """Return a cell that no spreadsheet takes for a formula, and no terminal for a command."""
    if cell.lstrip().startswith(_STARTS_OF_A_FORMULA):
        cell = f"'{cell}"
    return printable(cell)


def _printable_lines(text: str) -> str:
    return "\n  ".join(printable(line) for line in text.split("\n"))


def _source_of(path: Path, settings: str) -> FileSettings:
    site, _, _ = path.name.partition(".")
    defaults = {SITE: site, "multiline": True}
    is_a_decimal_mark = settings in ("", ".", ",")
    given = {"decimal": settings} if is_a_decimal_mark else settings_in(Path(settings))
    return FileSettings.from_config(path, defaults | given)


def _columns_of(saved: Mapping[str, Any]) -> list[DeclaredColumn]:
    return [
        DeclaredColumn(
            name=column["name"],
            low=column.get("low", 0),
            high=column.get("high", 0),
            values=tuple(column.get("effects", ())),
            missing=tuple(column.get("missing_codes", ())),
            combine=column.get("combine", ""),
        )
        for column in saved["columns"]
    ]
