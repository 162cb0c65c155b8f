"""Baseline tables beside pandas: their figures, their coverage, and how their counts agree."""

import numpy as np
import pytest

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
        given.append([rows[term]["low"] is not None for term in truth])
        misses.append(
            {
                t: rows[t]["low"] is not None and not rows[t]["low"] <= v <= rows[t]["high"]
                for t, v in truth.items()
            }
        )
    counts = {term: sum(run[term] for run in misses) for term in truth}
    assert {term: count for term, count in counts.items() if count > 12} == {}
    rarely_given = {
        t for t, share in zip(truth, np.mean(given, axis=0), strict=True) if share < 0.85
    }
    # In much noise a deviation is withheld, as only those that it has raised could be printed.
    assert rarely_given <= {"sd(cost)", "sd(visits)", *(["sd(age)"] if epsilon == 1 else [])}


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


@pytest.mark.parametrize(("size", "epsilon"), [(400, 3.0), (1000, 1.0), (3000, 3.0)])
def test_counts_are_whole_and_add_up_within_and_across_groups(size, epsilon):
    rng = np.random.default_rng(3)
    counts = ["stage[I]", "stage[II]", "stage[III]", "missing(stage)"]
    for _ in range(10):
        table = with_gaps(rng, size)
        table["stage"] = table["stage"].where(rng.random(size) > 0.2)
        found = analysed(table, "table", "~ age + stage | sex", epsilon, rng=rng)
        everybody, *groups = (
            {term: row["estimate"] for term, row in by_term(found, group).items()}
            for group in (None, "f", "m")
        )
        assert found.facts["persons"][0] == everybody["n"]
        for term in ("n", "missing(age)", *counts):
            assert sum(group[term] for group in groups) == everybody[term]
        for own in (everybody, *groups):
            assert all(own[term] >= 0 and own[term].is_integer() for term in counts)
            assert sum(own[term] for term in counts) == own["n"]
            present = own["n"] - own["missing(stage)"]
            assert own["percent(stage[I])"] in (None, 100 * own["stage[I]"] / present)


def test_noise_is_not_shown_as_missing_values_or_as_an_empty_levels_persons():
    """Each run has about 16 chances of 1 in 2,000, so 4 bad runs of 20 have one of under 1e-4."""
    rng = np.random.default_rng(4)
    spoiled = 0
    for _ in range(20):
        table = cohort(rng, 2000).assign(stage=rng.integers(2, size=2000).astype(float))
        found = analysed(table, "table", "~ age + stage | sex", 1.0, rng=rng)
        nobody = [
            row["estimate"]
            for row in found.rows
            if row["term"] in ("missing(age)", "missing(stage)", "stage[III]")
        ]
        spoiled += any([*nobody, found.facts["missing"][0], found.cautions])
    assert spoiled < 4


def test_those_without_a_group_are_the_rest_of_all():
    table = cohort(np.random.default_rng(5), 2000)
    table.loc[:499, "sex"] = np.nan
    found = analysed(table, "table", "~ stage | sex", NO_NOISE)
    assert [by_term(found, group)["n"]["estimate"] for group in (None, "f", "m")] == [
        2000,
        *table.groupby("sex").size(),
    ]
    assert found.cautions == ["About 500 persons have no sex. They count only under All."]


@pytest.mark.parametrize("epsilon", [1.0, 30.0, NO_NOISE])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([50], [50, 50, 50]),
        ([0], [0, 0, 0]),
        ([100], [100, 100, 100]),
        ([37.2], [37.2, 37.2, 37.2]),
        ([0, 25, 25, 25, 25, 25, 90, 90, 90], [25, 25, 90]),
    ],
)
def test_a_value_that_many_share_is_its_own_quartile(values, expected, epsilon):
    table = cohort(np.random.default_rng(6)).assign(age=np.resize(values, 5000).astype(float))
    rows = by_term(analysed(table, "table", "~ age", epsilon, columns={"age": "0 to 100"}))
    assert [rows[f"{term}(age)"]["estimate"] for term in ("q1", "median", "q3")] == expected
    assert rows["mean(age)"]["estimate"] == pytest.approx(table["age"].mean(), abs=2)


def test_the_mean_of_a_column_with_many_zeros_and_a_long_tail_covers_or_is_withheld():
    """At 95%, 10 misses in 40 runs have a chance of under 1e-4."""
    rng = np.random.default_rng(7)
    rows = []
    for _ in range(40):
        visits = rng.geometric(0.2, 1000) * rng.integers(2, size=1000)
        table = cohort(rng, 1000).assign(visits=visits.astype(float))
        rows.append(by_term(analysed(table, "table", "~ visits", 1.0, rng=rng))["mean(visits)"])
    covered = [row["low"] <= 2.5 <= row["high"] for row in rows if row["estimate"] is not None]
    assert (len(covered) > 20, covered.count(False) < 10) == (True, True)
