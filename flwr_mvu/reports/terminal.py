"""Printing a command's result, for people or as JSON.

Text may come from another party, so nothing that is printed for people can command a terminal.
"""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from flwr_mvu.progress import printable

_LINE_WIDTH = 80
_INDENT = "  "
_MOST_COLUMNS = 7
"""A wider table would break words on a narrow terminal, so its rows are listed."""
_FOLDED_WIDTH = 18
"""A column whose cells are all shorter than this is never folded."""


def show(facts: Mapping[str, Any], as_json: bool = False, *, titles: bool = False) -> None:
    """Print facts one to a line, and a list of dicts as a table, with its name if `titles`."""
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if not _is_list_of_rows(value):
            print(f"{_label(name)}: {_format(value)}")
        elif len(value[0]) > _MOST_COLUMNS:
            _list_rows(value)
        else:
            if titles:
                print(f"{name}:")
            Console().print(_table(value))


def show_verdicts(facts: Mapping[str, Any], notes: list[str], findings: list[str]) -> None:
    """Print facts, then notes and then findings, each as a paragraph."""
    show(facts)
    for note in notes:
        _labelled("Note", note)
    for finding in findings:
        _labelled("FINDING", finding)


def paragraph(text: str, indent: str = "") -> None:
    """Print a text after an empty line, wrapped, with `indent` before each line but the first."""
    print()
    print(_wrapped(text, first_indent="", indent=indent))


def _labelled(label: str, text: str) -> None:
    first, *others = text.splitlines()
    paragraph(f"{label}: {first}", _INDENT)
    for line in others:
        print(_wrapped(line, first_indent=_INDENT, indent=_INDENT))


def _wrapped(text: str, first_indent: str, indent: str) -> str:
    """Wrap a text at spaces alone, so that paths and settings can be copied."""
    return textwrap.fill(
        printable(text),
        width=_LINE_WIDTH,
        initial_indent=first_indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _is_list_of_rows(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _list_rows(rows: list[dict[str, Any]]) -> None:
    for row in rows:
        show({name: cell for name, cell in row.items() if cell not in (None, "")})
        print()


def _table(rows: list[dict[str, Any]]) -> Table:
    columns = {name: [_format(row[name]) for row in rows] for name in rows[0]}
    table = Table()
    for name, cells in columns.items():
        heading = _label(name)
        width = max(len(text) for text in [*cells, *name.split("_")])
        table.add_column(heading, overflow="fold", width=width if width < _FOLDED_WIDTH else None)
    for cells_of_a_row in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, cells_of_a_row))
    return table


def _label(name: str) -> str:
    return name.replace("_", " ")


def _format(value: object) -> str:
    if value is None:
        return "none"
    if isinstance(value, list):
        return ", ".join(map(_format, value)) or "none"
    if type(value) is bool:
        return "yes" if value else "no"
    if type(value) is float:
        return f"{value:.6g}"
    if type(value) is int:
        return f"{value:,}"
    return printable(format(value))
