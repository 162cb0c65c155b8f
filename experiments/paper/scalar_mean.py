"""Scalar mean estimation: the variance of one report at each input in [-1, 1]."""

import numpy as np

from experiments.paper.baselines import additive, cldp
from experiments.support.jobs import Study
from experiments.support.results import Row, draw_lines, save_rows
from flwr_mvu import ScalarMechanism, design_table, randomized_response_table
from flwr_mvu.plots import new_figure, save_figure

EPSILONS = (1, 3, 5)
CLIENTS = 100_000


def variances(epsilon: float) -> list[Row]:
    tables = {
        "MVU, 1 bit": design_table(epsilon, 3, 1, "strict"),
        "MVU, 3 bits": design_table(epsilon, 3, 3, "strict"),
        "bitwise RR, 3 bits": randomized_response_table(epsilon, bits=3, kind="bitwise"),
        "generalized RR, 3 bits": randomized_response_table(epsilon, bits=3),
    }
    mechanisms = {name: ScalarMechanism(table, -1, 1) for name, table in tables.items()}
    rng, rows = np.random.default_rng(0), []
    for x in np.linspace(-1, 1, 29).round(6):
        values = np.full(CLIENTS, x)
        reports = {name: each.decode(each.encode(values)) for name, each in mechanisms.items()}
        reports["CLDP, 1 bit"] = cldp.one_bit(values, epsilon, rng)
        reports["Laplace"] = additive.laplace(values, epsilon, rng)
        rows += [
            {"epsilon": epsilon, "mechanism": name, "input": x, "variance": np.mean((y - x) ** 2)}
            for name, y in reports.items()
        ]
    return rows


def reproduce(study: Study) -> None:
    results = study.run("Scalar means", variances, [(epsilon,) for epsilon in EPSILONS])
    figure, panels = new_figure(1, len(EPSILONS), (4.2, 3.8))
    for axes, epsilon, rows in zip(panels, EPSILONS, results, strict=True):
        draw_lines(axes, rows, "input", "variance")
        axes.set(title=f"pure epsilon {epsilon}", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    save_figure(figure, study.output / "scalar_mean.png")
    save_rows(study.output / "scalar_mean.csv", [row for rows in results for row in rows])
