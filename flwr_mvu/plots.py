"""Plots of tables and of training runs, for the commands and the ready apps.

They need no display. This module loads matplotlib, so the plugin imports it only to draw.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flwr_mvu.files import atomic_write
from flwr_mvu.tables.table import Table
from flwr_mvu.wording import counted

_DOTS_PER_INCH = 110
_BYTES_PER_MB = 1e6
_HEADROOM = 1.1


def new_figure(rows: int, columns: int, size: tuple[float, float] = (4, 3)) -> tuple[Figure, Any]:
    """Return a figure and its grid of axes, each with the width and height `size` in inches."""
    width, height = size
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the path's suffix names, or else as PNG."""
    file_format = path.suffix.removeprefix(".") or "png"
    with atomic_write(path) as file:
        figure.savefig(file, format=file_format, dpi=_DOTS_PER_INCH)


def draw_probabilities(axes: Axes, table: Table) -> None:
    """Draw a table's probabilities as an image, with its inputs down the side."""
    left, right = _letter_limits(table)
    image = axes.imshow(
        table.probabilities, aspect="auto", extent=(left, right, 1, 0), vmin=0, cmap="Blues"
    )
    axes.figure.colorbar(image, ax=axes, label="probability")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="letter", ylabel="input")


def draw_alphabet(axes: Axes, table: Table) -> None:
    """Draw the value of each letter that the table can send."""
    used_letters = np.flatnonzero(table.probabilities.any(axis=0))
    axes.bar(used_letters, table.alphabet[used_letters])
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="letter", ylabel="decoded value", xlim=_letter_limits(table))


def _letter_limits(table: Table) -> tuple[float, float]:
    """Return the ends of an axis on which each letter has a width of 1."""
    return -0.5, len(table.alphabet) - 0.5


def plot_table(table: Table, path: Path) -> None:
    """Plot a table's probabilities, alphabet and variance into a file."""
    figure, (probability_axes, alphabet_axes, variance_axes) = new_figure(rows=1, columns=3)
    draw_probabilities(probability_axes, table)
    draw_alphabet(alphabet_axes, table)
    inputs = np.linspace(0, 1, len(table.variances))
    variance_axes.plot(inputs, table.variances, marker=".")
    variance_axes.set(xlabel="input", ylabel="variance")
    bits = f"{table.input_bits} bits in, {table.output_bits} out"
    figure.suptitle(f"{table.metric} table, epsilon {table.epsilon:g}, {bits}")
    save_figure(figure, path)


def plot_training(
    rounds: Sequence[Mapping[str, Any]], summary: Mapping[str, Any], path: Path
) -> None:
    """Plot a run's accuracy, epsilon and traffic by round into a file.

    Parameters
    ----------
    rounds : sequence of mappings
        Each has `round`, `mvu-epsilon` and `mvu-upload-bytes`, and `accuracy` if it was evaluated.
        The download is drawn if each has `mvu-download-bytes`.
    summary : mapping
        What `describe_run` takes.
    path : Path
        The file to write.
    """
    figure, (accuracy_axes, epsilon_axes, traffic_axes) = new_figure(rows=1, columns=3)

    evaluated = [metrics for metrics in rounds if "accuracy" in metrics]
    evaluated_numbers = [metrics["round"] for metrics in evaluated]
    percentages = [100 * metrics["accuracy"] for metrics in evaluated]
    accuracy_axes.plot(evaluated_numbers, percentages, ".-")
    accuracy_axes.set(xlabel="round", ylabel="test accuracy (%)")

    numbers = [metrics["round"] for metrics in rounds]
    epsilons = [metrics["mvu-epsilon"] for metrics in rounds]
    epsilon_axes.step(numbers, epsilons, where="post")
    epsilon_axes.set(xlabel="round", ylabel="most epsilon spent")
    has_a_scale = 0 < summary["epsilon"] < np.inf
    epsilon_axes.set_ylim(0, _HEADROOM * summary["epsilon"] if has_a_scale else 1)

    for direction in ("upload", "download"):
        key = f"mvu-{direction}-bytes"
        if all(key in metrics for metrics in rounds):
            sizes = [metrics[key] for metrics in rounds]
            traffic_axes.plot(numbers, np.cumsum(sizes) / _BYTES_PER_MB, label=direction)
    traffic_axes.set(xlabel="round", ylabel="all nodes so far (MB)")
    traffic_axes.legend()

    figure.suptitle(describe_run(summary))
    save_figure(figure, path)


def describe_run(summary: Mapping[str, Any]) -> str:
    """Return a run's result and its whole guarantee, in words.

    `summary` has `accuracy`, `epsilon`, `delta`, `unit`, `adjacency`, `accountant` and
    `bytes_per_report`. After a secure sum it also has `colluders` and `local_epsilon`.
    """
    if summary["epsilon"] == np.inf:
        template = "Accuracy {accuracy:.1%} without privacy, {bytes_per_report:,} bytes a report"
        return template.format(**summary)
    template = (
        "Accuracy {accuracy:.1%} at epsilon {epsilon:.3g} for each {unit} ({adjacency}, "
        "delta {delta:g}"
    )
    if "accountant" in summary:
        template += ", {accountant} accountant"
    template += "), {bytes_per_report:,} bytes a report"
    if "colluders" in summary:
        colluders = counted(summary["colluders"], "member sides", "members side")
        template += f"\nThat holds if at most {colluders} with the server in the secure sum. "
        template += "Otherwise epsilon is {local_epsilon:.3g}"
    return template.format(**summary)
