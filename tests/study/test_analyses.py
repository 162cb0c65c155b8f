"""A study of every kind of analysis, on nodes with limits. Margins are over five deviations."""

import csv
import re
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest

from flwr_mvu.study.report.predictor import Model
from tests.browser import rendered
from tests.study.analyses.cohorts import COLUMNS, cohort
from tests.study.sites import Federation, client
from tests.study.test_mishaps import run

HOSTILE = "=1+1<img src=x onerror=alert(1)>"
DECLARED = COLUMNS | {"stage": f"I, {HOSTILE}, III", "site": "north, south"}
ANALYSES = {
    "baseline": {"kind": "table", "formula": "~ age + stage | died"},
    "curves": {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ stage"},
    "main": {"kind": "hazard", "formula": "Surv(days, died) ~ age + stage + site", "weight": 3},
    "illness": {"kind": "logistic", "formula": "ill ~ spline(age) + sex", "where": "age >= 50"},
    "costs": {"kind": "linear", "formula": "log(cost) ~ age + sex"},
    "use": {"kind": "poisson", "formula": "visits ~ sex + offset(log(years))"},
    "risk": {"kind": "prediction", "formula": "ill ~ spline(age) + stage + sex"},
}


def study(folder, names=ANALYSES, persons=3000, change=lambda table, site: table, **settings):
    found = Federation(folder, persons=1, label="", columns=DECLARED, **settings)
    analyses = names if isinstance(names, dict) else {name: ANALYSES[name] for name in names}
    found.config |= {f"analyses.{n}.{k}": v for n, own in analyses.items() for k, v in own.items()}
    for site, (path, node) in enumerate(zip(found.files, found.nodes, strict=True)):
        table = change(cohort(np.random.default_rng(site), persons), site)
        for name in ("sex", "stage"):
            table[name] = np.array(DECLARED[name].split(", "))[table[name].astype(int)]
        table.rename(columns={"person": "id"}).to_csv(path, index=False)
        node["site"] = ("north", "south")[site % 2]
    return found


def terms(metrics, name):
    return {row["term"]: row for row in metrics["analyses"][name]["rows"] if "group" not in row}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    sites = study(tmp_path_factory.mktemp("study"))
    return sites, sites.run()


def test_all_analyses_share_one_budget_and_find_the_effects(whole):
    sites, metrics = whole
    assert 7.9 < sites.spent() <= metrics["epsilon"] + 1e-9 <= 8
    truths = [("main", "stage[III]", 1), ("main", "site[south]", 0), ("costs", "age", 0.015)]
    for name, term, truth in [*truths, ("use", "sex[m]", 0.2), ("baseline", "mean(age)", 60)]:
        row = terms(metrics, name)[term]
        assert abs(row["estimate"] - truth) < 1.3 * (row["high"] - row["low"]) < max(truth, 0.6)
    assert metrics["auc"] == terms(metrics, "risk")["auc"]["estimate"] > 0.5


def test_each_table_is_a_csv_file_in_which_text_stays_text(whole):
    sites, metrics = whole
    for name, found in metrics["analyses"].items():
        with (sites.output / f"{name}.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        assert [float(r["low"] or "nan") for r in rows] == pytest.approx(
            [np.nan if r["low"] is None else r["low"] for r in found["rows"]], nan_ok=True
        )
        assert name != "curves" or {row["group"] for row in rows} == {"I", f"'{HOSTILE}", "III"}


@pytest.mark.parametrize("width", [1000, 380])
def test_the_report_reads_like_a_papers_results(whole, width):
    sites, metrics = whole
    page = rendered(sites.output / "report.html", width)
    row = terms(metrics, "main")["stage[III]"]
    tables = page["tables"]
    [shown] = [each for each in tables["analysis-main"] if each[0] == "stage: III against I"]
    ratios = np.exp([row["estimate"], row["low"], row["high"]])
    assert [*map(float, re.findall(r"[\d.]+", shown[1]))] == pytest.approx(ratios, abs=0.051)
    assert [each[0] for each in tables["analysis-curves"][1:]] == ["I", HOSTILE, "III"]
    assert (len(tables["included"]), len(page["bands"]["analysis-curves-curves"])) == (8, 3)
    assert "with epsilon 8 and delta 1e-05 (adding or removing one person)" in page["text"]
    assert not re.search(r"\b(nan|inf|None)\b", page["text"])


def test_a_prediction_bends_and_its_script_agrees(tmp_path):
    def at_both_ends(table, site):
        odds = np.abs(table["age"] - 60) / 6 - 3.5
        return table.assign(ill=np.random.default_rng(site).logistic(size=len(table)) < odds)

    sites = study(tmp_path, ["risk"], change=at_both_ends, mvu_rounds=30)
    assert sites.run()["auc"] > 0.7
    saved = Model(sites.output / "model.json")
    row = {"stage": "I", "sex": "f"}
    young, middle, old = (saved.predict(row | {"age": age})["yes"] for age in (38, 60, 82))
    assert min(young, old) > 3 * middle
    command = [sys.executable, sites.output / "predict.py", sites.files[0]]
    risks = [float(line.rsplit(b",")[-1]) for line in subprocess.check_output(command).split()[10:]]
    cases = at_both_ends(cohort(np.random.default_rng(0), 3000), 0)["ill"]
    assert np.mean(risks) == pytest.approx(cases.mean(), abs=0.025)


def test_a_score_that_the_budget_cannot_measure_is_no_figure(tmp_path):
    sites = study(tmp_path, ["risk"], 400, lambda t, _: t.assign(ill=t.index < 4), mvu_epsilon=1.0)
    metrics = sites.run()
    assert (
        terms(metrics, "risk")["auc"]["estimate"],
        "not measurable" in metrics["cautions"][0],
    ) == (None, True)
    assert "persons: Not measurable at this budget" in (sites.output / "report.html").read_text()


@pytest.mark.parametrize("terms_", ["sex", "sex + site"])
def test_sites_that_differ_are_a_term_or_a_caution(terms_, tmp_path):
    def confounded(table, site):
        rng = np.random.default_rng(9 + site)
        treated = rng.random(len(table)) < (0.2, 0.8)[site]
        return table.assign(
            sex=treated, ill=rng.logistic(size=len(table)) < 2.5 * site - 2 - 0.6 * treated
        )

    own = {"main": {"kind": "logistic", "formula": f"ill ~ {terms_}"}}
    metrics = study(tmp_path, own, change=confounded).run()
    is_warned = any("site is not a term" in text for text in metrics["cautions"])
    assert is_warned == (terms_ == "sex") == (terms(metrics, "main")["sex[m]"]["estimate"] > 0)


def test_an_analysis_of_nobody_spends_little_and_spoils_no_other(tmp_path):
    own = {"none": ANALYSES["main"] | {"where": "age > 200"}, "costs": ANALYSES["costs"]}
    own |= {f"no {n}": ANALYSES[n] | {"where": "age > 200"} for n in ("baseline", "curves", "risk")}
    sites = study(tmp_path, own)
    metrics = sites.run()
    assert {row["estimate"] for row in metrics["analyses"]["none"]["rows"]} == {None}
    assert terms(metrics, "costs")["age"]["p_value"] < 0.01
    assert "none result" not in sites.reports()[0]


def test_a_bad_formula_spends_nothing(tmp_path):
    sites = study(tmp_path, {"main": {"kind": "logistic", "formula": "ill ~ agee"}}, 5)
    with pytest.raises(ValueError, match="did you mean age"):
        sites.run()
    assert sites.reports() == [{}, {}]


@pytest.mark.usefixtures("no_waiting")
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("at", [4, 9, 15])
def test_a_study_that_is_cut_short_goes_on_and_spends_nothing_twice(at, secure, tmp_path):
    sites = study(tmp_path, ["curves", "main"], 1500, mvu_secure_sum=secure)
    sites = sites.pin_keys() if secure else sites
    left = defaultdict(set)
    run(sites, "the server dies as it receives", at, left)
    assert not (sites.output / "metrics.json").exists()
    run(sites, left=left)
    planned = {
        "curves ranges": 2,
        "curves result": 1,
        "main ranges": 2,
        "main steps": 5,
        "main result": 6,
    }
    assert sites.reports() == [planned] * 2
    assert {share: len(payloads) for (_, share), payloads in left.items()} == planned
    assert terms(sites.results(), "main")["age"]["estimate"] == pytest.approx(0.03, abs=0.015)


@pytest.mark.parametrize("name", ["baseline", "curves", "use"])
@pytest.mark.parametrize("epsilon", [0.5, 3.0, 1e4, 1e6])
def test_one_analysis_alone_fits_a_limit_of_its_own_epsilon(name, epsilon, tmp_path):
    sites = study(tmp_path, [name], limit=epsilon, mvu_epsilon=epsilon)
    assert 0.9 * epsilon < sites.run(client)["epsilon"] <= epsilon
