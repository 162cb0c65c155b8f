"""Predictions of a study's model for raw rows."""

import csv
import json
import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from flwr_mvu.data.cells import BadCell, category_reader, is_missing, key, number
from flwr_mvu.data.rows import find_header, rows_under

MODEL_FORMAT, MODEL_VERSION = "flwr-mvu study model", 1


class Model:
    """`Model("model.json").predict(row)`, where a row is a dict from headings to cells."""

    def __init__(self, path: str | Path, decimal: str = "") -> None:
        self.saved = saved = json.loads(Path(path).read_text("utf-8-sig"))
        if (saved.get("format"), saved.get("version")) != (MODEL_FORMAT, MODEL_VERSION):
            raise ValueError(f"{path} is not a model of version 1. Use the predict.py beside it.")
        self.classes: list[str] = saved["label"].get("classes", [])
        self._readers = {key(c["name"]): _cell_reader(c, decimal) for c in saved["columns"]}

    def predict(self, row: Mapping[str, Any], on_bad: Callable[[str], object] = print) -> Any:
        """Return a dict of each class's chance, or the predicted number.

        A cell that cannot be read counts as missing, as in training, and `on_bad` is told.
        """
        given, scores = {key(name): cell for name, cell in row.items()}, self.saved["intercept"]
        for column in self.saved["columns"]:
            if (heading := key(column["name"])) not in given:
                raise ValueError(f"The row lacks {column['name']!r}. Give None if it is unknown.")
            try:
                value = self._readers[heading](
                    str(given[heading]) if given[heading] is not None else ""
                )
            except BadCell as error:
                on_bad(f"{given[heading]!r:.40} in {column['name']!r} {error}.")
                value = math.nan
            scores = [
                score + added for score, added in zip(scores, _effect(column, value), strict=True)
            ]
        if not self.classes:
            return min(max(scores[0], self.saved["label"]["low"]), self.saved["label"]["high"])
        scores = [0, *scores] if len(scores) == 1 else scores
        odds = [math.exp(score - max(scores)) for score in scores]
        return {name: each / sum(odds) for name, each in zip(self.classes, odds, strict=True)}


def _cell_reader(column: Mapping[str, Any], marks: str) -> Callable[[str], float]:
    if "effects" in column:
        return category_reader(list(column["effects"]), marks)
    return partial(number, marks=marks, low=column["low"], high=column["high"])


def _effect(column: Mapping[str, Any], value: float) -> list[float]:
    if math.isnan(value):
        return list(column["missing"])
    if "effects" in column:
        return list(list(column["effects"].values())[int(value)])
    return [slope * min(max(value, column["low"]), column["high"]) for slope in column["slope"]]


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_predictions(model_path: Path, path: Path, decimal: str = "") -> None:
    """Print a CSV line for each row of the file, and name bad cells on standard error."""
    saved, out = Model(model_path).saved, csv.writer(sys.stdout, lineterminator="\n")
    header = find_header(path, names := [column["name"] for column in saved["columns"]])
    if lacking := ", ".join(repr(name) for name in names if key(name) not in header.headings):
        raise ValueError(f"{path} has no column {lacking}. Add it, even if empty.")
    model, label = Model(model_path, decimal or header.marks), saved["label"]["name"]
    ids = [saved["person"]] * (key(saved["person"]) in header.headings)
    results = [f"chance that {label} is {name}" for name in model.classes] or [f"predicted {label}"]
    out.writerow(["line", *map(_as_text, ids), *results])
    for line, cells, fault in rows_under(path, header):
        tell = partial(print, f"Line {line}:", file=sys.stderr)
        if fault:
            tell(f"it {fault}.")
        if not cells or list(map(key, cells)) == header.headings:
            continue
        row = dict(zip(header.headings, cells, strict=True))
        if all(is_missing(row[key(column["name"])]) for column in saved["columns"]):
            tell("it has no value to predict from, and is left out.")
        else:
            found = model.predict(row, tell)
            numbers = (f"{each:.6g}" for each in (found.values() if model.classes else [found]))
            out.writerow([line, *(_as_text(row[key(name)]) for name in ids), *numbers])


if __name__ == "__main__":
    if (
        len(sys.argv) < 2
        or sys.argv[2:] not in ([], ["."], [","])
        or sys.argv[1] in ("-h", "--help")
    ):
        sys.exit("Usage: python predict.py ROWS.csv [DECIMAL_MARK] > predictions.csv")
    try:
        write_predictions(Path(__file__).with_name("model.json"), Path(sys.argv[1]), *sys.argv[2:])
    except (ValueError, OSError) as failure:
        sys.exit(f"Error: {failure}")
