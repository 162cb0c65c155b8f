"""Scalar mean estimation: the variance of one report at each input in [-1, 1]."""

import itertools

import numpy as np

from experiments.paper.baselines import additive, cldp
from experiments.support.jobs import JobRunner
from experiments.support.results import Row, draw_lines, legend_below, save_rows
from flwr_mvu import ScalarMechanism, design_table, randomized_response_table
from flwr_mvu.plots import new_figure, save_figure

EPSILONS = (1, 3, 5)
CLIENTS = 100_000
_INPUTS = np.linspace(-1, 1, 29).round(6)


def variances(epsilon: float) -> list[Row]:
    """Return each mechanism's measured variance at each input."""
    tables = {
        "MVU, 1 bit": design_table(epsilon, input_bits=3, output_bits=1, metric="strict"),
        "MVU, 3 bits": design_table(epsilon, input_bits=3, output_bits=3, metric="strict"),
        "bitwise RR, 3 bits": randomized_response_table(epsilon, bits=3, kind="bitwise"),
        "generalized RR, 3 bits": randomized_response_table(epsilon, bits=3),
    }
    mechanisms = {name: ScalarMechanism(table, low=-1, high=1) for name, table in tables.items()}
    rng = np.random.default_rng(0)
    rows = []
    for value in _INPUTS:
        values = np.full(CLIENTS, value)
        reports = {name: each.decode(each.encode(values)) for name, each in mechanisms.items()}
        reports["CLDP, 1 bit"] = cldp.one_bit(values, epsilon, rng)
        reports["Laplace"] = additive.laplace(values, epsilon, rng)
        for name, decoded in reports.items():
            case = {"epsilon": epsilon, "mechanism": name, "input": value}
            rows.append(case | {"variance": np.mean((decoded - value) ** 2)})
    return rows


def reproduce(runner: JobRunner) -> None:
    """Write scalar_mean.csv and its figure."""
    results = runner.run("Scalar means", variances, [(epsilon,) for epsilon in EPSILONS])
    figure, panels = new_figure(1, len(EPSILONS), size=(4.2, 3.8))
    for axes, epsilon, rows in zip(panels, EPSILONS, results, strict=True):
        draw_lines(axes, rows, x="input", y="variance")
        axes.set(title=f"pure epsilon {epsilon}", ylim=(0, None))
    figure.suptitle("The paper's Figure 2: scalar means")
    legend_below(figure, columns=6)
    save_figure(figure, runner.output / "scalar_mean.png")
    save_rows(runner.output / "scalar_mean.csv", list(itertools.chain(*results)))
