"""The figure of private_sgd.py."""

import math
from pathlib import Path

from matplotlib.axes import Axes

from experiments.support.results import Row, column, draw_lines, legend_below, log_epsilon_axis
from experiments.training.tuning import frontier
from flwr_mvu.plots import new_figure, save_figure

# Read from the Pareto lines of the paper's Figure 4, so approximate. Each is the best of a sweep.
PUBLISHED = {
    ("mnist", "scatter"): {
        "Gaussian": {2: 65.6, 4: 82.6, 8: 90.4, 16: 93.8},
        "MVU": {2: 63.9, 4: 81.2, 8: 90.3, 16: 93.3},
    },
    ("cifar10", "scatter"): {
        "Gaussian": {4: 21.7, 8: 28.1, 16: 35.3},
        "MVU": {4: 21.6, 8: 27.2, 16: 33.0},
    },
}
_STYLES = {"Gaussian": "k--", "MVU": "k:"}


def draw(rows: list[Row], folder: Path) -> None:
    """Write private_sgd.png, with a panel for each data set and model."""
    tasks: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        tasks.setdefault((row["dataset"], row["model"]), []).append(row)
    figure, _ = new_figure(1, len(tasks), size=(4.6, 4.6) if len(tasks) > 1 else (8, 5))
    for axes, (task, task_rows) in zip(figure.axes, tasks.items(), strict=True):
        _draw_frontiers(axes, task, task_rows)
    legend_below(figure, columns=min(5, 3 * len(tasks)))
    save_figure(figure, folder / "private_sgd.png")


def _draw_frontiers(axes: Axes, task: tuple[str, str], rows: list[Row]) -> None:
    on_a_frontier = []
    for name in dict.fromkeys(column(rows, "mechanism")):
        line = [row for row in rows if row["mechanism"] == name]
        points = [(row["epsilon"], row["accuracy"]) for row in line]
        on_a_frontier += [line[index] for index in frontier(points)]
    draw_lines(axes, on_a_frontier, x="epsilon", y="accuracy")
    for name, accuracies in PUBLISHED.get(task, {}).items():
        label = f"{name}, as published"
        axes.plot(list(accuracies), list(accuracies.values()), _STYLES[name], label=label)
    octaves = [round(math.log2(row["epsilon"])) for row in on_a_frontier]
    log_epsilon_axis(axes, [2.0**octave for octave in range(min(octaves), max(octaves) + 1)])
    axes.set(title=", ".join(task), xlabel="epsilon (zero-out, delta 1e-5)")
    axes.set_ylabel("test accuracy (%)")
