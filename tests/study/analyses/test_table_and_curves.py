"""Baseline tables beside pandas, curves beside statsmodels, and the coverage of both."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from tests.study.analyses.cohorts import NO_NOISE, analysed, by_term, cohort

TABLE = "~ age + cost + visits + stage | ill"


def exact(table):
    found = {"n": len(table), "missing(age)": table["age"].isna().sum()}
    found |= {
        "stage[II]": (table["stage"] == 1).sum(),
        "percent(stage[II])": 100 * (table["stage"] == 1).mean(),
    }
    for name in ("age", "cost", "visits"):
        values = table[name].dropna()
        found |= {f"mean({name})": values.mean(), f"sd({name})": values.std()}
        quartiles = values.quantile([0.25, 0.5, 0.75], interpolation="lower")
        found |= {f"{q}({name})": v for q, v in zip(("q1", "median", "q3"), quartiles, strict=True)}
    return found


def with_gaps(rng, size=5000):
    table = cohort(rng, size)
    return table.assign(age=table["age"].where(rng.random(size) > 0.1))


def test_with_next_to_no_noise_the_table_is_that_of_pandas():
    table = with_gaps(np.random.default_rng(0))
    found = analysed(table, "table", TABLE, NO_NOISE)
    for group, own in (
        (None, table),
        ("no", table.query("ill == 0")),
        ("yes", table.query("ill == 1")),
    ):
        ours = by_term(found, group)
        theirs = exact(own)
        assert {term: ours[term]["estimate"] for term in theirs} == pytest.approx(
            theirs, rel=0.015, abs=0.1
        )


@pytest.mark.parametrize("epsilon", [1.0, 3.0])
def test_the_tables_intervals_cover_the_population(epsilon):
    """At 95%, a term is missed in 13 or more of 60 runs with a chance of under 1e-5."""
    rng = np.random.default_rng(1)
    misses = []
    given = []
    truth = exact(with_gaps(rng, 400_000).query("ill == 1"))
    for _ in range(60):
        table = with_gaps(rng)
        rows = by_term(analysed(table, "table", TABLE, epsilon, rng=rng), "yes")
        truth |= {
            t: v
            for t, v in exact(table.query("ill == 1")).items()
            if t in ("n", "missing(age)", "stage[II]")
        }
        given += [rows[term]["low"] is not None for term in truth]
        misses.append(
            {
                t: rows[t]["low"] is not None and not rows[t]["low"] <= v <= rows[t]["high"]
                for t, v in truth.items()
            }
        )
    counts = {term: sum(run[term] for run in misses) for term in truth}
    assert {term: count for term, count in counts.items() if count > 12} == {}
    assert np.mean(given) > 0.85


def test_a_person_counts_once_and_an_empty_group_says_so():
    table = cohort(np.random.default_rng(2), 2000, rows=5).assign(ill=0.0)
    found = analysed(table, "table", TABLE, NO_NOISE)
    assert by_term(found)["n"]["estimate"] == pytest.approx(2000, abs=1)
    assert by_term(found)["mean(cost)"]["estimate"] == pytest.approx(
        table.groupby("person")["cost"].mean().mean(), rel=0.01
    )
    assert {(r["estimate"], r["note"][:6]) for r in [*by_term(found, "yes").values()][1:]} == {
        (None, "Nobody")
    }


def test_the_curves_are_kaplan_meiers_also_from_a_row_for_each_visit():
    table = cohort(np.random.default_rng(3))
    visits = table.loc[table.index.repeat(2)].reset_index(drop=True)
    visits.loc[::2, ["days", "died"]] = np.c_[table["days"] / 2, np.zeros(5000)]
    for rows in (table, visits):
        found = analysed(
            rows, "kaplan-meier", "Surv(days, died) ~ stage", NO_NOISE, where="stage != II"
        )
        own = table.query("stage == 2")
        peer = SurvfuncRight(own["days"].to_numpy(), own["died"].to_numpy())
        steps = [row for row in found.rows if row["group"] == "III" and row["at_risk"] > 100]
        theirs = peer.surv_prob[
            np.searchsorted(peer.surv_times, [r["time"] for r in steps], "right") - 1
        ]
        assert (len(steps) > 20, [r["estimate"] for r in steps]) == (
            True,
            pytest.approx(theirs, abs=0.003),
        )
        assert steps[0]["at_risk"] == pytest.approx(len(own), rel=0.02)
        assert [row["estimate"] for row in found.rows if row["group"] == "II"] == [None]


def test_the_curves_bands_cover():
    """Whole runs at 95% fall under 85% with a chance of under 1e-4."""
    rng = np.random.default_rng(4)
    hits = []
    peer = SurvfuncRight(*cohort(rng, 300_000).query("stage == 1")[["days", "died"]].to_numpy().T)
    for _ in range(100):
        rows = analysed(cohort(rng), "kaplan-meier", "Surv(days, died) ~ stage", 1.0, rng=rng).rows
        for row in (each for each in rows if each["group"] == "II"):
            hits.append(
                row["low"] <= np.interp(row["time"], peer.surv_times, peer.surv_prob) <= row["high"]
            )
    assert (np.mean(hits) > 0.85, len(hits) > 500) == (True, True)
