"""A fit is printed whole or not at all, with the true reason, at the least cost. All is seeded."""

import numpy as np
import pandas as pd
import pytest

from flwr_mvu.study.analyses.planning import Scenario, made_up_columns
from flwr_mvu.study.analyses.rehearsal import Rehearsal
from flwr_mvu.study.settings.study import Study
from tests.study.analyses.cohorts import NO_NOISE, analysed, by_term, cohort, config

FORMULA = "ill ~ age + sex + stage"
COINS = {f"coin{number}": "a, b" for number in range(10)}
OF_COINS = f"ill ~ {' + '.join(COINS)}"


@pytest.fixture
def asked(monkeypatch):
    """The stage of each question."""
    stages = []
    answer = Rehearsal.__call__
    monkeypatch.setattr(Rehearsal, "__call__", lambda *a: stages.append(a[2][5:]) or answer(*a))
    return stages


def coins(rng, size):
    table = pd.DataFrame(rng.integers(2, size=(size, 11)), columns=[*COINS, "ill"], dtype=float)
    return table.assign(person=table.index)


def estimated(result):
    return [row["term"] for row in result.rows if row["estimate"] is not None]


def test_too_small_a_study_stops_after_its_ranges_and_names_what_would_do(asked):
    rng = np.random.default_rng(0)
    table = coins(rng, 1000)
    for _ in range(5):
        found = analysed(table, "logistic", OF_COINS, 1.0, COINS, rng=rng)
        assert (estimated(found), found.cautions) == ([], [found.facts["withheld"]])
    assert set(asked) == {"ranges"}

    settings = config("logistic", OF_COINS, 1.0, COINS)
    [analysis] = Study.from_config(settings).analyses
    columns = {name: table[name].to_numpy() for name in table}
    verdict = Scenario(settings, columns, columns["person"], 1000, 4, 1.0).verdict(analysis)
    persons, epsilon = verdict.needs.values()
    assert verdict.printed == 0
    assert f"{persons:,.0f} persons" in verdict.withheld
    assert f"epsilon of about {epsilon:g}" in verdict.withheld

    # The advice is enough, and half of it is not.
    for factor, terms in [(1, 11), (0.5, 0)]:
        larger = coins(rng, int(factor * persons))
        for rows, budget in [(larger, 1.0), (table, factor * epsilon)]:
            assert len(estimated(analysed(rows, "logistic", OF_COINS, budget, COINS))) == terms


@pytest.mark.parametrize("epsilon", [3.0, NO_NOISE])
@pytest.mark.parametrize(
    ("change", "terms", "note"),
    [
        (lambda t: {"stage": t["stage"].clip(0, 1)}, ["stage[III]"], "nobody is in it"),
        (lambda t: {"sex": 1.0}, ["sex[m]"], "one category of sex"),
        (lambda t: {"sex": (t["stage"] == 1) * 1.0}, ["stage[II]"], "repeats sex[m]"),
        (lambda t: {"age": 50.0}, ["age"], "does not vary"),
    ],
)
def test_a_term_that_is_empty_or_repeats_others_is_left_out(change, terms, note, epsilon):
    table = cohort(np.random.default_rng(1))
    table = table.assign(**change(table))
    found = analysed(table, "logistic", FORMULA, epsilon)
    rows = by_term(found)
    assert [term for term in rows if term not in estimated(found)] == terms
    assert note in rows[terms[0]]["note"]
    assert terms[0] in found.cautions[0]

    if terms != ["age"]:
        assert rows["age"]["estimate"] == pytest.approx(0.03, abs=0.012)
    else:
        assert rows["stage[III]"]["estimate"] == pytest.approx(1, abs=0.35)


def test_an_interaction_loses_the_terms_of_an_empty_category():
    table = cohort(np.random.default_rng(2))
    found = analysed(table.assign(stage=table["stage"].clip(0, 1)), "linear", "cost ~ sex * stage")
    assert estimated(found) == ["(Intercept)", "sex[m]", "stage[II]", "sex[m]:stage[II]"]


def rare_reference(table):
    return {"stage": table["stage"].clip(1, 2).where(table.index >= 5, 0)}


@pytest.mark.parametrize("epsilon", [3.0, NO_NOISE])
@pytest.mark.parametrize(
    ("change", "reason", "needs_steps"),
    [
        (rare_reference, 'Write relevel(stage, "II")', False),
        (lambda t: {"ill": 0.0}, "have the event, or lack it", False),
        (lambda t: {"ill": np.nan}, "have all of its columns", False),
        (lambda t: {"ill": t["ill"].where(t["stage"] < 2, 0)}, "values of stage[III],", True),
        (lambda t: {"ill": (t["age"] > 60) * 1.0}, "all but certain for some values of age", True),
    ],
)
def test_what_cannot_be_fitted_is_withheld_whole(change, reason, needs_steps, epsilon, asked):
    rng = np.random.default_rng(3)
    for _ in range(3):
        table = cohort(rng)
        found = analysed(table.assign(**change(table)), "logistic", FORMULA, epsilon, rng=rng)
        assert estimated(found) == []
        assert reason in found.facts["withheld"]
    assert ("steps" in asked) == needs_steps


