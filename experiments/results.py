"""Where results go, and how they are written and shown."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from flwr_mvu.files import atomic_write

RESULTS = Path(__file__).parent.parent / "results"
Row = dict[str, Any]


def save_rows(path: Path, rows: Sequence[Mapping[str, Any]], show: bool = False) -> None:
    """Write rows with the same keys as CSV, with floats to seven digits."""
    cells = [[f"{v:.7g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *cells])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
    if show:
        table = Table(*rows[0], title=str(path))
        for row in cells:
            table.add_row(*row)
        Console(width=160).print(table)
