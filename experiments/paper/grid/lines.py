"""Pareto lines of accuracy against epsilon: ours, and those that the paper published."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from experiments.paper.grid.blocks import GAUSSIAN, MVU, SIGNSGD
from experiments.support.results import Row, column, grouped, picked

# Read from the lines of the paper's Figure 4, so approximate.
PUBLISHED = {
    ("mnist", "scatter"): {
        GAUSSIAN: {2: 65.6, 4: 82.6, 8: 90.4, 16: 93.8, 32: 95.1},
        SIGNSGD: {2: 60.0, 4: 78.2, 8: 88.9, 16: 92.3, 32: 94.5},
        MVU: {2: 63.9, 4: 81.2, 8: 90.3, 16: 93.3, 32: 94.9},
    },
    ("cifar10", "scatter"): {
        GAUSSIAN: {4: 21.7, 8: 28.1, 16: 35.3, 32: 42.2},
        SIGNSGD: {4: 20.8, 8: 26.0, 16: 32.3, 32: 38.3},
        MVU: {4: 21.6, 8: 27.2, 16: 33.0, 32: 39.0},
    },
}
LABELS = ("dataset", "model", "clients", "grid", "mechanism", "sampler", "accountant")
"""The columns that all runs of a line share."""


def frontier(runs: Sequence[Row]) -> list[Row]:
    """Return the runs that no other beats on both epsilon and accuracy, by rising epsilon."""
    best_accuracy = -math.inf
    kept = []
    for run in sorted(runs, key=lambda run: (run["epsilon"], -run["accuracy"])):
        if run["accuracy"] > best_accuracy:
            best_accuracy = run["accuracy"]
            kept.append(run)
    return kept


def beside_published(runs: Sequence[Row]) -> list[Row]:
    """Return each line's accuracy at the published epsilons that its runs span.

    `line` is read between two runs, as the plot draws it. `best_run` is the best accuracy that a
    run reached within that epsilon.
    """
    rows = []
    for (dataset, model, name), own_runs in grouped(runs, "dataset", "model", "mechanism").items():
        line = frontier(own_runs)
        epsilons = column(own_runs, "epsilon")
        for epsilon, published in PUBLISHED.get((dataset, model), {}).get(name, {}).items():
            if not min(epsilons) <= epsilon <= max(epsilons):
                continue
            within = [run for run in line if run["epsilon"] <= epsilon]
            figures = {
                "epsilon": epsilon,
                "line": round(_height(line, epsilon), 2),
                "best_run": within[-1]["accuracy"],
                "published": published,
            }
            rows.append(picked(line[0], LABELS) | figures)
    return rows


def lead_of_mvu(runs: Sequence[Row]) -> float:
    """Return MVU's mean accuracy less signSGD's. Their runs must have matching epsilons."""
    by_mechanism = grouped(runs, "mechanism")
    mvu = statistics.fmean(column(by_mechanism[MVU,], "accuracy"))
    signsgd = statistics.fmean(column(by_mechanism[SIGNSGD,], "accuracy"))
    return float(mvu - signsgd)


def _height(line: Sequence[Row], epsilon: float) -> float:
    positions = np.log(column(line, "epsilon"))
    return float(np.interp(math.log(epsilon), positions, column(line, "accuracy")))
