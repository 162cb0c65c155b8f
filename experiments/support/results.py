"""Where results go, and how they are written and shown."""

import csv
import io
import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from rich.console import Console
from rich.table import Table

from flwr_mvu import checks
from flwr_mvu.files import atomic_write

RESULTS = Path(__file__).parents[2] / "results"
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


def read_rows(path: Path) -> list[Row]:
    """Return what `save_rows` wrote, so that it would write the same again."""
    with path.open(encoding="utf-8", newline="") as file:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _value(text: str) -> Any:
    return int(text) if text.isdigit() else checks.parsed(text, float)


def spread(name: str, values: Sequence[float]) -> Row:
    """Return the columns for the mean of `values` and for their sample standard deviation."""
    deviation = statistics.stdev(values) if len(values) > 1 else math.nan
    return {name: statistics.fmean(values), "deviation": deviation}


def draw_lines(
    axes: Axes, rows: Sequence[Row], x: str, y: str, label: str = "mechanism", size: int = 4
) -> None:
    """Draw one line for each label, with error bars if the rows have a deviation."""
    names = dict.fromkeys(row[label] for row in rows)
    for name, marker in zip(names, itertools.cycle("os^vDP*X<>")):
        line = [row for row in rows if row[label] == name]
        xs, ys, errors = ([row.get(key, 0) for row in line] for key in (x, y, "deviation"))
        axes.errorbar(xs, ys, errors, marker=marker, markersize=size, fillstyle="none", label=name)
    axes.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
    axes.grid(alpha=0.3)


def log_epsilon_axis(axes: Axes, ticks: Sequence[float]) -> None:
    """Put epsilon on a logarithmic axis with plain labels."""
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)
