"""`flwr-mvu mean`: the private mean of one column, with the scalar mechanism."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from flwr_mvu import ScalarMechanism, checks
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.cli.csv_column import read_column
from flwr_mvu.cli.options import AsJson
from flwr_mvu.mechanisms.steps.segments import segments
from flwr_mvu.progress import say
from flwr_mvu.reports.terminal import show


def mean(
    path: Annotated[Path, typer.Argument(help="A table with one row for each person.")],
    column: Annotated[str, typer.Option(help="The column's heading.")],
    low: Annotated[float, typer.Option(help="A public lower bound. Smaller values are raised.")],
    high: Annotated[float, typer.Option(help="A public upper bound. Larger values are lowered.")],
    epsilon: Annotated[float, typer.Option(min=0.01, max=30, help="Pure, for each row.")],
    bits: Annotated[int, typer.Option(min=1, max=5, help="Bits for each row.")] = 3,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if ambiguous.")] = None,
    encoding: Annotated[
        str | None, typer.Option(help="A code page other than Windows-1252, such as cp1251.")
    ] = None,
    all_rows: Annotated[
        bool, typer.Option("--all-rows", help="Also count rows that look like summaries.")
    ] = False,
    multiline: Annotated[
        bool | None, typer.Option(help="Whether a quoted cell may hold line breaks, if ambiguous.")
    ] = None,
    skip_missing: Annotated[
        bool, typer.Option("--skip-missing", help="Leave out rows that have no readable number.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Estimate a column's mean, with each row privatised on its own."""
    if decimal is not None:
        checks.choice("--decimal", decimal, (".", ","))
    values, missing, first_gap, findings = read_column(
        path,
        column,
        bounds=(low, high),
        decimal=decimal,
        encoding=encoding,
        multiline=multiline,
        all_rows=all_rows,
    )
    if not skip_missing:
        _refuse_missing(column, first_gap, findings.texts())
    for text in findings.texts():
        say(f"{text}\nA cell or row that cannot be read is left out.")
    if bits > 1:
        say("Choosing the table. That takes a few seconds the first time.")
    mechanism = ScalarMechanism.for_epsilon(epsilon, low=low, high=high, bits=bits)

    facts: dict[str, Any] = {
        "mean": _private_sum(mechanism, values) / len(values),
        "standard_error": math.sqrt(mechanism.max_variance / len(values)),
        "rows": len(values),
        "empty_rows": missing,
    }
    not_private = ["rows", "empty_rows", "standard_error"]
    if findings:
        facts["bad_rows"] = len(findings)
        not_private.append("bad_rows")
    facts["not_private"] = not_private
    guarantee = {"epsilon": mechanism.epsilon, "delta": 0, "unit": "row", "adjacency": REPLACE}
    show(facts | guarantee, as_json=as_json)


def _refuse_missing(column: str, first_gap: int | None, faults: list[str]) -> None:
    """Stop if a row has no readable number, as the mean of the others need not be everyone's."""
    if first_gap is not None:
        faults = [f"Line {first_gap} is the first with a missing value in {column!r}.", *faults]
    if faults:
        cure = "Mend such rows, or pass --skip-missing for the mean of the rows that have a number."
        raise ValueError("\n".join([*faults, cure]))


def _private_sum(mechanism: ScalarMechanism, values: np.ndarray) -> float:
    total = 0.0
    for segment in segments(len(values)):
        payload = mechanism.encode(values[segment])
        total += float(mechanism.decode(payload).sum())
    return total
