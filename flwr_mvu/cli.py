"""The `flwr-mvu` command."""

import json
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.table import Column
from rich.table import Table as TextTable
from rich.text import Text

from flwr_mvu import Budget, ScalarMechanism, Table, checks, design_table
from flwr_mvu.accounting.adjacency import REPLACE, ZERO_OUT
from flwr_mvu.accounting.budget import DEFAULT_DELTA, check_delta
from flwr_mvu.accounting.ledger import counts_for, read_ledger
from flwr_mvu.accounting.pure import local_epsilon
from flwr_mvu.accounting.spend import covers, total_cost
from flwr_mvu.csv_column import read_column
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import mechanism_for_budget

app = typer.Typer(
    help="Local differential privacy in a few bits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the table into this .png, .pdf or .svg.")]


@app.command()
def design(
    epsilon: Annotated[float, typer.Option(help="0.01 to 30.")],
    input_bits: Annotated[int, typer.Option(help="1 to 10.")] = 9,
    output_bits: Annotated[int, typer.Option(help="1 to 5.")] = 1,
    metric: Annotated[str, typer.Option(help="l1, l2 or strict.")] = "l1",
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save it here.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Design a table."""
    with Console(stderr=True).status("Designing the table"):
        table = design_table(epsilon, input_bits, output_bits, metric)
    if output:
        table.save(output)
    _show_table(table, plot, as_json)


@app.command()
def inspect(path: Path, plot: Plot = None, as_json: AsJson = False) -> None:
    """Verify a table file and describe it."""
    _show_table(Table.load(path), plot, as_json)


@app.command()
def plan(
    epsilon: Annotated[float, typer.Option(help="Each client's budget for the whole run.")],
    dimension: Annotated[int, typer.Option(help="The number of trained parameters.")],
    clients: Annotated[int, typer.Option(help="The clients averaged in a round.")],
    reports: Annotated[int, typer.Option(help="The reports of each client.")] = 1,
    delta: float = DEFAULT_DELTA,
    clip_norm: float = 1.0,
    adjacency: Annotated[str, typer.Option(help="replace or zero-out.")] = REPLACE,
    bits: Annotated[int, typer.Option(help="MVU's bits for each coordinate.")] = 1,
    max_bytes: Annotated[int, typer.Option(help="The cap of the second MVU row.")] = 512,
    as_json: AsJson = False,
) -> None:
    """Compare the bytes and the expected squared L2 error of a round's mean."""
    budget, rows = Budget(epsilon, delta), []
    checks.integer("clients", clients)
    checks.choice("adjacency", adjacency, (REPLACE, ZERO_OUT))
    shared: dict[str, Any] = {"reports": reports, "clip_norm": clip_norm, "adjacency": adjacency}

    def build(name: str, **options: Any) -> Mechanism:
        return mechanism_for_budget(name, budget, **shared, **options)

    for label, mechanism in {
        "mvu": build("mvu", bits=bits),
        "mvu-capped": build("mvu", bits=bits, max_bytes=max_bytes),
        "gaussian": build("gaussian"),
        "signsgd": build("signsgd"),
        "index": build("index"),
    }.items():
        error = mechanism.expected_error(dimension=dimension) / clients
        rows.append(
            {
                "mechanism": label,
                "bytes_per_report": mechanism.payload_bytes(dimension=dimension),
                "squared_error": error,
                "noise_in_clip_norms": math.sqrt(error) / clip_norm,
                "epsilon": mechanism.epsilon(delta, reports, dimension=dimension),
            }
        )
    _show({"delta": delta, "unit": "client", "adjacency": adjacency, "mechanisms": rows}, as_json)


@app.command()
def mean(
    path: Annotated[Path, typer.Argument(help="A CSV file with one row for each person.")],
    column: Annotated[str, typer.Option(help="The column's heading.")],
    low: Annotated[float, typer.Option(help="A public lower bound. Smaller values are raised.")],
    high: Annotated[float, typer.Option(help="A public upper bound. Larger values are lowered.")],
    epsilon: Annotated[float, typer.Option(help="The pure epsilon of each row, 0.01 to 30.")],
    bits: Annotated[int, typer.Option(help="Bits for each row, 1 to 5.")] = 3,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if ambiguous.")] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a column's mean, with each row privatised on its own."""
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    values, missing = read_column(path, column, decimal)
    mechanism = ScalarMechanism.for_epsilon(epsilon, low=low, high=high, bits=bits)
    facts = {
        "mean": float(mechanism.decode(mechanism.encode(values)).mean()),
        "standard_error": math.sqrt(mechanism.max_variance / len(values)),
        "rows": len(values),
        "empty_rows": missing,
        "not_private": ["rows", "empty_rows", "standard_error"],
    }
    guarantee = {"epsilon": mechanism.epsilon, "delta": 0, "unit": "row", "adjacency": REPLACE}
    _show(facts | guarantee, as_json)


@app.command()
def ledger(path: Path, delta: float = DEFAULT_DELTA, as_json: AsJson = False) -> None:
    """Show what a node has spent."""
    accounts, entries = [], []
    check_delta(delta)
    stored = read_ledger(path)
    for name, account in stored.items():
        counted = [e for owner in stored if counts_for(owner, name) for e in stored[owner].values()]
        schemes = [entry.scheme for entry in counted]
        weakest = max(schemes, key=lambda scheme: sum(covers(other, scheme) for other in schemes))
        accounts.append(
            {
                "account": name,
                "epsilon": _finite(total_cost(counted).epsilon(delta, counted[0].accountant)),
                "accountant": counted[0].accountant,
                "renyi_epsilon": _finite(total_cost(counted).epsilon(delta)),
                "pure_epsilon": _finite(total_cost(counted).pure),
                "unit": weakest.unit,
                "adjacency": weakest.adjacency,
                "reports": sum(entry.reports for entry in counted),
            }
        )
        entries += [
            {"account": name, "reports": e.reports, "batches": s.batches, "mechanism": s.mechanism}
            for s, e in account.items()
        ]
    _show({"delta": delta, "accounts": accounts, "entries": entries}, as_json)


def _finite(epsilon: float) -> float | None:
    return epsilon if math.isfinite(epsilon) else None


def _show_table(table: Table, plot: Path | None, as_json: bool) -> None:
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
    _show(facts, as_json)


def _show(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print facts one a line, and lists of rows as tables."""
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            table = TextTable(*(Column(key.replace("_", " "), overflow="fold") for key in value[0]))
            for row in value:
                table.add_row(*(Text(_format(cell)) for cell in row.values()))
            Console().print(table)
        else:
            print(f"{name.replace('_', ' ')}: {_format(value)}")


def _format(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_format, value)) or "none"
    return format(value, {float: ".6g", int: ","}.get(type(value), ""))


def main() -> None:
    """Run the command. Bad input ends it with one message, not a traceback."""
    try:
        app()
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")
