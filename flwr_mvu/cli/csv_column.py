"""One numeric column of a CSV file, for `mean`. What could be misread throughout is refused."""

import math
from array import array
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_mvu.data import cells
from flwr_mvu.data.faults import Faults
from flwr_mvu.data.rows import find_header, rows_under
from flwr_mvu.data.totals import Summaries
from flwr_mvu.files import PathLike

MAX_ROWS = 10**8
_MOST_FAULTS = 0.1
"""With a larger share of bad rows, the mean of the others would mislead."""
_number = lru_cache(maxsize=2**16)(cells.number)


class Column(NamedTuple):
    values: np.ndarray
    missing: int
    faults: Faults


def read_column(
    path: PathLike, name: str, decimal: str | None = None, all_rows: bool = False
) -> Column:
    """Return the numbers under the heading `name`. `decimal` is "." or ",", or None to detect."""
    header, heading = find_header(Path(path), [name]), cells.key(name)
    if header.headings.count(heading) > 1:
        raise ValueError(f"Several columns are headed {name!r}. Rename all but one.")
    index, marks = header.headings.index(heading), decimal or header.marks
    values, missing, summaries, faults = array("d"), 0, Summaries(), Faults()
    for line, row, fault in rows_under(Path(path), header, show_progress=True):
        if fault:
            faults.in_row(line, fault)
        if not row:
            continue
        try:
            value = _number(cell := row.pop(index), marks)
        except cells.AmbiguousCell as error:
            raise ValueError(
                f"Line {line}: {cell!r} {error}. Pass --decimal . or --decimal , to say which is "
                "the decimal mark."
            ) from None
        except cells.BadCell as error:
            if cells.key(cell) != heading:  # Joined files repeat their headings.
                faults.in_cell(line, name, cell, error)
            continue
        if math.isnan(value):
            missing += 1
            continue
        if row and not all_rows:
            summaries.note(line, row[0] or "".join(row), len(values), cell)
        if len(values) == MAX_ROWS:
            raise ValueError(f"{path} has over {MAX_ROWS:,} rows. Split it.")
        values.append(value)
    if not values or len(faults) > max(1, _MOST_FAULTS * len(values)):
        cause = "has too many bad rows" if values else "holds no numbers"
        raise ValueError("\n".join([f"The column {name!r} of {path} {cause}.", *faults.texts()]))
    summaries.check(np.frombuffer(values))
    return Column(np.frombuffer(values), missing, faults)
