"""`flwr-mvu plan STUDY`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.check.app import App
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.bundles import parse_config
from flwr_mvu.progress import track
from flwr_mvu.reports.terminal import paragraph, show
from flwr_mvu.study.analyses.planning import Key, Scenario, made_up_columns
from flwr_mvu.study.analyses.regression import INTERCEPT
from flwr_mvu.study.queries.regression import FAMILIES
from flwr_mvu.study.reader.source import nearest
from flwr_mvu.study.settings.analysis import CURVES, PREDICTION, TABLE, Analysis
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.folders import pooled_table, site_files

_SCALES = (
    "A width is from the low end of a 95% interval to the high one. For odds, rate and hazard "
    "ratios it is on the log scale, for one unit: with 0.4, the ratio is known to a factor of 1.22."
)


def scenario_for(
    folder: Path,
    overrides: Config,
    changes: Config,
    persons: int | None,
    table: Path | None,
    expect: str,
) -> tuple[Scenario, str]:
    """Return it with the words for where its rows are from."""
    if not (app := App.read(folder, overrides)).is_study:
        raise ValueError(f"{folder} is no study. For an app, give --dimension and --clients.")
    study = Study.from_config(config := app.run_config | changes)
    epsilon = (settings := study_settings(config))["mvu-epsilon"]
    study.plan(settings)
    sites = checks.integer("num-nodes", checks.parsed(config.get("num-nodes"), int))
    if persons and not table:
        names, expected = (
            [column.name for column in study.columns],
            parse_config("--expect", expect),
        )
        for name, value in expected.items():
            if name not in names:
                raise ValueError(
                    f"--expect names no column: {name!r}. Is it {nearest(name, names, 0)!r}?"
                )
            checks.number(f"--expect {name}", value, 1e-9, 1e15)
        columns = made_up_columns(study, expected)
        owners, source = (
            np.arange(len(columns[names[0]])),
            "unrelated columns, made up from the bounds and --expect",
        )
    else:
        try:
            files = (
                [table]
                if table and table.is_file()
                else site_files(str(table or config.get("data", "")))
            )
            (columns, owners), source = (
                pooled_table(files, study),
                f"the rows in {files[0].parent if files[1:] else files[0]}",
            )
        except ValueError as error:
            raise ValueError(f"{error}\nTo plan without a table, give --persons.") from None
    return Scenario(
        config, columns, owners, persons or int(owners.max()) + 1, sites, epsilon
    ), source


def plan_study(
    scenario: Scenario, source: str, width: float | None, term: str, as_json: bool
) -> None:
    analyses = [a for a in Study.from_config(scenario.config).analyses if a.kind != PREDICTION]
    if not analyses:
        raise ValueError("The study lists no analysis with intervals to plan. See docs/study.md.")
    rows = [row for each in track(analyses, "Rehearsing") for row in _rows(scenario, each)]
    facts: dict[str, Any] = {"persons": scenario.persons, "sites": scenario.sites}
    facts |= {
        "epsilon": scenario.epsilon,
        "secure_sum": study_settings(scenario.config)["mvu-secure-sum"],
    }
    facts["intervals"] = rows
    if width is not None:
        analysis, key = _chosen(analyses, rows, term)
        needed = scenario.needed(analysis, key, checks.number("--width", width, 1e-12))
        facts["needed"] = {"analysis": analysis.name, "term": key[0], "width": width} | needed
    if as_json:
        show(facts, True)
        return
    needed = facts.pop("needed", None)
    facts["intervals"] = [
        {k: "" if v is None and k in ("group", "time") else v for k, v in r.items()} for r in rows
    ]
    for name in ("group", "time"):
        if not any(row[name] for row in facts["intervals"]):
            facts["intervals"] = [
                {k: v for k, v in r.items() if k != name} for r in facts["intervals"]
            ]
    show(facts, False)
    paragraph(f"These are for {source}. Nothing was spent. {_SCALES} None is not measurable.")
    if needed:
        epsilon = (
            f"epsilon {needed['epsilon']:g}" if needed["epsilon"] else "more persons at any epsilon"
        )
        persons = f"about {needed['persons']:,.0f}" if needed["persons"] else "over ten million"
        paragraph(
            f"A width of {width:g} for {needed['term']} in {needed['analysis']} needs {epsilon}. "
            f"At epsilon {scenario.epsilon:g} it needs {persons} persons."
        )


def _rows(scenario: Scenario, analysis: Analysis) -> Iterator[dict[str, Any]]:
    widths, plain = scenario.widths(analysis), scenario.widths(analysis, False, 3)
    times = sorted({time for (_, _, time), each in widths.items() if time and each < math.inf})
    for key, width in widths.items():
        if analysis.kind != CURVES or key[2] in (
            None,
            *times[len(times) // 4 :: len(times) // 2 + 1],
        ):
            found = {"width": width, "without_privacy": plain.get(key, math.inf)}
            known = {n: float(f"{v:.3g}") if v < math.inf else None for n, v in found.items()}
            if (
                key[0] == "n"
                or key[0].startswith("missing(")
                or (analysis.kind == TABLE and key[0].endswith("]"))
            ):
                known["without_privacy"] = 0  # A count is a fact.
            yield {
                "analysis": analysis.name,
                "term": key[0],
                "group": key[1],
                "time": key[2],
            } | known


def _chosen(
    analyses: list[Analysis], rows: list[dict[str, Any]], term: str
) -> tuple[Analysis, Key]:
    """Without a term, it is the first of the regression that has the most weight."""
    for analysis in sorted(analyses, key=lambda each: (each.kind not in FAMILIES, -each.weight)):
        for row in (each for each in rows if each["analysis"] == analysis.name):
            if term in (row["term"], f"{analysis.name}.{row['term']}") or not (
                term or row["term"] == INTERCEPT
            ):
                return analysis, (row["term"], row["group"], row["time"])
    close = nearest(term, [row["term"] for row in rows], 0)
    raise ValueError(f"No analysis has the term {term!r}. Did you mean {close!r}?")
