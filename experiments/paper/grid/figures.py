"""The paper's Figures 4 and 6: a point for each run, and the Pareto lines."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from experiments.paper.grid.blocks import EVERY_BIT, EXACT_MOMENTS, GAUSSIAN, MVU, SIGNSGD
from experiments.paper.grid.lines import PUBLISHED, frontier
from experiments.support.results import (
    Row,
    column,
    grouped,
    legend_below,
    log_epsilon_axis,
    task_name,
)
from flwr_mvu.plots import new_figure, save_figure

_FIGURES = {
    "scatter": ("private_sgd.png", "The paper's Figure 4: private SGD"),
    "convnet": ("private_sgd_convnet.png", "The paper's Figure 6: private SGD"),
}
_COLOURS = {GAUSSIAN: "tab:blue", SIGNSGD: "tab:green", MVU: "tab:red"}
_EXTENTS = {"whole": "the whole grid", "subset": "a subset of the grid"}
_SAMPLERS = {EVERY_BIT: "every bit drawn", EXACT_MOMENTS: "sums drawn with exact moments"}


def draw(runs: Sequence[Row], folder: Path) -> None:
    """Write a figure for each model, with a panel for each data set."""
    for (model,), model_runs in grouped(runs, "model").items():
        file_name, title = _FIGURES[model]
        tasks = grouped(model_runs, "dataset").values()
        figure, _ = new_figure(1, len(tasks), size=(6.6, 5.8))
        for axes, task_runs in zip(figure.axes, tasks, strict=True):
            _draw_task(axes, task_runs)
        figure.suptitle(title)
        legend_below(figure, columns=3)
        save_figure(figure, folder / file_name)


def _draw_task(axes: Axes, runs: Sequence[Row]) -> None:
    first = runs[0]
    published = PUBLISHED.get((first["dataset"], first["model"]), {})
    for (name,), own_runs in grouped(runs, "mechanism").items():
        colour = _COLOURS[name]
        axes.scatter(*_points(own_runs), s=9, color=colour, alpha=0.3, linewidths=0)
        axes.plot(*_points(frontier(own_runs)), "o-", color=colour, markersize=3.5, label=name)
        if name in published:
            epsilons, accuracies = zip(*published[name].items(), strict=True)
            label = f"{name}, as published"
            axes.plot(epsilons, accuracies, "x--", color=colour, linewidth=1, label=label)

    shown = column(runs, "epsilon") + [epsilon for line in published.values() for epsilon in line]
    octaves = range(math.floor(math.log2(min(shown))), math.ceil(math.log2(max(shown))) + 1)
    log_epsilon_axis(axes, [2.0**octave for octave in octaves])
    axes.grid(alpha=0.3)
    axes.set_title(
        f"{task_name(first)}, {first['clients']:,} clients\n"
        f"{_EXTENTS[first['grid']]}, {_SAMPLERS[first['sampler']]}",
        fontsize="medium",
    )
    axes.set_xlabel(
        f"epsilon of a client ({first['adjacency']}, delta {first['delta']:g}, "
        f"{first['accountant']} accountant)"
    )
    axes.set_ylabel("test accuracy (%)")


def _points(runs: Sequence[Row]) -> tuple[list[float], list[float]]:
    return column(runs, "epsilon"), column(runs, "accuracy")
