"""The columns that a study declares: public bounds or categories, and how their cells are read."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flwr_mvu.queries.columns import Category, Number
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.combining import WAYS
from flwr_mvu.study.reader.source import NUMBER, listed, nearest

MAX_COLUMNS = 200
MAX_VALUES = 200
"""Of a column's categories, and of its codes for missing."""
MAX_NAME = 256
COLUMN_TABLES = ("columns", "missing", "combine")
"""The tables of the settings whose lines are named after columns."""
_BOUNDS = re.compile(rf"\s*([+-]?{NUMBER})\s+to\s+([+-]?{NUMBER})\s*")
_BOUNDS_WITH_COMMAS = re.compile(r"[\d\s.,+-]+to[\d\s.,+-]+")
_HOW_TO_DECLARE = 'Write bounds as "0 to 110", or categories as "female, male".'


def declared_columns(config: Mapping[str, Any]) -> dict[str, DeclaredColumn]:
    """Return a run config's columns by their keys, sorted by name, as Flower keeps no order."""
    declared = _table(config, "columns")
    if not 1 <= len(declared) <= MAX_COLUMNS:
        raise ValueError(
            f"Declare 1 to {MAX_COLUMNS} columns under [tool.flwr.app.config.columns]."
        )
    names = {key(name): name for name in sorted(declared)}
    if len(names) < len(declared) or "" in names:
        raise ValueError("Each column needs a name that differs by more than case or spaces.")

    missing = _table_by_key(config, "missing", names)
    combine = _table_by_key(config, "combine", names)
    default_combine = config.get("combine") or ("first" if combine else "")
    return {
        column: declared_column(
            name,
            declared[name],
            missing=missing.get(column, ""),
            combine=combine.get(column) or default_combine,
        )
        for column, name in names.items()
    }


def declared_column(
    name: str, text: object, missing: object = "", combine: object = ""
) -> DeclaredColumn:
    """Return the column that these settings declare.

    Parameters
    ----------
    name
        The column's heading.
    text
        Bounds, as in "0 to 110", or categories, as in "female, male".
    missing
        The codes that stand for a missing value, as in "999, unknown".
    combine
        How a person's rows become one: "first", "last", "mean" or "any". Empty keeps them apart.

    Raises
    ------
    ValueError
        With the column's name and the cure, if a setting cannot be read.
    """
    try:
        column = _with_bounds_or_categories(name, text)
        codes = tuple(code for code in listed(str(missing)) if code)
        column = replace(column, missing=codes)
        _check_texts(column)
        _check_combine(column, combine)
    except ValueError as error:
        raise ValueError(f"In the settings of the column {name!r:.100}: {error}") from None
    return replace(column, combine=str(combine))


def summary_of(column: DeclaredColumn) -> Number | Category:
    """Return the column as the plugin's queries declare one. A category's cells hold indices."""
    if column.values:
        return Category(range(len(column.values)))
    return Number(column.low, column.high)


def _table(config: Mapping[str, Any], table: str) -> dict[str, Any]:
    """Return the lines of a table, which Flower has flattened to `table.name`."""
    prefix = f"{table}."
    return {
        setting.removeprefix(prefix): value
        for setting, value in config.items()
        if setting.startswith(prefix)
    }


def _table_by_key(
    config: Mapping[str, Any], table: str, names: Mapping[str, str]
) -> dict[str, Any]:
    """Return the lines of a table by their columns' keys, and refuse one for no declared column."""
    lines = {key(name): value for name, value in _table(config, table).items()}
    for column in lines:
        if column not in names:
            raise ValueError(
                f"The setting '{table}.{column:.100}' is for no declared column. The nearest is "
                f"{names[nearest(column, names, 0)]!r:.100}."
            )
    return lines


def _with_bounds_or_categories(name: str, text: object) -> DeclaredColumn:
    if not isinstance(text, str):
        raise ValueError(f"{text!r} is not text in quotes. {_HOW_TO_DECLARE}")
    match = _BOUNDS.fullmatch(text[:MAX_NAME])
    if match:
        bounds = Number(float(match[1]), float(match[2]))
        return DeclaredColumn(name, bounds.low, bounds.high)

    values = listed(text)
    # "0 to 1,000" would otherwise pass for the two categories "0 to 1" and "000".
    has_commas_in_bounds = text.count(" to ") == 1 and _BOUNDS_WITH_COMMAS.fullmatch(text)
    if len(values) < 2 or not all(values) or has_commas_in_bounds:
        raise ValueError(f"{text!r:.200} cannot be read. {_HOW_TO_DECLARE} Numbers take no commas.")
    if len(values) > MAX_VALUES or len(set(map(key, values))) < len(values):
        raise ValueError(f"Give at most {MAX_VALUES} categories, which differ by more than case.")
    return DeclaredColumn(name, values=values)


def _check_texts(column: DeclaredColumn) -> None:
    if any(len(text) > MAX_NAME for text in (column.name, *column.values, *column.missing)):
        raise ValueError(f"A name, a category or a code has at most {MAX_NAME} characters.")
    if len(column.missing) > MAX_VALUES:
        raise ValueError(f"Give at most {MAX_VALUES} codes for missing.")
    in_both = set(map(key, column.values)) & set(map(key, column.missing))
    if in_both:
        raise ValueError(f"{min(in_both)!r} is a category and a code for missing. Keep one.")


def _check_combine(column: DeclaredColumn, way: object) -> None:
    if way not in ("", *WAYS):
        raise ValueError(f"combine must be one of {', '.join(WAYS)}, not {way!r:.100}.")
    is_binary = len(column.values) == 2 or (column.low, column.high) == (0, 1)
    if (way == "mean" and column.values) or (way == "any" and not is_binary):
        raise ValueError(
            "mean combines numbers, and any combines two categories. Set combine.COLUMN for each "
            "column that has another way than first."
        )
