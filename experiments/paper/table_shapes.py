"""The paper's tables at 3 bits in and out, and error against output bits at 5 bits in."""

import itertools

from experiments.support.jobs import Study
from experiments.support.results import draw_lines, save_rows
from flwr_mvu import design_table
from flwr_mvu.plots import draw_alphabet, draw_probabilities, new_figure, save_figure

EPSILONS = (1, 3, 5, 10)


def mean_variance(epsilon: float, output_bits: int) -> float:
    return float(design_table(epsilon, 5, output_bits, "strict").variances.mean())


def reproduce(study: Study) -> None:
    figure, axes = new_figure(2, len(EPSILONS), (3.4, 2.7))
    letters = []
    for epsilon, (top, bottom) in zip(EPSILONS, axes.T, strict=True):
        table = design_table(epsilon, 3, 3, "strict")
        draw_probabilities(top, table)
        draw_alphabet(bottom, table)
        top.set_title(f"epsilon {epsilon}")
        letters += [
            {"epsilon": epsilon, "value": value} | {f"p{i}": p for i, p in enumerate(column)}
            for value, column in zip(table.alphabet, table.probabilities.T, strict=True)
        ]
    save_figure(figure, study.output / "tables.png")
    save_rows(study.output / "tables.csv", letters)

    jobs = list(itertools.product(EPSILONS, range(1, 4 if study.quick else 6)))
    variances = study.run("Tables", mean_variance, jobs)
    rows = [
        {"epsilon": epsilon, "output_bits": bits, "mean_variance": variance}
        for (epsilon, bits), variance in zip(jobs, variances, strict=True)
    ]
    figure, axes = new_figure(1, 1, (5, 3.5))
    draw_lines(axes, rows, "output_bits", "mean_variance", label="epsilon")
    axes.set(yscale="log", xticks=range(1, 6), title="Strict tables with 5 input bits")
    axes.legend(title="epsilon")
    save_figure(figure, study.output / "output_bits.png")
    save_rows(study.output / "output_bits.csv", rows)
