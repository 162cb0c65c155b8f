"""The files that a study leaves. docs/formats.md describes them."""

import csv
import datetime
import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from flwr_mvu.files import atomic_write
from flwr_mvu.outputs import check_writable, set_aside
from flwr_mvu.plans.plan import Plan
from flwr_mvu.queries.estimates import with_interval
from flwr_mvu.study.analyses.interface import AnalysisResult
from flwr_mvu.study.analyses.prediction import Prediction
from flwr_mvu.study.analyses.predictor import as_text
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.report.model import coefficients, saved_model
from flwr_mvu.study.report.script import predict_script
from flwr_mvu.study.report.study import report_page
from flwr_mvu.study.settings.study import Study

_FILES = ("model.json", "predict.py", "report.html", "metrics.json")
"""Beside a CSV file for each analysis."""
_HEADINGS = "term group time estimate low high std_error p_value sampling_error at_risk note"
_ELSEWHERE = (
    "Make room and run again, or set output to another folder. If this one holds unfinished.npz, "
    "move that file there too, as it has the sites' answers."
)


def make_room(folder: Path, study: Study) -> None:
    """Move earlier results aside, so that none is lost, or taken for this run's."""
    names = {each.name for each in study.analyses}
    with suppress(OSError, ValueError, LookupError, TypeError):
        names |= {*json.loads((folder / "metrics.json").read_text("utf-8"))["analyses"]}
    try:
        check_writable(folder)
        set_aside(*(folder / name for name in [*_FILES, *(f"{name}.csv" for name in names)]))
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from None


def about_the_run(
    plan: Plan, spend: Mapping[str, Any], sites: list[dict[str, bool]]
) -> dict[str, Any]:
    """Return the keys of metrics.json that state the guarantee."""
    if spend["mvu-raw-updates"]:
        raise RuntimeError("flwr-mvu: a node has answered without privacy. Remove that node.")
    about: dict[str, Any] = {"version": 1, "delta": plan.budget and plan.budget.delta}
    for name in ("epsilon", "renyi_epsilon", "local_epsilon", "colluders"):
        if (key := f"mvu-{name.replace('_', '-')}") in spend:
            about[name] = spend[key]
    if plan.is_secure and not all(site["pinned"] for site in sites):
        about["colluders"] = 0  # As in those nodes' ledgers: they took the keys from the server.
    about |= {"unit": plan.unit, "adjacency": plan.mechanism.adjacency, "sites_asked": len(sites)}
    about |= {"sites_with_limits": sum(site["limited"] for site in sites)}
    return about | {"date": datetime.date.today().isoformat(), "flwr_mvu": version("flwr-mvu")}


def write_results(
    folder: Path,
    about: Mapping[str, Any],
    study: Study,
    outcomes: Sequence[AnalysisResult],
    prediction: Prediction | None,
) -> list[str]:
    """Write the files, metrics.json last, and return the cautions."""
    metrics, files = (
        dict(about),
        {f"{each.analysis.name}.csv": _table(each.rows) for each in outcomes},
    )
    counts = [each.facts["persons"] for each in outcomes if "persons" in each.facts]
    metrics["persons"] = max(counts, key=lambda ends: ends[1], default=[0, 0, 0])
    metrics["cautions"] = [
        f"{each.analysis.name}: " * bool(outcomes[1:]) + text
        for each in outcomes
        for text in each.cautions
    ]
    if prediction:
        inputs, arrays = prediction.inputs, prediction.descent.result(prediction.arrays)
        metrics |= {
            "model": inputs.kind,
            "label": inputs.label.name,
            "classes": inputs.label.values,
        }
        metrics |= {"rounds": int(arrays["progress"][0]), **prediction.scores}
        if cohort := prediction.cohort:
            metrics["cohort"] = {c.name: _described(c, cohort[c.name]) for c in inputs.columns}
        metrics["coefficients"] = [*coefficients(inputs, arrays, prediction.descent.drift(arrays))]
        files |= {"model.json": _json(saved_model(inputs, arrays, study.person))}
        files |= {"predict.py": predict_script()}
    metrics["analyses"] = {each.analysis.name: each.to_json() for each in outcomes}
    files |= {"report.html": report_page(metrics, study), "metrics.json": _json(metrics)}
    for name, data in files.items():
        try:
            with atomic_write(folder / name) as file:
                file.write(data)
        except OSError as error:
            raise OSError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from error
    return list(metrics["cautions"])


def _json(value: object) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def _table(rows: Sequence[Mapping[str, Any]]) -> bytes:
    used = {"term", "estimate", "low", "high"}.union(*rows)
    writer = csv.DictWriter(
        text := io.StringIO(), [each for each in _HEADINGS.split() if each in used]
    )
    writer.writeheader()
    writer.writerows(
        {k: as_text(v) if isinstance(v, str) else v for k, v in r.items()} for r in rows
    )
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _described(column: DeclaredColumn, summary: Any) -> dict[str, Any]:
    missing = {"missing": with_interval(summary.missing)}
    if column.values:
        counts = zip(column.values, map(with_interval, summary.counts.values()), strict=True)
        return {"counts": dict(counts)} | missing
    bounds = {"bounds": [column.low, column.high]}
    return (
        {"mean": with_interval(summary.mean), "deviation": with_interval(summary.std)}
        | missing
        | bounds
    )
