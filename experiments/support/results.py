"""Where results go, and how they are written and drawn."""

import csv
import io
import itertools
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from flwr_mvu import checks
from flwr_mvu.files import atomic_write

RESULTS = Path(__file__).parents[2] / "results"
Row = dict[str, Any]
_NAMES = {
    "mnist": "MNIST",
    "cifar10": "CIFAR-10",
    "scatter": "scattering model",
    "convnet": "ConvNet",
}
_MARKERS = "os^vDP*X<>"


def save_rows(path: Path, rows: Sequence[Mapping[str, Any]], *, show: bool = False) -> None:
    """Write rows with the same keys as CSV, with floats to seven digits. `show` prints them too."""
    header = list(rows[0])
    lines = [[_cell_text(value) for value in row.values()] for row in rows]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *lines])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
    if show:
        table = Table(*header, title=str(path))
        for line in lines:
            table.add_row(*line)
        Console(width=160).print(table)


def read_rows(path: Path) -> list[Row]:
    """Return what `save_rows` wrote, so that it would write the same again."""
    with path.open(encoding="utf-8", newline="") as file:
        lines = list(csv.DictReader(file))
    return [{key: _cell_value(text) for key, text in line.items()} for line in lines]


def picked(row: Mapping[str, Any], keys: Iterable[str]) -> Row:
    """Return these columns of a row, in this order."""
    return {key: row[key] for key in keys}


def rounded(row: Mapping[str, Any], digits: int) -> Row:
    """Return a row of numbers with each rounded."""
    return {key: round(float(value), digits) for key, value in row.items()}


def column(rows: Iterable[Row], key: str) -> list[Any]:
    """Return each row's value for this key."""
    return [row[key] for row in rows]


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows that share their values for these keys, in the order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def task_name(row: Row) -> str:
    """Return a row's data set and model, in words."""
    return f"{_NAMES[row['dataset']]}, {_NAMES[row['model']]}"


def spread(name: str, values: Sequence[float]) -> Row:
    """Return the columns for the mean of `values` and for their sample standard deviation."""
    deviation = statistics.stdev(values) if len(values) > 1 else math.nan
    return {name: statistics.fmean(values), "deviation": deviation}


def draw_lines(
    axes: Axes, rows: Sequence[Row], x: str, y: str, label: str = "mechanism", size: int = 4
) -> None:
    """Draw column `y` against column `x`, with a line for each value in the column `label`.

    Rows with a deviation get error bars. `size` is that of the markers.
    """
    names = dict.fromkeys(column(rows, label))
    for name, marker in zip(names, itertools.cycle(_MARKERS)):
        line = [row for row in rows if row[label] == name]
        axes.errorbar(
            column(line, x),
            column(line, y),
            yerr=[row.get("deviation", 0) for row in line],
            marker=marker,
            markersize=size,
            fillstyle="none",
            label=name,
        )
    axes.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
    axes.grid(alpha=0.3)


def legend_below(figure: Figure, columns: int) -> None:
    """Put the first panel's legend below all panels."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def log_epsilon_axis(axes: Axes, ticks: Sequence[float]) -> None:
    """Put epsilon on a logarithmic axis with plain labels."""
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def _cell_text(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _cell_value(text: str) -> Any:
    return int(text) if text.isdigit() else checks.parsed(text, float)
