"""Mean estimation beside interpolated MVU and PrivUnitG, all with replace adjacency."""

import itertools

import numpy as np

from experiments.paper.baselines import later
from experiments.paper.vector_mean import client_vectors, encoded_mean, squared_error
from experiments.support.jobs import JobRunner
from experiments.support.results import (
    Row,
    draw_lines,
    legend_below,
    log_epsilon_axis,
    save_rows,
    spread,
)
from flwr_mvu import Budget, GaussianMechanism, MVUMechanism
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.wording import counted

DIMENSION = 1024
EPSILONS = (1, 4, 8, 16)
MVU = "MVU, 1 bit"
INTERPOLATED_MVU = "interpolated MVU, 1 bit"
PRIV_UNIT = "PrivUnitG, 32 bits"
SETTINGS = (("dense", 1), ("one-hot", 1), ("dense", 50))
"""The inputs, and the number of reports that share the budget."""


def measure(shape: str, reports: int, name: str, epsilon: float, clients: int, repeats: int) -> Row:
    """Return the squared error of one round's mean, over that of Gaussian noise."""
    budget = Budget(epsilon)
    gaussian = GaussianMechanism.for_budget(budget, reports)
    gaussian_error = gaussian.expected_error(dimension=DIMENSION)
    ratios = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        vectors = client_vectors("l2", clients, DIMENSION, rng)
        if shape == "one-hot":
            vectors[:] = np.eye(1, DIMENSION)
        if name == MVU:
            mean = encoded_mean(MVUMechanism.for_budget(budget, reports), vectors, seed)
        elif name == INTERPOLATED_MVU:
            mean = later.interpolated_mvu(vectors, budget, reports, rng).mean(axis=0)
        else:
            pure_epsilon = later.pure_epsilon_per_report(budget, reports)
            mean = later.priv_unit_g(vectors, pure_epsilon, rng).mean(axis=0)
        ratios.append(squared_error(mean, vectors) * clients / gaussian_error)
    case = {"input": shape, "reports": reports, "mechanism": name, "epsilon": epsilon}
    return case | spread("error_over_gaussian", ratios)


def reproduce(runner: JobRunner) -> None:
    """Write rivals.csv and its figure."""
    clients = 500 if runner.quick else 10_000
    repeats = 2 if runner.quick else 5
    grid = itertools.product(SETTINGS, (MVU, INTERPOLATED_MVU, PRIV_UNIT), EPSILONS)
    jobs = [
        (shape, reports, name, epsilon, clients, repeats)
        for (shape, reports), name, epsilon in grid
    ]
    rows = runner.run("Rivals", measure, jobs)

    figure, panels = new_figure(1, len(SETTINGS), size=(4.2, 3.8))
    for axes, (shape, reports) in zip(panels, SETTINGS, strict=True):
        panel_rows = [row for row in rows if row["input"] == shape and row["reports"] == reports]
        draw_lines(axes, panel_rows, x="epsilon", y="error_over_gaussian")
        log_epsilon_axis(axes, EPSILONS)
        axes.set(title=f"{shape} inputs, {counted(reports, 'report')}", ylim=(0, None))
    figure.suptitle("Not in the paper: later mechanisms (rdp accountant)")
    legend_below(figure, columns=3)
    save_figure(figure, runner.output / "rivals.png")
    save_rows(runner.output / "rivals.csv", rows)
