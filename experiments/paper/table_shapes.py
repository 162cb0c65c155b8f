"""The paper's tables at 3 bits in and out, and error against output bits at 5 bits in."""

import itertools
from pathlib import Path

from experiments.support.jobs import JobRunner
from experiments.support.results import draw_lines, save_rows
from flwr_mvu import design_table
from flwr_mvu.plots import draw_alphabet, draw_probabilities, new_figure, save_figure

EPSILONS = (1, 3, 5, 10)
_OUTPUT_BITS = (1, 2, 3, 4, 5)
_QUICK_OUTPUT_BITS = (1, 2, 3)


def reproduce(runner: JobRunner) -> None:
    """Write tables.csv and output_bits.csv, each with its figure."""
    _write_tables(runner.output)
    _write_output_bits(runner)


def mean_variance(epsilon: float, output_bits: int) -> float:
    """Return the mean variance of the strict table with 5 input bits."""
    table = design_table(epsilon, input_bits=5, output_bits=output_bits, metric="strict")
    return float(table.variances.mean())


def _write_tables(folder: Path) -> None:
    figure, panels = new_figure(2, len(EPSILONS), size=(3.4, 2.7))
    rows = []
    for epsilon, (top, bottom) in zip(EPSILONS, panels.T, strict=True):
        table = design_table(epsilon, input_bits=3, output_bits=3, metric="strict")
        draw_probabilities(top, table)
        draw_alphabet(bottom, table)
        top.set_title(f"epsilon {epsilon}")
        for value, probabilities in zip(table.alphabet, table.probabilities.T, strict=True):
            by_input = {f"p{index}": each for index, each in enumerate(probabilities)}
            rows.append({"epsilon": epsilon, "value": value, **by_input})
    figure.suptitle("The paper's Figure 1: tables at a pure epsilon")
    save_figure(figure, folder / "tables.png")
    save_rows(folder / "tables.csv", rows)


def _write_output_bits(runner: JobRunner) -> None:
    jobs = list(itertools.product(EPSILONS, _QUICK_OUTPUT_BITS if runner.quick else _OUTPUT_BITS))
    variances = runner.run("Tables", mean_variance, jobs)
    rows = [
        {"epsilon": epsilon, "output_bits": bits, "mean_variance": variance}
        for (epsilon, bits), variance in zip(jobs, variances, strict=True)
    ]
    figure, axes = new_figure(1, 1, size=(5, 3.5))
    draw_lines(axes, rows, x="output_bits", y="mean_variance", label="epsilon")
    axes.set(yscale="log", xticks=_OUTPUT_BITS, title="Strict tables with 5 input bits")
    axes.legend(title="pure epsilon")
    figure.suptitle("The paper's Figure 5: output bits")
    save_figure(figure, runner.output / "output_bits.png")
    save_rows(runner.output / "output_bits.csv", rows)
