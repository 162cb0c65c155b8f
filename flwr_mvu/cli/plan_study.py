"""`flwr-mvu plan STUDY`: what a study will print, and how precisely, before it spends."""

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
from flwr_mvu.study.analyses.curves import COUNT_TERMS
from flwr_mvu.study.analyses.planning import RowKey, Scenario, Verdict, made_up_columns
from flwr_mvu.study.analyses.regression.wald import INTERCEPT
from flwr_mvu.study.analyses.table import count_terms
from flwr_mvu.study.queries.regression import FAMILIES
from flwr_mvu.study.reader.source import nearest
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.kinds import CURVES, PREDICTION, TABLE
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.folders import pooled_table, site_files

_RUNS_WITHOUT_PRIVACY = 3
_SURELY_PRINTED = 0.9
_SCALES = (
    "A width is from the low end of a 95% interval to the high one. For odds, rate and hazard "
    "ratios it is on the log scale, for one unit: with 0.4, the ratio is known to a factor of 1.22."
)
_THE_REST = "--json also lists the intercepts, and all figures of a table."
_HEADLINES_OF_A_TABLE = ("mean(", "percent(")

_Row = dict[str, Any]


def scenario_for(
    folder: Path,
    overrides: Config,
    changes: Config,
    persons: int | None,
    table: Path | None,
    expect: str,
) -> tuple[Scenario, str]:
    """Return what is to be rehearsed, and the words for where its rows are from.

    Parameters
    ----------
    folder
        The study's app.
    overrides
        Values for keys that its run config has, from `--run-config`.
    changes
        The settings that the command's own options stand for.
    persons
        The number at all sites. By default it is that of the table.
    table
        A made-up file, or a folder of them. Without it, rows are made up if `persons` is given,
        and are otherwise read from the study's `data`.
    expect
        The text of `--expect`, for the rows that are made up.
    """
    app = App.read(folder, overrides)
    if not app.is_study:
        raise ValueError(f"{folder} is no study. For an app, give --dimension and --clients.")
    config = app.run_config | changes
    study = Study.from_config(config)
    settings = study_settings(config)
    study.plan(settings)  # Refuse bad settings before a table is read.
    sites = checks.integer("num-nodes", checks.parsed(config.get("num-nodes"), int))

    if persons and not table:
        columns = made_up_columns(study, _expected(expect, study))
        person_of_row = np.arange(len(columns[study.columns[0].name]))
        source = "unrelated columns, made up from the bounds and --expect"
    else:
        try:
            files = _files(table, config)
            columns, person_of_row = pooled_table(files, study)
        except ValueError as error:
            raise ValueError(f"{error}\nTo plan without a table, give --persons.") from None
        source = f"the rows in {files[0] if len(files) == 1 else files[0].parent}"
    persons = persons or int(person_of_row.max()) + 1
    return Scenario(config, columns, person_of_row, persons, sites, settings["mvu-epsilon"]), source


def plan_study(
    scenario: Scenario, source: str, width: float | None, term: str, as_json: bool
) -> None:
    """Print the width of each interval, and whether each regression will be printed.

    With a `width`, also print what it takes for `term` to have it. `scenario` and `source` are
    from `scenario_for`.
    """
    study = Study.from_config(scenario.config)
    analyses = [analysis for analysis in study.analyses if analysis.kind != PREDICTION]
    if not analyses:
        raise ValueError("The study lists no analysis with intervals to plan. See docs/study.md.")
    rows: list[_Row] = []
    for analysis in track(analyses, "Rehearsing"):
        rows += _rows(scenario, analysis)
    verdicts = {each.name: scenario.verdict(each) for each in analyses if each.kind in FAMILIES}
    facts = {
        "persons": scenario.persons,
        "sites": scenario.sites,
        "epsilon": scenario.epsilon,
        "secure_sum": study_settings(scenario.config)["mvu-secure-sum"],
        "intervals": rows,
    }

    needed = None
    if width is not None:
        analysis, key = _chosen(analyses, rows, term)
        needed = {"analysis": analysis.name, "term": key.term, "width": width}
        needed |= scenario.needed(analysis, key, checks.number("--width", width, low=1e-12))
    if as_json:
        facts["fits"] = {name: verdict._asdict() for name, verdict in verdicts.items()}
        show(facts | {"needed": needed} if needed else facts, as_json=True)
        return
    show(facts | {"intervals": _for_the_terminal(rows, analyses)}, as_json=False)
    paragraph(f"These are for {source}. Nothing was spent. {_SCALES} {_THE_REST}")
    for name, verdict in verdicts.items():
        paragraph(_in_words(name, verdict))
    if needed:
        paragraph(_advice(needed, scenario.epsilon))


