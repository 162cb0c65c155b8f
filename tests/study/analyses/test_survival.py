"""Curves, medians, events and person-time: beside statsmodels, their coverage, and their report."""

import re
from itertools import pairwise

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from flwr_mvu.study.report import views
from tests.study.analyses.cohorts import analysed, by_term, cohort

BY_SEX = "Surv(days, died) ~ sex"
NEXT_TO_NO_NOISE = 1e6
SHAPES = {
    "plain": lambda table: table,
    "a tenth on day 0": lambda table: table.assign(days=table["days"] * (table.index % 10 > 0)),
    "in whole months": lambda table: table.assign(days=np.ceil(table["days"] / 30)),
    "all followed for a year": lambda table: table.assign(
        days=table["days"].clip(upper=365), died=table["died"] * (table["days"] <= 365)
    ),
    "few events": lambda table: table.assign(died=table["died"] * (table.index % 20 == 0)),
}


def steps_of(result, group):
    rows = [row for row in result.rows if row["term"] == "survival" and row.get("group") == group]
    return [row for row in rows if row["estimate"] is not None]


def peer_of(table):
    """Return statsmodels' survival as a function of time, and its median."""
    peer = SurvfuncRight(table["days"].to_numpy(), table["died"].to_numpy())
    curve = np.append(1, peer.surv_prob)
    median = peer.surv_times[peer.surv_prob <= 0.5].min(initial=np.inf)
    return lambda times: curve[np.searchsorted(peer.surv_times, times, "right")], median


@pytest.mark.parametrize("shape", SHAPES)
def test_with_next_to_no_noise_all_figures_are_the_plain_ones(shape):
    table = SHAPES[shape](cohort(np.random.default_rng(0)))
    found = analysed(table, "kaplan-meier", BY_SEX, NEXT_TO_NO_NOISE, times="30, 100")
    own = table.query("sex == 1")
    survival, median = peer_of(own)
    steps = [row for row in steps_of(found, "m") if row["at_risk"] > 50]
    times = [row["time"] for row in steps]
    assert {30, 100} < set(times)
    assert [row["estimate"] for row in steps] == pytest.approx(survival(times), abs=0.002)
    assert [row["at_risk"] for row in steps] == [(own["days"] >= time).sum() for time in times]

    rows = by_term(found, "m")
    assert [rows["n"]["estimate"], rows["events"]["estimate"]] == [len(own), own["died"].sum()]
    assert rows["person_time"]["estimate"] == pytest.approx(own["days"].sum(), rel=1e-3)
    if median < np.inf:
        assert rows["median"]["estimate"] == pytest.approx(median, rel=0.003)
    else:
        assert (rows["median"]["estimate"], rows["median"]["note"][:11]) == (None, "Not reached")


def test_a_row_for_each_visit_gives_the_same_curves_and_an_empty_group_says_so():
    table = cohort(np.random.default_rng(1), 2000)
    visits = table.loc[table.index.repeat(2)].reset_index(drop=True)
    visits.loc[::2, ["days", "died"]] = np.c_[table["days"] / 2, np.zeros(2000)]
    formula = "Surv(days, died) ~ stage"
    found = analysed(visits, "kaplan-meier", formula, NEXT_TO_NO_NOISE, where="stage != II")
    survival, _ = peer_of(table.query("stage == 2"))
    steps = [row for row in steps_of(found, "III") if row["at_risk"] > 50]
    expected = survival([row["time"] for row in steps])
    assert len(steps) > 20
    assert [row["estimate"] for row in steps] == pytest.approx(expected, abs=0.003)
    assert [row["estimate"] for row in found.rows if row["group"] == "II"] == [None, 0, *[None] * 3]


@pytest.mark.parametrize("shape", SHAPES)
def test_in_noise_nothing_rises_the_counts_agree_and_the_intervals_cover(shape):
    """At 95%, a figure is missed in 10 or more of 40 runs with a chance of under 3e-5."""
    rng = np.random.default_rng(2)
    population = SHAPES[shape](cohort(rng, 20_000))
    survival, median = peer_of(population.query("sex == 1"))
    chosen = 24 if shape == "in whole months" else 365
    misses = []
    for _ in range(40):
        table = population.sample(1500, replace=True, random_state=rng).assign(person=range(1500))
        found = analysed(table, "kaplan-meier", BY_SEX, 2.0, rng=rng, times=chosen)
        steps = steps_of(found, "m")
        rows = by_term(found, "m")
        for key in ("estimate", "low", "high", "at_risk"):
            assert all(earlier[key] >= later[key] for earlier, later in pairwise(steps))
        size = rows["n"]["estimate"]
        assert size + by_term(found, "f")["n"]["estimate"] == found.facts["persons"][0]
        assert max(steps[0]["at_risk"], rows["events"]["estimate"]) <= size

        own = table.query("sex == 1")
        until = rows["events"]["until"]
        [at_the_time] = [row for row in steps if row["time"] == chosen]
        truths = [
            (at_the_time, survival(chosen)),
            (rows["median"], median),
            (rows["events"], own["died"][own["days"] <= until].sum()),
            (rows["person_time"], own["days"].clip(upper=until).sum()),
        ]
        misses.append([not covers(row, truth) for row, truth in truths])
    assert np.sum(misses, axis=0).max() < 10


def covers(row, truth):
    return row["above"] < truth if "above" in row else row["low"] <= truth <= row["high"]


@pytest.mark.parametrize("kind", ["kaplan-meier", "hazard"])
def test_a_named_cause_is_the_event_and_the_others_are_censored(kind):
    table = cohort(np.random.default_rng(3), 2000)
    table["stage"] = table["died"] * (1 + (table["age"] > 60))
    named = analysed(table, kind, 'Surv(days, stage == "II") ~ sex', 30.0)
    plain = analysed(table.assign(died=1.0 * (table["stage"] == 1)), kind, BY_SEX, 30.0)
    assert named.rows == plain.rows
    assert any(row["estimate"] for row in named.rows)
    words = views.event_in_words(named.analysis)
    assert re.search('is stage == "II". Any other value of stage counts as censoring', words)


def test_the_report_draws_steps_and_lists_the_chosen_times():
    table = cohort(np.random.default_rng(4), 2000)
    found = analysed(table, "kaplan-meier", BY_SEX, times="365, 30000")
    view = views.survival(found.rows, found.analysis.times)
    for _, line, _ in view["chart"]["lines"]:
        assert all(x == next_x or y == next_y for (x, y), (next_x, next_y) in pairwise(line))
        assert line[0][1] > line[-1][1]
    assert view["times"] == [365, 30000]
    assert [row["note"][:7] for row in found.rows if row.get("time") == 30000] == ["Too few"] * 2


def test_noise_is_neither_an_event_nor_a_median_that_is_not_reached():
    rng = np.random.default_rng(7)
    groups_with_events = 0
    for _ in range(10):
        table = cohort(rng, 600).assign(days=rng.exponential(400, 600).round())
        everybody, nobody = (
            analysed(table.assign(died=died), "kaplan-meier", BY_SEX, 1.0, rng=rng)
            for died in (1.0, 0.0)
        )
        for sex, group in enumerate("fm"):
            note = by_term(everybody, group)["median"].get("note", "")
            if note.startswith("Not reached"):
                until = float(note.split()[3].replace(",", ""))
                assert until < table.query(f"sex == {sex}")["days"].median()
        events = by_term(nobody, "m")["events"]["estimate"]
        groups_with_events += bool(events)
        assert events or {row["estimate"] for row in steps_of(nobody, "m")} <= {1}
    assert groups_with_events <= 1
