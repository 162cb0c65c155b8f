"""The figure of private_sgd.py."""

import math
from pathlib import Path

from matplotlib.axes import Axes

from experiments.support.results import Row, draw_lines, log_epsilon_axis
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


def draw(rows: list[Row], folder: Path) -> None:
    tasks: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        tasks.setdefault((row["dataset"], row["model"]), []).append(row)
    figure, _ = new_figure(1, len(tasks), (4.6, 4.6) if len(tasks) > 1 else (8, 5))
    for axes, (task, chosen) in zip(figure.axes, tasks.items(), strict=True):
        _frontiers(axes, task, chosen)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=min(5, 3 * len(tasks)))
    save_figure(figure, folder / "private_sgd.png")


def _frontiers(axes: Axes, task: tuple[str, str], rows: list[Row]) -> None:
    kept = []
    for name in dict.fromkeys(row["mechanism"] for row in rows):
        line = [row for row in rows if row["mechanism"] == name]
        kept += [line[i] for i in frontier([(row["epsilon"], row["accuracy"]) for row in line])]
    draw_lines(axes, kept, "epsilon", "accuracy")
    for (name, points), style in zip(PUBLISHED.get(task, {}).items(), ("k--", "k:"), strict=False):
        axes.plot(list(points), list(points.values()), style, label=f"{name}, as published")
    octaves = [round(math.log2(row["epsilon"])) for row in kept]
    log_epsilon_axis(axes, [2.0**octave for octave in range(min(octaves), max(octaves) + 1)])
    axes.set(title=", ".join(task), xlabel="epsilon (zero-out, delta 1e-5)")
    axes.set_ylabel("test accuracy (%)")
