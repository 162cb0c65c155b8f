"""A prediction's model in the columns' own units, for model.json and for the report."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.analyses import model, predictor
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.inputs import Inputs


class _Part(NamedTuple):
    column: DeclaredColumn
    slopes: np.ndarray
    """A line for each of its features, in the label's units."""
    centres: np.ndarray
    gain: float
    knots: np.ndarray

    @property
    def effects(self) -> np.ndarray:
        """A line for each category."""
        slopes = self.slopes
        return slopes if self.column.width > 1 else np.concatenate([0 * slopes, slopes])


def _parts(inputs: Inputs, arrays: Arrays) -> Iterator[_Part]:
    start = 0
    for each, knots in zip(inputs.each, model.knots_of(inputs, arrays), strict=True):
        own = slice(start, start := start + each.width)
        slopes = (arrays["weight"][:, own] * arrays["gain"][own]).T * arrays["target"][1]
        yield _Part(
            each.column, slopes, arrays["centre"][own], float(arrays["gain"][own][0]), knots
        )


def saved_model(inputs: Inputs, arrays: Arrays, person: str) -> dict[str, Any]:
    """A score is the intercept plus each column's effect."""
    centre, deviation = arrays["target"]
    intercept, columns, label = centre + deviation * arrays["bias"], [], inputs.label
    for part in _parts(inputs, arrays):
        column, missing = part.column, part.centres @ part.slopes
        own: dict[str, Any] = {"low": column.low, "high": column.high}
        if column.values:
            own = {"effects": dict(zip(column.values, part.effects.tolist(), strict=True))}
        elif len(part.knots):
            knots = np.unique([column.low, *part.knots, column.high])
            heights = model.raw_features(column, part.knots, knots).T @ part.slopes
            own |= {"knots": knots.tolist(), "heights": heights.tolist()}
        else:
            own["slope"] = part.slopes[0].tolist()
        how = {"missing_codes": column.missing, "combine": column.combine}
        own |= {"missing": missing.tolist()} | {name: v for name, v in how.items() if v}
        columns.append({"name": column.name, **own})
        intercept = intercept - missing
    bounds = {"classes": label.values} if label.values else {"low": label.low, "high": label.high}
    return {
        "format": predictor.MODEL_FORMAT,
        "version": predictor.BENT if "knots" in arrays else predictor.STRAIGHT,
        "model": inputs.kind,
        "person": person,
        "label": {"name": label.name, **bounds},
        "intercept": intercept.tolist(),
        "columns": columns,
    }


def coefficients(inputs: Inputs, arrays: Arrays, drift: float) -> Iterator[dict[str, Any]]:
    """Yield the effect of a number's deviation, and of each category against the first."""
    margin = DEVIATIONS * drift * float(arrays["target"][1])

    def row(
        column: DeclaredColumn, change: Any, effects: np.ndarray, error: float
    ) -> dict[str, Any]:
        ends = [[each, each - error, each + error] for each in effects.tolist()]
        return {"column": column.name, "change": change, "effects": ends}

    for part in (each for each in _parts(inputs, arrays) if not len(each.knots)):
        column, gain = part.column, part.gain
        if not column.values:
            step = float(f"{1 / gain:.2g}")
            yield row(column, step, part.slopes[0] * step, margin * gain * step)
            continue
        first, *others = part.effects
        for value, effects in zip(column.values[1:], others, strict=True):
            error = margin * gain * math.sqrt(min(column.width, 2))
            yield row(column, [column.values[0], value], effects - first, error)
