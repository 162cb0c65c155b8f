"""No table may stop an analysis or its report, as the budget is spent by then."""

import json
import random

import numpy as np
import pytest

from flwr_mvu.study.report.study import report_page
from tests.study.analyses.cohorts import ANALYSES, ODD, analysed, by_term, cohort, config, planned

ABOUT = {"epsilon": 1, "delta": 1e-5, "unit": "person", "adjacency": "add-remove", "sites": 4}
ABOUT |= {"sites_asked": 4, "sites_with_limits": 4, "date": "", "flwr_mvu": "", "cautions": []}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ANALYSES)
def test_an_odd_table_gives_rows_and_a_report(kind):
    pick = random.Random(0)
    rng = np.random.default_rng(0)
    formula = ANALYSES[kind]
    for _ in range(25):
        table = cohort(rng, pick.choice([1, 20, 300, 2000]), pick.choice([1, 1, 4]))
        for name in pick.sample([each for each in table if each in formula], 2):
            table[name] = pick.choice(ODD)(table[name].to_numpy(), rng)
        found = analysed(
            table, kind, formula, pick.choice([0.3, 3.0, 100.0, 1e6]), rng=rng
        ).to_json()
        for row in json.loads(json.dumps(found, allow_nan=False))["rows"]:
            assert (
                row["note"]
                if row["estimate"] is None
                else row["low"] <= row["estimate"] <= row["high"]
            )
        metrics = ABOUT | {"persons": found["persons"], "analyses": {"main": found}}
        assert b"nan" not in report_page(metrics, planned(*config(kind, formula).items())[0])


def test_the_mean_of_a_small_group_far_from_all_others_is_right_or_withheld():
    rng = np.random.default_rng(1)
    table = cohort(rng, 10_000)
    table["ill"] = (table.index < 120).astype(float)
    table["dose"] *= np.where(table["ill"], 300, 1)
    truth = table.query("ill == 1")["dose"].mean()
    for _ in range(10):
        row = by_term(analysed(table, "table", "~ dose | ill", 1.0, rng=rng), "yes")["mean(dose)"]
        assert row["estimate"] is None or row["high"] > truth / 2
