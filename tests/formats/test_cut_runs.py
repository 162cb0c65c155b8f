"""Runs that an earlier release began go on here, and pay for nothing twice.

Each server was stopped after all nodes had answered a request, and before it had their replies.
`run.json` has a study's settings, and how that release itself went on from there.
"""

import json

import pytest

from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.flower.node.study import app as client
from flwr_mvu.flower.server.study import app as server
from tests.flower.fakes import Grid, context
from tests.flower.studies import STUDY, Study
from tests.formats.archives import unpacked
from tests.study.sites import READING

PATHS = ("data", "mvu-ledger", "mvu-key", "mvu-members")
REGRESSIONS = ["illness", "costs", "use"]
DESCRIPTIONS = ["baseline", "curves"]


def reports_of(account):
    """A step that counts tails is longer than one of 0.3, so it has an entry of its own."""
    reports = {}
    for scheme, entry in account.items():
        before = reports.get(scheme.mechanism, 0) if scheme.share.endswith("result") else 0
        reports[scheme.mechanism] = before + entry.reports
    return reports


def resume(folder, **changes):
    """Return the study's metrics, each site's reports, and what the release had for both."""
    run = json.loads((folder / "run.json").read_text())
    config = run["run-config"] | changes
    grid = Grid([client] * len(run["node-configs"]), config)
    for own, stored in zip(grid.contexts.values(), run["node-configs"], strict=True):
        paths = {key: str(folder / stored[key]) for key in PATHS if key in stored}
        own.node_config = READING | stored | paths  # The changelog asks for the reading.
        own.run_id = 2
    server(grid, context(run_config=config))

    ledgers = [read_ledger(own.node_config["mvu-ledger"]) for own in grid.contexts.values()]
    reports = [reports_of(each[""]) for each in ledgers]
    return json.loads((folder / "out/metrics.json").read_text()), reports, run


def assert_the_same_noise(rows, earlier_rows):
    """Counts keep their intervals, and a curve moves only as far as it must so as not to rise."""
    today = {(row["term"], row.get("group"), row.get("time")): row for row in rows}
    compared = 0
    for then in earlier_rows:
        now = today.get((then["term"], then.get("group"), then.get("time")))
        if then["term"].startswith("stage["):
            assert now["high"] == pytest.approx(max(then["high"], now["estimate"]), rel=1e-6)
            compared += 1
        elif then["term"] == "survival" and now:
            assert now["estimate"] == pytest.approx(then["estimate"], abs=0.01)
            compared += 1
    assert compared >= 9


@pytest.mark.parametrize(
    ("release", "name", "answered"),
    [
        ("0.2.0", "label", []),
        ("0.2.0", "secure", []),
        ("0.3.0", "label", []),
        ("0.3.0", "secure", []),
        ("0.3.0", "at-the-curves", ["baseline", "curves"]),
        ("0.3.0", "at-a-newton-step", ["baseline", "curves", *REGRESSIONS]),
        ("0.3.0", "at-the-last-question", ["baseline", "curves", *REGRESSIONS, "main", "risk"]),
    ],
)
def test_a_cut_study_ends_as_it_did_under_its_release(
    release, name, answered, tmp_path, monkeypatch
):
    folder = unpacked(release, name, tmp_path)
    monkeypatch.chdir(folder)
    metrics, reports, earlier = resume(folder)

    assert reports == earlier["reports"]
    assert metrics["rounds"] == earlier["metrics"]["rounds"]
    assert metrics["sites_evaluated"] == len(reports)
    assert metrics["epsilon"] <= 8 * (1 + 1e-9)
    assert not list(folder.glob("out/unfinished*"))
    for analysis in answered:  # All of its noise was drawn before the cut.
        rows, expected = (
            each["analyses"][analysis]["rows"] for each in (metrics, earlier["metrics"])
        )
        if analysis in DESCRIPTIONS:
            assert_the_same_noise(rows, expected)
        else:
            assert any(row["estimate"] for row in rows)
            for now, then in zip(rows, expected, strict=True):
                # A regression reads the same sums, but has another prior for their information.
                margin = 0.03 * now.get("std_error", 0)
                assert now["estimate"] == pytest.approx(then["estimate"], rel=1e-6, abs=margin)


def test_a_cut_study_goes_on_past_a_fit_that_is_now_withheld(tmp_path, monkeypatch):
    folder = unpacked("0.3.0", "at-a-newton-step", tmp_path)
    monkeypatch.chdir(folder)
    monkeypatch.setattr("flwr_mvu.study.analyses.regression.verdict._MAX_PREDICTOR_NOISE", 1e-3)
    metrics, reports, earlier = resume(folder)
    assert metrics["analyses"]["main"]["withheld"]
    assert metrics["sites_evaluated"] == len(reports)
    assert all(reports[0][key] <= count for key, count in earlier["reports"][0].items())


def test_a_study_of_0_2_whose_settings_are_spelled_otherwise_gets_the_cure(tmp_path, monkeypatch):
    folder = unpacked("0.2.0", "label", tmp_path)
    monkeypatch.chdir(folder)
    with pytest.raises(ValueError, match=r"rename it to unfinished\.npz"):
        resume(folder, **{"mvu-epsilon": 8})


@pytest.mark.usefixtures("no_waiting")
def test_an_app_that_was_cut_in_its_third_round_has_all_four(tmp_path):
    folder = unpacked("0.3.0", "app", tmp_path)
    config = STUDY | {"mvu-checkpoint": str(folder / "checkpoint.npz")}
    study = Study(config, ledger=folder / "ledger.db", run_id=2)
    assert study.statistics()["age"].mean == pytest.approx(49.7034, abs=1e-4)
    assert not study.grid.asked

    result = study.train()
    assert [each["mvu-payloads"] for each in result.train_metrics_clientapp.values()] == [3] * 4
    assert 2.97 < result.evaluate_metrics_clientapp[4]["mvu-epsilon"] <= 3
    for account in read_ledger(folder / "ledger.db").values():
        reports = {scheme.share: entry.reports for scheme, entry in account.items()}
        assert reports == {"statistics": 1, "training": 4, "evaluation": 1}