def test_the_cure_for_a_rare_reference_works():
    table = cohort(np.random.default_rng(3))
    table = table.assign(**rare_reference(table))
    found = analysed(table, "logistic", 'ill ~ age + relevel(stage, "II")')
    assert estimated(found) == ["(Intercept)", "age", "stage[III]"]


@pytest.mark.parametrize("epsilon", [3.0, 30.0])
@pytest.mark.parametrize(("day", "share"), [(0, 0.1), (0, 0.5), (365, 0.3)])
def test_many_events_on_one_day_are_fitted(day, share, epsilon):
    rng = np.random.default_rng(4)
    for _ in range(3):
        table = cohort(rng, 3000)
        table.loc[(table["died"] == 1) & (rng.random(3000) < share), "days"] = day
        found = analysed(table, "hazard", "Surv(days, died) ~ age + stage", epsilon, rng=rng)
        assert by_term(found)["stage[III]"]["estimate"] == pytest.approx(0.9, abs=0.35)


def test_a_term_with_a_long_tail_is_widened_and_named():
    """The effect of the dose ends at 3, so a few large doses flatten the pooled slope."""
    rng = np.random.default_rng(5)
    table = cohort(rng)
    dose = np.where(rng.random(5000) < 0.02, rng.uniform(3, 12, 5000), rng.normal(1, 0.25, 5000))
    table = table.assign(dose=dose, ill=(rng.logistic(size=5000) < dose.clip(0, 3) - 2) * 1.0)
    arguments = (table, "logistic", "ill ~ age + dose")
    pooled = by_term(analysed(*arguments, NO_NOISE, {"dose": "0 to 50"}))["dose"]["estimate"]
    for _ in range(5):
        found = analysed(*arguments, 3.0, {"dose": "0 to 50"}, rng=rng)
        assert by_term(found)["dose"]["low"] < pooled < by_term(found)["dose"]["high"]
        assert [caution for caution in found.cautions if "extreme values of dose" in caution]
        assert "age" not in " ".join(found.cautions)


def test_a_skewed_outcome_covers_and_gets_the_cure():
    rng = np.random.default_rng(6)
    hits = []
    for _ in range(20):
        table = cohort(rng, 2000)
        table["cost"] = 100 * (1 + table["sex"]) * rng.lognormal(-1.28, 1.6, 2000)  # A mean of 1.
        found = analysed(table, "linear", "cost ~ age + sex + stage", rng=rng)
        hits.append(by_term(found)["sex[m]"]["low"] < 100 < by_term(found)["sex[m]"]["high"])
    assert sum(hits) >= 17
    assert "log(cost + 1)" in found.cautions[-1]


@pytest.mark.parametrize(
    ("declared", "cause"), [("alive, relapse, dead", "relapse"), ("0 to 3", 2)]
)
def test_a_plan_makes_up_the_cause_that_is_the_event(declared, cause):
    formula = f"Surv(days, status == {cause}) ~ age"
    study = Study.from_config(config("hazard", formula, columns={"status": declared}))
    columns = made_up_columns(study, {"status": 0.2})
    event = study.analyses[0].formula.outcome[-1].variable
    assert event.values(columns.__getitem__).mean() == pytest.approx(0.2, abs=0.02)


def made_up(rng, size, stages, men, log_odds):
    table = pd.DataFrame({"stage": rng.choice(3, size, p=stages), "age": rng.normal(60, 12, size)})
    table = table.assign(sex=rng.random(size) < men, person=table.index).astype(float)
    table["ill"] = (rng.logistic(size=size) < log_odds(table)) * 1.0
    return table.astype({"person": int})


def test_a_category_that_joins_the_reference_makes_no_finding_of_the_others():
    """At 95%, over 5 of 30 intervals would miss with a chance of 0.003."""
    rng = np.random.default_rng(7)
    covered = []
    while len(covered) < 30:
        table = made_up(rng, 2000, [0.2, 0.78, 0.02], 0.5, lambda t: 2.3 * (t["stage"] == 2) - 2.5)
        rows = by_term(analysed(table, "logistic", "ill ~ age + stage", 3.0, rng=rng))
        if "nobody is in it" in rows["stage[III]"].get("note", ""):
            covered.append(rows["stage[II]"]["low"] < 0 < rows["stage[II]"]["high"])
    assert sum(covered) >= 25


def test_an_interaction_with_a_rare_or_an_empty_cell_is_withheld():
    rng = np.random.default_rng(8)
    rare = made_up(rng, 2000, [0.44, 0.44, 0.12], 0.1, lambda _: -2.0)
    empty = made_up(rng, 5000, [0.3, 0.3, 0.4], 0.5, lambda _: -1.0)
    empty.loc[empty["stage"] == 0, "sex"] = 1.0
    for table, epsilon in [(rare, 4.0), (empty, 8.0)]:
        found = analysed(table, "logistic", "ill ~ sex * stage", epsilon, rng=rng)
        assert estimated(found) == []
        assert "remove the interaction" in found.facts["withheld"]
