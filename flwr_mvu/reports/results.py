"""The files that a study leaves. docs/formats.md describes them."""

import datetime
import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from flwr_mvu.analyses import predictor
from flwr_mvu.analyses.prediction import Prediction
from flwr_mvu.analyses.settings import Study
from flwr_mvu.data.columns import Column
from flwr_mvu.files import atomic_write
from flwr_mvu.queries.estimates import DEVIATIONS, Estimate
from flwr_mvu.queries.update import Arrays
from flwr_mvu.reports.script import predict_script
from flwr_mvu.reports.study import report_page

FILES = ("model.json", "predict.py", "report.html", "metrics.json")
_ELSEWHERE = (
    "Make room and run again, or set output to another folder. If this one holds unfinished.npz, "
    "move that file there too, as it has the sites' answers."
)


def make_room(folder: Path) -> None:
    """Move earlier results aside, so that none is lost, or taken for this run's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if earlier := [folder / name for name in FILES if (folder / name).exists()]:
            written = datetime.datetime.fromtimestamp(earlier[0].stat().st_mtime)
            aside = Path(tempfile.mkdtemp(prefix=f"earlier-{written:%Y-%m-%d-%H%M}-", dir=folder))
            for path in earlier:
                path.rename(aside / path.name)
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from None


def write_results(
    folder: Path, analysis: Prediction, spend: Mapping[str, Any], sites: list[dict[str, bool]]
) -> list[str]:
    """Write the files, metrics.json last, and return the cautions."""
    if spend["mvu-raw-updates"]:
        raise RuntimeError("flwr-mvu: a node has answered without privacy. Remove that node.")
    study, found, plan = analysis.study, analysis.cohort, analysis.plan
    arrays, drift = (
        analysis.descent.result(analysis.arrays),
        analysis.descent.drift(analysis.arrays),
    )
    metrics: dict[str, Any] = {"version": 1, "model": study.kind, "label": study.label.name}
    metrics |= {"delta": plan.budget and plan.budget.delta, "unit": plan.unit}
    for name in ("epsilon", "renyi_epsilon", "local_epsilon", "colluders"):
        if (key := f"mvu-{name.replace('_', '-')}") in spend:
            metrics[name] = spend[key]
    if plan.is_secure and not all(site["pinned"] for site in sites):
        metrics["colluders"] = 0  # As in those nodes' ledgers: they took the keys from the server.
    metrics |= {"adjacency": plan.mechanism.adjacency, "sites_asked": len(sites)}
    metrics |= {"sites_with_limits": sum(site["limited"] for site in sites), "sites": found.nodes}
    metrics |= {"date": datetime.date.today().isoformat(), "flwr_mvu": version("flwr-mvu")}
    metrics |= {"rounds": int(arrays["progress"][0]), **analysis.scores}
    metrics |= {"cautions": (cautions := list(analysis.cautions(len(sites))))}
    metrics |= {"classes": study.label.values, "persons": _ends(found.count)}
    metrics["cohort"] = {c.name: _described(c, found[c.name]) for c in study.columns}
    metrics["coefficients"] = list(_coefficients(study, arrays, drift))
    model, script = _json(_saved_model(study, arrays)), predict_script()
    for name, data in zip(
        FILES, (model, script, report_page(metrics), _json(metrics)), strict=True
    ):
        try:
            with atomic_write(folder / name) as file:
                file.write(data)
        except OSError as error:
            raise OSError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from error
    return cautions


def _json(value: object) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def _ends(estimate: Estimate) -> list[float]:
    return [float(estimate), estimate.low, estimate.high]


def _described(column: Column, summary: Any) -> dict[str, Any]:
    missing = {"missing": _ends(summary.missing)}
    if column.values:
        return {
            "counts": dict(zip(column.values, map(_ends, summary.counts.values()), strict=True))
        } | missing
    bounds = {"bounds": [column.low, column.high]}
    return {"mean": _ends(summary.mean), "deviation": _ends(summary.std)} | missing | bounds


def _parts(study: Study, arrays: Arrays) -> Iterator[tuple[Column, np.ndarray, np.ndarray, float]]:
    """Yield each input with its features' slopes in the label's units, their centres and gain."""
    start = 0
    for column in study.inputs:
        own = slice(start, start := start + column.width)
        gain = float(arrays["gain"][own][0])
        yield (
            column,
            arrays["weight"][:, own].T * gain * arrays["target"][1],
            arrays["centre"][own],
            gain,
        )


def _effects(column: Column, slopes: np.ndarray) -> np.ndarray:
    """Return a line for each category."""
    return slopes if column.width > 1 else np.concatenate([0 * slopes, slopes])


def _saved_model(study: Study, arrays: Arrays) -> dict[str, Any]:
    """Return the model in the columns' own units. A score is the intercept plus their effects."""
    centre, deviation = arrays["target"]
    intercept, columns, label = centre + deviation * arrays["bias"], [], study.label
    for column, slopes, centres, _ in _parts(study, arrays):
        own: dict[str, Any] = {"low": column.low, "high": column.high, "slope": slopes[0].tolist()}
        if column.values:
            own = {
                "effects": dict(zip(column.values, _effects(column, slopes).tolist(), strict=True))
            }
        own |= {"missing": (centres @ slopes).tolist()}
        how = {"missing_codes": column.missing, "combine": column.combine}
        columns.append({"name": column.name, **own, **{k: v for k, v in how.items() if v}})
        intercept = intercept - centres @ slopes
    bounds = {"classes": label.values} if label.values else {"low": label.low, "high": label.high}
    return {
        "format": predictor.MODEL_FORMAT,
        "version": predictor.MODEL_VERSION,
        "model": study.kind,
        "person": study.person,
        "label": {"name": label.name, **bounds},
        "intercept": intercept.tolist(),
        "columns": columns,
    }


def _coefficients(study: Study, arrays: Arrays, drift: float) -> Iterator[dict[str, Any]]:
    """Yield the effect of a number's deviation, and of each category against the first."""
    margin = DEVIATIONS * drift * float(arrays["target"][1])

    def row(column: Column, change: Any, effects: np.ndarray, error: float) -> dict[str, Any]:
        ends = [[each, each - error, each + error] for each in effects.tolist()]
        return {"column": column.name, "change": change, "effects": ends}

    for column, slopes, _, gain in _parts(study, arrays):
        if not column.values:
            step = float(f"{1 / gain:.2g}")
            yield row(column, step, slopes[0] * step, margin * gain * step)
            continue
        first, *others = _effects(column, slopes)
        for value, effects in zip(column.values[1:], others, strict=True):
            error = margin * gain * math.sqrt(min(column.width, 2))
            yield row(column, [column.values[0], value], effects - first, error)
