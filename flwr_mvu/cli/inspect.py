"""`flwr-mvu inspect`, and the description of a table that `flwr-mvu design` shares."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from flwr_mvu.accounting.bounds.pure import local_epsilon
from flwr_mvu.cli.options import AsJson
from flwr_mvu.reports.terminal import show
from flwr_mvu.tables.table import Table

Plot = Annotated[
    Path | None,
    typer.Option(
        help="Draw the table's probabilities, alphabet and variance into this .png, .pdf or .svg."
    ),
]


def inspect(
    path: Annotated[Path, typer.Argument(help="A file from flwr-mvu design or Table.save.")],
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Verify a table's file, and describe the table.

    PATH is a file from flwr-mvu design or Table.save. The command exits with an error if the table
    is damaged, biased, or less private than it says. Otherwise it prints the table's design, its
    mean variance, its largest bias, its alphabet, and its local epsilon: the pure epsilon of one
    letter between any two inputs.

    Example: flwr-mvu inspect table.json --plot table.png
    """
    show_table(Table.load(path), plot, as_json=as_json)


def show_table(table: Table, plot: Path | None, *, as_json: bool) -> None:
    """Print a table's facts, and draw it into the file `plot` if that is given."""
    if plot is not None:
        from flwr_mvu.plots import plot_table  # Loads matplotlib.

        plot_table(table, plot)
    inputs = np.linspace(0, 1, len(table.probabilities))
    biases = table.probabilities @ table.alphabet - inputs
    facts = {
        "metric": table.metric,
        "epsilon": table.epsilon,
        "input_bits": table.input_bits,
        "output_bits": table.output_bits,
        "mean_variance": float(table.variances.mean()),
        "max_bias": float(np.abs(biases).max()),
        "local_epsilon": local_epsilon(table),
        "alphabet": table.alphabet.tolist(),
    }
    show(facts, as_json=as_json)
