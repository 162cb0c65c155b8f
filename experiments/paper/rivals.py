"""Mean estimation beside interpolated MVU and PrivUnitG, all with replace adjacency."""

import itertools

import numpy as np

from experiments.paper.baselines import later
from experiments.paper.vector_mean import client_vectors, encoded_mean
from experiments.support.jobs import Study
from experiments.support.results import Row, draw_lines, log_epsilon_axis, save_rows, spread
from flwr_mvu import Budget, GaussianMechanism, MVUMechanism
from flwr_mvu.plots import new_figure, save_figure

DIMENSION = 1024
EPSILONS = (1, 4, 8, 16)
NAMES = ("MVU, 1 bit", "interpolated MVU, 1 bit", "PrivUnitG, 32 bits")
SETTINGS = (("dense", 1), ("one-hot", 1), ("dense", 50))
"""The inputs, and the number of reports that share the budget."""


def measure(shape: str, reports: int, name: str, epsilon: float, clients: int, repeats: int) -> Row:
    """Return the squared error of one round's mean, over that of Gaussian noise."""
    budget, ratios = Budget(epsilon), []
    gaussian = GaussianMechanism.for_budget(budget, reports).expected_error(dimension=DIMENSION)
    for repeat in range(repeats):
        rng = np.random.default_rng(repeat)
        vectors = client_vectors("l2", clients, DIMENSION, rng)
        if shape == "one-hot":
            vectors[:] = np.eye(1, DIMENSION)
        if name == NAMES[0]:
            mean = encoded_mean(MVUMechanism.for_budget(budget, reports), vectors, repeat)
        elif name == NAMES[1]:
            mean = later.interpolated_mvu(vectors, budget, reports, rng).mean(axis=0)
        else:
            each = later.pure_epsilon_per_report(budget, reports)
            mean = later.priv_unit_g(vectors, each, rng).mean(axis=0)
        ratios.append(float(np.square(mean - vectors.mean(axis=0)).sum()) * clients / gaussian)
    facts = {"input": shape, "reports": reports, "mechanism": name, "epsilon": epsilon}
    return facts | spread("error_over_gaussian", ratios)


def reproduce(study: Study) -> None:
    size = (500, 2) if study.quick else (10_000, 5)
    grid = itertools.product(SETTINGS, NAMES, EPSILONS)
    rows = study.run("Rivals", measure, [(*setting, *rest, *size) for setting, *rest in grid])
    figure, panels = new_figure(1, len(SETTINGS), (4.2, 3.8))
    for axes, setting in zip(panels, SETTINGS, strict=True):
        chosen = [row for row in rows if (row["input"], row["reports"]) == setting]
        draw_lines(axes, chosen, "epsilon", "error_over_gaussian")
        log_epsilon_axis(axes, EPSILONS)
        axes.set(title="{} inputs, {} report(s)".format(*setting), ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, study.output / "rivals.png")
    save_rows(study.output / "rivals.csv", rows)
