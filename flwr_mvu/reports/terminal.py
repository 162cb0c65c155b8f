"""Printing a command's result, for people or as JSON."""

import json
import textwrap
from collections.abc import Mapping
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flwr_mvu.progress import printable

_MOST_COLUMNS = 7
"""A wider table would break words on a narrow terminal, so its rows are listed."""
_SHORT = 18
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
RunConfig = Annotated[
    list[str] | None,
    typer.Option("--run-config", "-c", help="As for flwr run: 'key=value ...' or a TOML file."),
]


def show(facts: Mapping[str, Any], as_json: bool, titles: bool = False) -> None:
    """Print facts one a line, and lists of rows as tables."""
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if not (isinstance(value, list) and value and isinstance(value[0], dict)):
            print(f"{name.replace('_', ' ')}: {_format(value)}")
        elif len(value[0]) <= _MOST_COLUMNS:
            if titles:
                print(f"{name}:")
            Console().print(_table(value))
        else:
            for row in value:
                show({key: cell for key, cell in row.items() if cell not in (None, "")}, False)
                print()


def show_verdicts(facts: Mapping[str, Any], notes: list[str], findings: list[str]) -> None:
    show(facts, False)
    for label, texts in (("Note", notes), ("FINDING", findings)):
        for first, *rest in map(str.splitlines, texts):
            paragraph(f"{label}: {first}", "  ")
            print(*(_wrapped(line, "  ", "  ") + "\n" for line in rest), sep="", end="")


def paragraph(text: str, indent: str = "") -> None:
    print(f"\n{_wrapped(text, '', indent)}")


def _wrapped(text: str, first: str, others: str) -> str:
    return textwrap.fill(
        printable(text),
        80,
        initial_indent=first,
        subsequent_indent=others,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(rows: list[dict[str, Any]]) -> Table:
    """Only long cells are folded."""
    cells = {key: [_format(row[key]) for row in rows] for key in rows[0]}
    table = Table()
    for key, column in cells.items():
        width = max(map(len, [*column, *key.split("_")]))
        table.add_column(
            key.replace("_", " "), overflow="fold", width=width if width < _SHORT else None
        )
    for row in zip(*cells.values(), strict=True):
        table.add_row(*map(Text, row))
    return table


def _format(value: object) -> str:
    if value is None:
        return "none"
    if isinstance(value, list):
        return ", ".join(map(_format, value)) or "none"
    return printable(format(value, {float: ".6g", int: ","}.get(type(value), "")))
