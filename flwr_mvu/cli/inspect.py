"""`flwr-mvu inspect`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from flwr_mvu import Table
from flwr_mvu.accounting.bounds.pure import local_epsilon
from flwr_mvu.reports.terminal import AsJson, show

Plot = Annotated[Path | None, typer.Option(help="Draw the table into this .png, .pdf or .svg.")]


def inspect(path: Path, plot: Plot = None, as_json: AsJson = False) -> None:
    """Verify a table file and describe it."""
    show_table(Table.load(path), plot, as_json)


def show_table(table: Table, plot: Path | None, as_json: bool) -> None:
    """Describe a table, and draw it if asked."""
    if plot:
        from flwr_mvu.plots import plot_table

        plot_table(table, plot)
    grid = np.linspace(0, 1, len(table.probabilities))
    facts = {
        "metric": table.metric,
        "epsilon": table.epsilon,
        "input_bits": table.input_bits,
        "output_bits": table.output_bits,
        "mean_variance": float(table.variances.mean()),
        "max_bias": float(np.abs(table.probabilities @ table.alphabet - grid).max()),
        "local_epsilon": local_epsilon(table),
        "alphabet": table.alphabet.tolist(),
    }
    show(facts, as_json)
