"""Writing a study's results into its folder. docs/formats.md describes the files."""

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
from flwr_mvu.study.analyses import counts
from flwr_mvu.study.analyses.interface import AnalysisResult, ResultRow
from flwr_mvu.study.analyses.prediction import Prediction
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.report.model import coefficients, saved_model
from flwr_mvu.study.report.predictor import as_text
from flwr_mvu.study.report.script import predict_script
from flwr_mvu.study.report.study import report_page
from flwr_mvu.study.settings.study import Study

METRICS_VERSION = 2
_FILES = ("model.json", "predict.py", "report.html", "metrics.json")
"""Beside a CSV file for each analysis."""
_HEADINGS = (
    "term",
    "group",
    "time",
    "estimate",
    "low",
    "high",
    "std_error",
    "p_value",
    "sampling_error",
    "at_risk",
    "until",
    "above",
    "note",
)
_SPEND_KEYS = {
    "mvu-epsilon": "epsilon",
    "mvu-renyi-epsilon": "renyi_epsilon",
    "mvu-local-epsilon": "local_epsilon",
    "mvu-colluders": "colluders",
}
"""From the plugin's metrics to the keys of metrics.json."""
_ELSEWHERE = (
    "Make room and run again, or set output to another folder. If this one holds unfinished.npz, "
    "move that file there too, as it has the sites' answers."
)


def make_room(folder: Path, study: Study) -> None:
    """Move earlier results aside, so that none is lost, or taken for this run's."""
    analyses = {analysis.name for analysis in study.analyses}
    with suppress(OSError, ValueError, LookupError, TypeError):  # There may be no earlier ones.
        earlier = json.loads((folder / "metrics.json").read_text("utf-8"))
        analyses.update(earlier["analyses"])
    names = [*_FILES, *(f"{name}.csv" for name in analyses)]
    try:
        check_writable(folder)
        set_aside(*(folder / name for name in names))
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from None


def about_the_run(
    plan: Plan, spend: Mapping[str, Any], sites: list[dict[str, bool]]
) -> dict[str, Any]:
    """Return the keys of metrics.json that state the guarantee.

    `spend` has the plugin's `mvu-*` metrics. Each of the `sites` has said whether it is "limited"
    by its operator, and whether it has "pinned" the keys of a secure sum.
    """
    if spend["mvu-raw-updates"]:
        raise RuntimeError("flwr-mvu: a node has answered without privacy. Remove that node.")
    spent = {name: spend[key] for key, name in _SPEND_KEYS.items() if key in spend}
    if plan.is_secure and not all(site["pinned"] for site in sites):
        spent["colluders"] = 0  # As in those nodes' ledgers: they took the keys from the server.
    return {
        "version": METRICS_VERSION,
        "delta": plan.budget.delta if plan.budget else None,
        **spent,
        "unit": plan.unit,
        "adjacency": plan.mechanism.adjacency,
        "sites_asked": len(sites),
        "sites_with_limits": sum(site["limited"] for site in sites),
        "date": datetime.date.today().isoformat(),
        "flwr_mvu": version("flwr-mvu"),
    }


def write_results(
    folder: Path,
    about: Mapping[str, Any],
    study: Study,
    results: Sequence[AnalysisResult],
    prediction: Prediction | None,
) -> list[str]:
    """Write all files, and return the cautions. metrics.json comes last, so it shows all are there.

    Parameters
    ----------
    folder
        Where `make_room` has made room.
    about
        The keys of `about_the_run`, and the number of `sites`.
    study, results
        The settings, and what each of their analyses has found.
    prediction
        The study's prediction, if it has one that was trained.
    """
    sizes = [result.facts["persons"] for result in results if "persons" in result.facts]
    metrics = {
        **about,
        "persons": max(sizes, key=lambda interval: interval[1], default=[0, 0, 0]),
        "cautions": _cautions(results),
    }
    files = {f"{result.analysis.name}.csv": _csv(result.rows) for result in results}
    if prediction:
        arrays = prediction.descent.result(prediction.arrays)
        metrics |= _about_the_prediction(prediction)
        files["model.json"] = _json(saved_model(prediction.inputs, arrays, study.person))
        files["predict.py"] = predict_script()
    metrics["analyses"] = {result.analysis.name: result.to_json() for result in results}
    files["report.html"] = report_page(metrics, study)
    files["metrics.json"] = _json(metrics)

    for name, content in files.items():
        try:
            with atomic_write(folder / name) as file:
                file.write(content)
        except OSError as error:
            raise OSError(f"Cannot write to {folder}: {error}. {_ELSEWHERE}") from error
    return list(metrics["cautions"])


def _cautions(results: Sequence[AnalysisResult]) -> list[str]:
    """Return those of all analyses. If there are several, each caution names its own."""
    if len(results) == 1:
        return list(results[0].cautions)
    return [f"{result.analysis.name}: {text}" for result in results for text in result.cautions]


def _about_the_prediction(prediction: Prediction) -> dict[str, Any]:
    inputs = prediction.inputs
    descent = prediction.descent
    arrays = descent.result(prediction.arrays)
    metrics = {
        "model": inputs.kind,
        "label": inputs.label.name,
        "classes": inputs.label.values,
        "rounds": descent.steps_taken(arrays),
        **prediction.scores,
    }
    cohort = prediction.cohort
    if cohort:
        persons = round(cohort.count)
        metrics["cohort"] = {
            column.name: _cohort_entry(column, cohort[column.name], persons)
            for column in inputs.columns
        }
    metrics["coefficients"] = list(coefficients(inputs, arrays, descent.drift(arrays)))
    return metrics


def _cohort_entry(column: DeclaredColumn, summary: Any, persons: int) -> dict[str, Any]:
    if column.values:
        estimates = [*summary.counts.values(), summary.missing]
        cells = counts.as_noisy(estimates)
        shown = counts.apportioned(persons, cells, counts.with_missing([[cell] for cell in cells]))
        *levels, missing = map(counts.holding, shown, estimates)
        return {"counts": dict(zip(column.values, levels, strict=True)), "missing": missing}
    [missing_values] = counts.as_noisy([summary.missing])
    is_seen = counts.stands_out(missing_values)
    missing = counts.holding(min(round(summary.missing), persons) * is_seen, summary.missing)
    return {
        "mean": with_interval(summary.mean),
        "deviation": with_interval(summary.std),
        "missing": missing,
        "bounds": [column.low, column.high],
    }


def _json(value: object) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def _csv(rows: Sequence[ResultRow]) -> bytes:
    """Return a table for a spreadsheet, which needs a byte order mark for all but ASCII."""
    used = {"term", "estimate", "low", "high"}.union(*rows)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, [heading for heading in _HEADINGS if heading in used])
    writer.writeheader()
    for row in rows:
        texts = {heading: as_text(cell) for heading, cell in row.items() if isinstance(cell, str)}
        writer.writerow(row | texts)
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
