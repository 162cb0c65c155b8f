"""`flwr-mvu design`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from flwr_mvu import Table, design_table
from flwr_mvu.cli.inspect import Plot, show_table
from flwr_mvu.reports.terminal import AsJson


def design(
    epsilon: Annotated[float, typer.Option(min=0.01, max=30)],
    input_bits: Annotated[int, typer.Option(min=1, max=10)] = 9,
    output_bits: Annotated[int, typer.Option(min=1, max=5)] = 1,
    metric: Annotated[str, typer.Option(help="l1, l2 or strict.")] = "l1",
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save it here.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace another file there.")] = False,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Design an MVU table."""
    wanted = epsilon, input_bits, output_bits, metric
    if output and output.is_dir():
        raise ValueError(f"{output} is a folder. Give a file, such as {output / 'table.json'}.")
    if output and output.exists() and not force and _design_in(output) != wanted:
        raise ValueError(f"{output} exists. Choose another name, or pass --force to replace it.")
    with Console(stderr=True).status("Designing the table"):
        table = design_table(*wanted)
    if output:
        table.save(output)
    show_table(table, plot, as_json)


def _design_in(path: Path) -> tuple[object, ...] | None:
    """Return the arguments of the table in a file, so that repeating a command is no error."""
    try:
        table = Table.load(path)
    except ValueError:
        return None
    return table.epsilon, table.input_bits, table.output_bits, table.metric
