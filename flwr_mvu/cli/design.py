"""`flwr-mvu design`, the command for `design_table`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from flwr_mvu.cli.inspect import Plot, show_table
from flwr_mvu.cli.options import AsJson
from flwr_mvu.tables.closed_forms import EPSILON_RANGE
from flwr_mvu.tables.design import design_of, design_table
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import MAX_INPUT_BITS, MAX_OUTPUT_BITS


def design(
    epsilon: Annotated[
        float,
        typer.Option(
            min=EPSILON_RANGE[0],
            max=EPSILON_RANGE[1],
            help="The privacy of one letter, in the sense of --metric.",
        ),
    ],
    input_bits: Annotated[
        int,
        typer.Option(
            min=1, max=MAX_INPUT_BITS, help="The table has a row for each of 2^bits inputs."
        ),
    ] = 9,
    output_bits: Annotated[
        int, typer.Option(min=1, max=MAX_OUTPUT_BITS, help="The bits that are sent for a number.")
    ] = 1,
    metric: Annotated[
        str,
        typer.Option(
            help="The largest log-ratio between two inputs: epsilon times their distance for l1, "
            "times its square for l2, and epsilon itself for strict."
        ),
    ] = "l1",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the table into this JSON file.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace a file that holds anything else.")
    ] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Design an MVU table, and describe it.

    The table is unbiased and private, with the least mean variance that the search finds. One
    output bit has a closed form. More bits take from a second to a minute, and the result is
    cached.

    Example: flwr-mvu design --epsilon 3 --input-bits 5 --output-bits 3 -o table.json
    """
    if output is not None:
        if output.is_dir():
            raise ValueError(f"{output} is a folder. Give a file, such as {output / 'table.json'}.")
        wanted = (epsilon, input_bits, output_bits, metric)
        if output.exists() and not force and _design_in(output) != wanted:
            raise ValueError(
                f"{output} exists. Choose another name, or pass --force to replace it."
            )
    with Console(stderr=True).status("Designing the table"):
        table = design_table(epsilon, input_bits, output_bits, metric)
    if output is not None:
        table.save(output)
    show_table(table, plot, as_json=as_json)


def _design_in(path: Path) -> tuple[float, int, int, str] | None:
    """Return the design of the table in a file, if any, so that repeating a command is no error."""
    try:
        return design_of(Table.load(path))
    except ValueError:
        return None
