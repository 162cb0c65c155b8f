"""Private SGD over the paper's grids of hyperparameters, beside its published lines."""

from experiments.paper.grid import figures
from experiments.paper.grid.grids import grids_for
from experiments.paper.grid.lines import LABELS, beside_published, lead_of_mvu
from experiments.paper.grid.runs import run_grid
from experiments.support.jobs import JobRunner
from experiments.support.results import Row, column, grouped, picked, save_rows, spread


def reproduce(runner: JobRunner) -> None:
    """Write private_sgd.csv with a row for each run, its figures, and a summary."""
    grids = grids_for(runner.size, runner.data)
    runs = [run for grid in grids for run in run_grid(runner, grid, runner.seed)]
    save_rows(runner.output / "private_sgd.csv", runs)
    figures.draw(runs, runner.output)
    if runner.quick:
        save_rows(runner.output / "private_sgd_means.csv", _means(runs), show=True)
        print(f"MVU's mean accuracy less signSGD's: {lead_of_mvu(runs):+.1f} points")
    else:
        save_rows(runner.output / "private_sgd_lines.csv", beside_published(runs), show=True)


def _means(runs: list[Row]) -> list[Row]:
    """Return the mean accuracy of each mechanism at each epsilon."""
    rows = []
    for alike in grouped(runs, "mechanism", "epsilon").values():
        row = picked(alike[0], (*LABELS, "epsilon"))
        rows.append(row | {"runs": len(alike)} | spread("accuracy", column(alike, "accuracy")))
    return sorted(rows, key=lambda row: round(row["epsilon"], 1))
