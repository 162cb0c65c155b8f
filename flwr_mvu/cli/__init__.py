"""The `flwr-mvu` command.

Each subcommand has a module that parses its arguments, calls the library and prints. Its docstring
is its help. It imports Flower and other slow packages only when it runs, so that `--help` is quick.
"""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from flwr_mvu.cli.check import check
from flwr_mvu.cli.compare import compare
from flwr_mvu.cli.demo import demo
from flwr_mvu.cli.design import design
from flwr_mvu.cli.federation import federation
from flwr_mvu.cli.inspect import inspect
from flwr_mvu.cli.keygen import keygen
from flwr_mvu.cli.ledger import ledger
from flwr_mvu.cli.mean import mean
from flwr_mvu.cli.new import new
from flwr_mvu.cli.node import node
from flwr_mvu.cli.plan import plan
from flwr_mvu.cli.run import run
from flwr_mvu.progress import printable

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",  # It wraps a docstring's paragraphs, and keeps its brackets.
)
for command in (demo, compare, new, plan, check, run, keygen, ledger, mean, design, inspect):
    app.command()(command)
app.add_typer(node, name="node")
app.add_typer(federation, name="federation")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"flwr-mvu {version('flwr-mvu')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Local differential privacy for Flower, in a few bits."""


def main() -> None:
    """Run the command. Bad input ends it with one message, not a traceback."""
    try:
        app(prog_name="flwr-mvu")
    except (ValueError, OSError) as error:
        lines = f"Error: {error}".split("\n")
        sys.exit("\n".join(printable(line) for line in lines))
