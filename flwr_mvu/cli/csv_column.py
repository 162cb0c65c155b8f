"""One numeric column of a table, for `mean`. What could be misread throughout is refused."""

import math
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_mvu.cli.totals import Summaries
from flwr_mvu.files import PathLike
from flwr_mvu.queries import text_cells as cells
from flwr_mvu.study.reader import columns
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.table import open_table

MAX_ROWS = 10**8
_MOST_FAULTS = 0.1
"""With a larger share of bad rows, the mean of the others would mislead."""


class NumericColumn(NamedTuple):
    values: np.ndarray
    missing: int
    faults: Findings


def read_column(
    path: PathLike,
    name: str,
    decimal: str | None = None,
    all_rows: bool = False,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    multiline: bool | None = None,
) -> NumericColumn:
    """Return the numbers under the heading `name`. `decimal` is "." or ",", or None to detect.

    Without `multiline`, a quoted cell may hold line breaks unless its lines look like rows.
    """
    settings = {"decimal": decimal or "", "multiline": multiline is not False}
    source, faults = FileSettings.from_config(Path(path), settings), Findings()
    table = open_table(source, [name], faults, None, MAX_ROWS, show_progress=True)
    if table.keys.count(cells.key(name)) > 1:
        raise ValueError(f"Several columns are headed {name!r}. Rename all but one.")
    index, values, missing, summaries = (
        table.keys.index(cells.key(name)),
        array("d"),
        0,
        Summaries(),
    )
    converter = columns.converter_for(columns.DeclaredColumn(name, *bounds), source, table.marks)
    for lines, found in table.pieces:
        known = len(faults)
        numbers = converter.convert(found[index], lines, faults)
        own, found = (
            [*found.pop(index)],
            [[*found[0]], *found[1:]] if found and not all_rows else [],
        )
        missing += sum(map(math.isnan, numbers)) - (len(faults) - known)
        for place, value in enumerate(numbers):
            if math.isnan(value):
                _check_ambiguity(own[place], lines[place], table.marks)
                continue
            if found and not all_rows:
                label = found[0][place] or "".join(cells.text_of(each[place]) for each in found)
                summaries.note(lines[place], cells.text_of(label), len(values), str(own[place]))
            values.append(value)
    _check_structure(faults, multiline)
    if not values or len(faults) > max(1, _MOST_FAULTS * len(values)):
        cause = "has too many bad rows" if values else "holds no numbers"
        raise ValueError("\n".join([f"The column {name!r} of {path} {cause}.", *faults.texts()]))
    summaries.check(np.frombuffer(values))
    return NumericColumn(np.frombuffer(values), missing, faults)


def _check_structure(faults: Findings, multiline: bool | None) -> None:
    """Refuse where one row would decide how others are read."""
    if multiline is None and (notes := faults.notes()):
        raise ValueError(
            f"A quoted cell holds lines that look like rows, {notes[0].splitlines()[1]}. Pass "
            "--multiline if it is one cell, or --no-multiline if each line is a row."
        )
    if "repeated-header" in faults.open_choices():
        raise ValueError(
            "A row repeats the header in another order, so the rows below it may have either. "
            "Give the joined tables one order of columns, or remove that row."
        )


def _check_ambiguity(cell: cells.Cell, line: int, marks: str) -> None:
    if cell and len(cells.readings(cells.text_of(cell).lstrip("<>= "), marks)) > 1:
        raise ValueError(
            f"Line {line}: {cell!r} could have a decimal mark or a thousands separator. Pass "
            "--decimal . or --decimal , to say which is the decimal mark."
        )
