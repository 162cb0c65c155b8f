"""One numeric column of a table, for `flwr-mvu mean`.

The study's reader splits the rows and reads the cells. A site settles that reader's open choices in
its settings. Here they are refused, with the option that settles them.
"""

import math
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_mvu.files import PathLike
from flwr_mvu.queries.text_cells import Cell, key, text_of
from flwr_mvu.study.reader.columns import DeclaredColumn, converter_for
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.ids import SUMMARIES_OR_NAMES, is_summary
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.table import open_table

MAX_ROWS = 10**8
_MAX_SHARE_OF_BAD_ROWS = 0.1
"""With more, the mean of the others would mislead."""
_CURES = {
    "decimal": (
        "a number could have a decimal mark or a thousands separator. Pass --decimal . or "
        "--decimal , to say which is the decimal mark."
    ),
    "multiline": (
        "a quoted cell holds lines that look like rows. Pass --multiline if it is one cell, or "
        "--no-multiline if each line is a row."
    ),
    "repeated-header": (
        "a row repeats the header in another order, so the rows below it may have either. Give "
        "the joined tables one order of columns, or remove that row."
    ),
}


class NumericColumn(NamedTuple):
    """The numbers of a column, the count of its empty cells, and what could not be read.

    `first_gap` is the first line whose cell holds no finite number, if there is one.
    """

    values: np.ndarray
    missing: int
    first_gap: int | None
    findings: Findings


def read_column(
    path: PathLike,
    name: str,
    *,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    decimal: str | None = None,
    encoding: str | None = None,
    multiline: bool | None = None,
    all_rows: bool = False,
) -> NumericColumn:
    """Return the numbers under the heading `name`.

    Parameters
    ----------
    bounds
        The public bounds. From 0 to 1, words for yes and no are numbers too.
    decimal, encoding
        The reader's settings of these names, if they are given.
    multiline
        Whether a quoted cell may hold line breaks. By default it may, unless they look like rows.
    all_rows
        Whether to count a row that looks like a total, and not to refuse it.

    Raises
    ------
    ValueError
        If the file has two readings, a row that looks like a total, or too many bad rows.
    """
    settings = {
        "decimal": decimal or "",
        "encoding": encoding or "",
        "multiline": multiline is not False,
    }
    source = FileSettings.from_config(Path(path), settings)
    findings = Findings()
    table = open_table(source, name, findings, max_rows=MAX_ROWS, show_progress=True)
    if table.keys.count(key(name)) > 1:
        raise ValueError(f"Several columns are headed {name!r}. Rename all but one.")
    index = table.keys.index(key(name))
    labels = table.labels.get(key(name))
    converter = converter_for(DeclaredColumn(name, *bounds), source, table.marks, labels)

    values = array("d")
    missing = 0
    first_gap = None
    totals = _TotalsCheck()
    for piece in table.pieces:
        findings_before = len(findings)
        numbers = converter.convert(piece.columns[index], piece.lines, findings)
        bad_cells = len(findings) - findings_before
        rows = [row for row, number in enumerate(numbers) if math.isfinite(number)]
        missing += len(numbers) - len(rows) - bad_cells
        if first_gap is None and len(rows) < len(numbers):
            first_gap = piece.lines[int(np.isfinite(numbers).argmin())]
        values.extend(numbers[row] for row in rows)
        other_columns = piece.columns[:index] + piece.columns[index + 1 :]
        if other_columns and not all_rows:
            for row in rows:
                totals.see(_label_of(row, other_columns), piece.lines[row])

    _refuse_open_choices(findings, is_multiline_chosen=multiline is not None)
    if not values or len(findings) > max(1, _MAX_SHARE_OF_BAD_ROWS * len(values)):
        cause = "has too many bad rows" if values else "holds no numbers"
        raise ValueError("\n".join([f"The column {name!r} of {path} {cause}.", *findings.texts()]))
    totals.finish()
    return NumericColumn(np.frombuffer(values), missing, first_gap, findings)


def _refuse_open_choices(findings: Findings, *, is_multiline_chosen: bool) -> None:
    for setting, cure in _CURES.items():
        line = findings.first_line_decided_by(setting)
        is_chosen = setting == "multiline" and is_multiline_chosen
        if line is not None and not is_chosen:
            raise ValueError(f"Line {line}: {cure}")


def _label_of(row: int, columns: list[Sequence[Cell]]) -> str:
    """Return what stands in for a row's id: its first cell, or else its first words."""
    first_cell = text_of(columns[0][row])
    if first_cell:
        return first_cell
    texts = (text_of(column[row]) for column in columns)
    return next((text for text in texts if any(map(str.isalpha, text))), "")


class _TotalsCheck:
    """Refuses a row whose label the reader would not take for a person's id.

    A label need not be an id, so it may well be blank, or "Max", or "N". Such a one is refused
    only among the last rows, and only if no row above those has it.
    """

    def __init__(self) -> None:
        self._lines_of_last_rows: dict[str, int] = {}
        self._labels_above = set[str]()
        self._has_a_person = False

    def see(self, label: str, line: int) -> None:
        """Take the label of the next row that has a value."""
        word = label.casefold().strip(" -:.")
        if not word or word in SUMMARIES_OR_NAMES:
            self._lines_of_last_rows.setdefault(word, line)
            return
        if is_summary(label):
            raise _looks_like_a_total(line)
        self._has_a_person = True
        self._labels_above.update(self._lines_of_last_rows)
        self._lines_of_last_rows.clear()

    def finish(self) -> None:
        """Judge the last rows, now that no more will come."""
        for word, line in self._lines_of_last_rows.items():
            if self._has_a_person and word not in self._labels_above:
                raise _looks_like_a_total(line)


def _looks_like_a_total(line: int) -> ValueError:
    return ValueError(
        f"Line {line} looks like a total or an average, not a person. Remove it, or pass "
        "--all-rows if it is a person."
    )