def _expected(text: str, study: Study) -> dict[str, Any]:
    """Return the numbers of `--expect`, by their columns."""
    names = [column.name for column in study.columns]
    expected = parse_config("--expect", text)
    for name, value in expected.items():
        if name not in names:
            closest = nearest(name, names, 0)
            raise ValueError(f"--expect names no column: {name!r}. Is it {closest!r}?")
        checks.number(f"--expect {name}", value, low=1e-9, high=1e15)
    return expected


def _files(table: Path | None, config: Config) -> list[Path]:
    if table and table.is_file():
        return [table]
    return site_files(str(table or config.get("data", "")))


def _rows(scenario: Scenario, analysis: Analysis) -> Iterator[_Row]:
    """Yield each interval's width with privacy and without. Of a curve, two times are enough."""
    private = scenario.widths(analysis)
    pooled = scenario.widths(analysis, private=False, runs=_RUNS_WITHOUT_PRIVACY)
    counts = count_terms(analysis) if analysis.kind == TABLE else set()
    if analysis.kind == CURVES:
        counts = set(COUNT_TERMS)
    times = sorted({key.time for key, width in private.items() if key.time and width < math.inf})
    near_the_quartiles = times[len(times) // 4 :: len(times) // 2 + 1]
    for key, width in private.items():
        if key.time is None or key.time in near_the_quartiles:
            yield {
                "analysis": analysis.name,
                **key._asdict(),
                "width": _rounded(width),
                "without_privacy": 0 if key.term in counts else _rounded(pooled.get(key, math.inf)),
            }


def _rounded(width: float) -> float | None:
    return float(f"{width:.3g}") if width < math.inf else None


def _chosen(analyses: list[Analysis], rows: list[_Row], term: str) -> tuple[Analysis, RowKey]:
    """Return the row of this term. Without one, it is the first of the weightiest regression."""
    by_importance = sorted(analyses, key=lambda each: (each.kind not in FAMILIES, -each.weight))
    for analysis in by_importance:
        for row in rows:
            if row["analysis"] != analysis.name:
                continue
            if term:
                is_chosen = term in (row["term"], f"{analysis.name}.{row['term']}")
            else:
                is_chosen = row["term"] != INTERCEPT
            if is_chosen:
                return analysis, RowKey(row["term"], row["group"], row["time"])
    closest = nearest(term, [row["term"] for row in rows], 0)
    raise ValueError(f"No analysis has the term {term!r}. Did you mean {closest!r}?")


def _for_the_terminal(rows: list[_Row], analyses: list[Analysis]) -> list[_Row]:
    """Return the rows that decide a plan, without the columns that none of them fills."""
    tables = {analysis.name for analysis in analyses if analysis.kind == TABLE}
    shown = [dict(row) for row in rows if _is_a_headline(row, row["analysis"] in tables)]
    for row in shown:
        for name in ("width", "without_privacy"):  # A few rehearsals support two digits.
            row[name] = "not measurable" if row[name] is None else float(f"{row[name]:.2g}")
    for name in ("group", "time"):
        is_used = any(row[name] for row in shown)
        for row in shown:
            if not is_used:
                del row[name]
            elif row[name] is None:
                row[name] = ""
    return shown


def _is_a_headline(row: _Row, is_of_a_table: bool) -> bool:
    """Return whether a row is an effect, or a table's count, mean or percentage of all persons."""
    if not is_of_a_table:
        return bool(row["term"] != INTERCEPT)
    is_main_figure = row["term"] == "n" or row["term"].startswith(_HEADLINES_OF_A_TABLE)
    return is_main_figure and not row["group"]


def _in_words(name: str, verdict: Verdict) -> str:
    if verdict.printed >= _SURELY_PRINTED:
        sentences = [f"{name}: The fit should be printed, as it is in the rehearsals."]
    elif verdict.printed:
        share = f"{1 - verdict.printed:.0%}"
        sentences = [f"{name}: In {share} of the rehearsals, the report says: {verdict.withheld}"]
    else:
        sentences = [f"{name}: The report will say: {verdict.withheld}"]
    sentences += [f"{term}: {note}" for term, note in verdict.left_out.items()]
    return " ".join(sentences)


def _advice(needed: dict[str, Any], planned_epsilon: float) -> str:
    epsilon = "more persons at any epsilon"
    if needed["epsilon"]:
        epsilon = f"epsilon {needed['epsilon']:g}"
    persons = f"about {needed['persons']:,.0f}" if needed["persons"] else "over ten million"
    return (
        f"A width of {needed['width']:g} for {needed['term']} in {needed['analysis']} needs "
        f"{epsilon}. At epsilon {planned_epsilon:g} it needs {persons} persons."
    )
