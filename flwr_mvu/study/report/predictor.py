"""Predictions of a study's model for raw rows.

A study puts this file beside its model.json, as predict.py:

    python predict.py rows.csv > predictions.csv
    python predict.py export.xlsx north/node.toml > predictions.csv

    from predict import Model
    Model("model.json").predict({"age": 61, "sex": "female"})

All of the model's arithmetic is here. The script needs flwr-mvu only to read cells as the sites
read them.
"""

import bisect
import csv
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flwr_mvu.study.reader.model_inputs import RowReader, as_text, read_table

MODEL_FORMAT = "flwr-mvu study model"
STRAIGHT = 1
"""The version of a model in which each number has a slope."""
BENT = 2
"""The version of a model in which a number's effect may bend at knots."""
USAGE = "Usage: python predict.py TABLE [DECIMAL_MARK | SETTINGS.toml] > predictions.csv"


class Model:
    """A study's saved model.

    Parameters
    ----------
    path
        Its model.json.
    decimal
        The decimal mark of numbers that are given as text, "." or ",". Without it either is read,
        but 1,250 is not.

    Examples
    --------
    >>> import tempfile
    >>> age = {"name": "age", "low": 0, "high": 100, "slope": [2.0], "missing": [90.0]}
    >>> saved = {"format": MODEL_FORMAT, "version": 1, "intercept": [10.0], "columns": [age]}
    >>> saved["label"] = {"name": "cost", "low": 0, "high": 500}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "model.json")
    ...     _ = path.write_text(json.dumps(saved))
    ...     model = Model(path)
    >>> model.predict({"age": "61,5"}), model.predict({"age": None})
    (133.0, 100.0)
    """

    def __init__(self, path: str | Path, decimal: str = "") -> None:
        saved = json.loads(Path(path).read_bytes())
        if saved.get("format") != MODEL_FORMAT or saved.get("version") not in (STRAIGHT, BENT):
            raise ValueError(
                f"{path} is not a model of version 1 or 2. Use the predict.py beside it."
            )
        self.saved = saved
        self.classes: list[str] = saved["label"].get("classes", [])
        self._reader = RowReader(saved, decimal)

    def predict(self, row: Mapping[str, Any], on_bad: Callable[[str], object] = print) -> Any:
        """Return a dict of each class's chance, or the predicted number.

        Parameters
        ----------
        row
            A cell for each of the model's columns, by its name. None is a missing value.
        on_bad
            It is told of each cell that cannot be read, which counts as missing, as in training.
        """
        return self.from_values(self._reader.read(row, on_bad))

    def from_values(self, values: Sequence[float]) -> Any:
        """Return the prediction from each column's value: a number, a category's index or NaN."""
        scores = self.saved["intercept"]
        for column, value in zip(self.saved["columns"], values, strict=True):
            effects = effects_of(column, value)
            scores = [score + effect for score, effect in zip(scores, effects, strict=True)]
        if self.classes:
            return dict(zip(self.classes, softmax(scores), strict=True))
        return clip(scores[0], self.saved["label"])


def effects_of(column: Mapping[str, Any], value: float) -> list[float]:
    """Return what a column's value adds to each of the model's scores."""
    if math.isnan(value):
        return list(column["missing"])
    if "effects" in column:
        effects_of_categories = list(column["effects"].values())
        return list(effects_of_categories[int(value)])
    value = clip(value, column)
    if "slope" in column:
        return [slope * value for slope in column["slope"]]

    # The effect runs in a straight line from one knot to the next.
    knots = column["knots"]
    right = bisect.bisect_left(knots, value, lo=1, hi=len(knots) - 1)
    left = right - 1
    fraction = (value - knots[left]) / (knots[right] - knots[left])
    heights = zip(column["heights"][left], column["heights"][right], strict=True)
    return [start + fraction * (end - start) for start, end in heights]


def clip(value: float, column: Mapping[str, Any]) -> float:
    """Return the nearest value within the column's bounds."""
    return min(max(value, column["low"]), column["high"])


def softmax(scores: list[float]) -> list[float]:
    """Return each class's chance. A single score is the log odds of the second of two classes."""
    if len(scores) == 1:
        scores = [0, *scores]
    odds = [math.exp(score - max(scores)) for score in scores]
    return [each / sum(odds) for each in odds]


def print_predictions(model: Model, path: Path, settings: str = "") -> None:
    """Print a CSV line for each row of a table, and then what looks wrong in the table."""
    table = read_table(model.saved, path, settings)
    label = model.saved["label"]["name"]
    headings = [f"chance that {label} is {name}" for name in model.classes]
    headings = headings or [f"predicted {label}"]
    if table.person:
        headings.insert(0, table.person)

    output = csv.writer(sys.stdout, lineterminator="\n")
    output.writerow(["line", *map(as_text, headings)])
    for row in table.rows:
        prediction = model.from_values(row.values)
        numbers = prediction.values() if model.classes else [prediction]
        cells = [f"{number:.6g}" for number in numbers]
        if table.person:
            cells.insert(0, as_text(row.person))
        output.writerow([row.line, *cells])
    for warning in table.warnings:
        print(warning, file=sys.stderr)


def main(arguments: list[str]) -> None:
    """Apply the model beside this file to the table that the command line names."""
    if len(arguments) not in (1, 2) or arguments[0] in ("-h", "--help"):
        sys.exit(USAGE)
    table, *settings = arguments
    try:
        model = Model(Path(__file__).with_name("model.json"))
        print_predictions(model, Path(table), *settings)
    except BrokenPipeError:  # Its reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        lines = f"Error: {error}".split("\n")
        sys.exit("\n".join(map(as_text, lines)))


if __name__ == "__main__":
    main(sys.argv[1:])
