"""The limits on a table's rows and columns, in any format. No study moves them."""

from pathlib import Path

MAX_ROWS = 2**22
MAX_COLUMNS = 2**15
MAX_CELLS = 2**30


def check_shape(path: Path, rows: int, columns: int, max_rows: int) -> None:
    """Refuse a table of this many rows and columns, if they are too many."""
    if rows > max_rows:
        raise ValueError(f"{path} has over {max_rows:,} rows, which is the limit. Give fewer.")
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} has over {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells, which are the "
            "limits. Leave out some columns."
        )
