"""A status with other values than the declared ones is a finding for the operator."""

import pandas as pd
import pyreadstat
import pytest

from flwr_mvu.study.site.review import review
from tests.study.sites import read, write


def reviewed(folder, statuses, kind, formula, declared="0 to 1"):
    rows = [[f"p{number}", 10 + number, status] for number, status in enumerate(statuses * 30)]
    path = write(folder / "a.csv", rows, ["id", "days", "status"])
    settings = {"analyses.main.kind": kind, "analyses.main.formula": formula, "label": ""}
    study, site = read(path, columns={"days": "0 to 999", "status": declared}, declared=settings)
    return review(site, study)


@pytest.mark.parametrize(
    ("statuses", "kind", "formula"),
    [
        ([0, 1, 2], "hazard", "Surv(days, status) ~ 1"),
        ([1, 1, 2], "kaplan-meier", "Surv(days, status) ~ 1"),
        ([0, 1, 0.5], "kaplan-meier", "Surv(days, status) ~ 1"),
        ([0, 1, 2], "logistic", "status ~ days"),
    ],
)
def test_another_value_stops_the_study_with_its_line_and_the_cure(
    statuses, kind, formula, tmp_path
):
    [obstacle] = reviewed(tmp_path, statuses, kind, formula).obstacles
    assert 'Surv(time, status == "1")' in obstacle
    assert f"'{statuses[2]}' in line 4, 7" in obstacle


def test_a_cause_that_is_not_among_the_declared_ones_is_found(tmp_path):
    found = reviewed(tmp_path, [0, 1, 2, 3], "hazard", "Surv(days, status == 1) ~ 1", "0, 1, 2")
    assert "is none of 0, 1, 2" in found.findings[0]


@pytest.mark.parametrize(
    ("statuses", "event", "declared"),
    [([0, 1], "status", "0 to 1"), ([0, 1, 2], 'status == "1"', "0, 1, 2")],
)
def test_declared_values_are_no_finding(statuses, event, declared, tmp_path):
    assert not reviewed(tmp_path, statuses, "hazard", f"Surv(days, {event}) ~ 1", declared).findings


@pytest.mark.parametrize(("third", "obstacles"), [("Death", 1), ("Unknown", 0)])
def test_a_label_does_not_hide_another_cause(third, obstacles, tmp_path):
    table = pd.DataFrame({"id": range(1, 91), "days": range(90), "status": [0, 1, 2] * 30})
    labels = {"status": {0: "Censored", 1: "Relapse", 2: third}}
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    formula = "Surv(days, status) ~ 1"
    settings = {"analyses.main.kind": "hazard", "analyses.main.formula": formula, "label": ""}
    columns = {"days": "0 to 999", "status": "0 to 1"}
    study, site = read(tmp_path / "a.sav", columns=columns, declared=settings)
    assert len(review(site, study).obstacles) == obstacles
