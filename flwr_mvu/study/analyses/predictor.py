"""Predictions of a study's model for raw rows."""

import bisect
import csv
import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flwr_mvu.progress import printable
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.columns import DeclaredColumn, converter_for
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.formats import as_cell
from flwr_mvu.study.reader.reader import SITE, heading_of, read_rows
from flwr_mvu.study.reader.source import FileSettings, settings_in
from flwr_mvu.study.reader.table import open_table

MODEL_FORMAT, STRAIGHT, BENT = "flwr-mvu study model", 1, 2
"""The last two are versions. Only a model with bends has the second."""


class Model:
    """`Model("model.json").predict(row)`, where a row is a dict from headings to cells."""

    def __init__(self, path: str | Path, decimal: str = "") -> None:
        self.saved = saved = json.loads(Path(path).read_text("utf-8-sig"))
        if saved.get("format") != MODEL_FORMAT or saved.get("version") not in (STRAIGHT, BENT):
            raise ValueError(
                f"{path} is not a model of version 1 or 2. Use the predict.py beside it."
            )
        self.classes: list[str] = saved["label"].get("classes", [])
        self.columns = [*map(_saved_column, saved["columns"])]
        self._converters = [converter_for(c, FileSettings(Path()), decimal) for c in self.columns]

    def predict(self, row: Mapping[str, Any], on_bad: Callable[[str], object] = print) -> Any:
        """Return a dict of each class's chance, or the predicted number.

        A cell that cannot be read counts as missing, as in training, and `on_bad` is told.
        """
        given, values, findings = {key(name): cell for name, cell in row.items()}, [], Findings()
        for column, converter in zip(self.columns, self._converters, strict=True):
            if key(column.name) not in given:
                raise ValueError(f"The row lacks {column.name!r}. Give None if it is unknown.")
            values.append(converter.convert([as_cell(given[key(column.name)])], [0], findings)[0])
        for text in findings.texts():
            on_bad(text)
        return self.from_values(values)

    def from_values(self, values: Sequence[float]) -> Any:
        scores = self.saved["intercept"]
        for column, value in zip(self.saved["columns"], values, strict=True):
            scores = [a + b for a, b in zip(scores, _effect(column, value), strict=True)]
        if not self.classes:
            return min(max(scores[0], self.saved["label"]["low"]), self.saved["label"]["high"])
        scores = [0, *scores] if len(scores) == 1 else scores
        odds = [math.exp(score - max(scores)) for score in scores]
        return {name: each / sum(odds) for name, each in zip(self.classes, odds, strict=True)}


def _saved_column(saved: Mapping[str, Any]) -> DeclaredColumn:
    bounds = saved.get("low", 0), saved.get("high", 0)
    values, missing = (tuple(saved.get(name, ())) for name in ("effects", "missing_codes"))
    return DeclaredColumn(saved["name"], *bounds, values, missing, saved.get("combine", ""))


def _effect(column: Mapping[str, Any], value: float) -> list[float]:
    if math.isnan(value):
        return list(column["missing"])
    if "effects" in column:
        return list(list(column["effects"].values())[int(value)])
    value = min(max(value, column["low"]), column["high"])
    if "slope" in column:
        return [slope * value for slope in column["slope"]]
    knots, heights = column["knots"], column["heights"]
    right = bisect.bisect_left(knots, value, 1, len(knots) - 1)
    part = (value - knots[right - 1]) / (knots[right] - knots[right - 1])
    return [a + part * (b - a) for a, b in zip(heights[right - 1], heights[right], strict=True)]


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula, and a terminal for a command."""
    return printable(f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell)


def write_predictions(model_path: Path, path: Path, how: str = "") -> None:
    """Print a CSV line for each row. `how` is a decimal mark, or a file of a site's settings."""
    model, out = Model(model_path), csv.writer(sys.stdout, lineterminator="\n")
    own = settings_in(Path(how)) if how not in ("", ".", ",") else {"decimal": how}
    usual = {SITE: path.name.partition(".")[0], "multiline": True}
    source = FileSettings.from_config(path, usual | own)
    inputs = [c.name for c in model.columns if not source["durations", c.name] and c.name != SITE]
    person = source["person"] or model.saved["person"]
    names = [*(heading_of(name, source) for name in inputs), person][: max(len(inputs), 1)]
    person *= open_table(source, names, Findings()).header.has(person)
    rows, label = read_rows(source, model.columns, person, names), model.saved["label"]["name"]
    if "repeated-header" in rows.findings.open_choices():
        raise ValueError("\n".join(rows.findings.texts(only_choices=True)))
    results = [f"chance that {label} is {name}" for name in model.classes] or [f"predicted {label}"]
    out.writerow(["line", *[as_text(person)] * bool(person), *map(as_text, results)])
    ids = [*map(as_text, rows.ids)]
    columns = [rows.values[column.name] for column in model.columns]
    for line, number, *values in zip(rows.lines, rows.persons, *columns, strict=True):
        if all(map(math.isnan, values)):
            rows.findings.add("A row has no value to predict from, and is left out.", line)
            continue
        found = model.from_values(values)
        numbers = (f"{each:.6g}" for each in (found.values() if model.classes else [found]))
        out.writerow([line, *[ids[number]] * bool(person), *numbers])
    for text in rows.findings.texts() + rows.findings.notes():
        print(*map(printable, text.split("\n")), sep="\n  ", file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1] in ("-h", "--help"):
        sys.exit("Usage: python predict.py TABLE [DECIMAL_MARK | SETTINGS.toml] > predictions.csv")
    try:
        write_predictions(Path(__file__).with_name("model.json"), Path(sys.argv[1]), *sys.argv[2:])
    except (ValueError, OSError) as failure:
        sys.exit("\n".join(map(printable, f"Error: {failure}".split("\n"))))
