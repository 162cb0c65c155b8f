"""A prediction's model in the columns' own units, for model.json and for the report."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.queries.estimates import DEVIATIONS
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study import additive_model
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.report.predictor import BENT, MODEL_FORMAT, STRAIGHT
from flwr_mvu.study.settings.inputs import Inputs


class _ColumnEffect(NamedTuple):
    """One column's part of the model."""

    column: DeclaredColumn
    slopes: np.ndarray
    """For each of its raw features and each output, in the label's units."""
    centres: np.ndarray
    gain: float
    """Of its first feature."""
    knots: np.ndarray

    @property
    def by_category(self) -> np.ndarray:
        """Each category's effect on each output. Of two, the first has none."""
        if self.column.width > 1:
            return self.slopes
        return np.concatenate([np.zeros_like(self.slopes), self.slopes])

    @property
    def if_missing(self) -> np.ndarray:
        """A missing cell counts as the column's mean."""
        return self.centres @ self.slopes


def saved_model(inputs: Inputs, arrays: Arrays, person: str) -> dict[str, Any]:
    """Return model.json, in which a row's score is the intercept plus each column's effect."""
    mean, deviation = arrays["target"]
    intercept = mean + deviation * arrays["bias"]
    columns = []
    for effect in _column_effects(inputs, arrays):
        columns.append(_saved_column(effect))
        intercept = intercept - effect.if_missing  # The saved effects are not centred.

    label = inputs.label
    values = {"classes": label.values} if label.values else {"low": label.low, "high": label.high}
    return {
        "format": MODEL_FORMAT,
        "version": BENT if "knots" in arrays else STRAIGHT,
        "model": inputs.kind,
        "person": person,
        "label": {"name": label.name, **values},
        "intercept": intercept.tolist(),
        "columns": columns,
    }


def coefficients(inputs: Inputs, arrays: Arrays, drift: float) -> Iterator[dict[str, Any]]:
    """Yield the effect of a number's standard deviation, and of each category against the first.

    `drift` is the standard error of a standardised coefficient. Splines are left out.
    """
    _, label_deviation = arrays["target"]
    margin = DEVIATIONS * drift * float(label_deviation)
    for effect in _column_effects(inputs, arrays):
        column = effect.column
        if column.values:
            reference, *others = effect.by_category
            # With a dummy for each category, a contrast holds the noise of two coefficients.
            contrast_margin = margin * effect.gain * math.sqrt(min(column.width, 2))
            for level, of_the_level in zip(column.values[1:], others, strict=True):
                change = [column.values[0], level]
                yield _row(column, change, of_the_level - reference, contrast_margin)
        elif not len(effect.knots):
            step = float(f"{1 / effect.gain:.2g}")
            yield _row(column, step, effect.slopes[0] * step, margin * effect.gain * step)


def _column_effects(inputs: Inputs, arrays: Arrays) -> Iterator[_ColumnEffect]:
    _, label_deviation = arrays["target"]
    all_knots = additive_model.knots_of(inputs, arrays)
    start = 0
    for each, knots in zip(inputs.predictors, all_knots, strict=True):
        features = slice(start, start + each.width)
        start = features.stop
        gains = arrays["gain"][features]
        slopes = (arrays["weight"][:, features] * gains).T * label_deviation
        yield _ColumnEffect(each.column, slopes, arrays["centre"][features], float(gains[0]), knots)


def _saved_column(effect: _ColumnEffect) -> dict[str, Any]:
    column = effect.column
    saved: dict[str, Any] = {"name": column.name}
    if column.values:
        saved["effects"] = dict(zip(column.values, effect.by_category.tolist(), strict=True))
    else:
        saved |= {"low": column.low, "high": column.high}
        if len(effect.knots):
            knots = np.unique([column.low, *effect.knots, column.high])
            heights = additive_model.raw_features(column, effect.knots, knots).T @ effect.slopes
            saved |= {"knots": knots.tolist(), "heights": heights.tolist()}
        else:
            saved["slope"] = effect.slopes[0].tolist()
    saved["missing"] = effect.if_missing.tolist()
    if column.missing:
        saved["missing_codes"] = column.missing
    if column.combine:
        saved["combine"] = column.combine
    return saved


def _row(column: DeclaredColumn, change: Any, effects: np.ndarray, margin: float) -> dict[str, Any]:
    intervals = [[effect, effect - margin, effect + margin] for effect in effects.tolist()]
    return {"column": column.name, "change": change, "effects": intervals}
