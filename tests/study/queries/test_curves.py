"""The query for Kaplan-Meier curves, beside plain counting."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.study.queries.curves import Curves, LifeTable
from flwr_mvu.study.queries.design import Condition

QUERY = Curves(LifeTable("days", "died", (2.0, 4.0, 6.0, 8.0), "arm", ("0", "1")), Condition())
TIMED = replace(QUERY, survival=replace(QUERY.survival, has_timing=True))
RATES = np.array([0.05, 0.15])


def cohort(rng, size, step=None):
    arms = rng.choice(2, size)
    death = rng.exponential(1 / RATES[arms])
    loss = rng.uniform(0, 20, size)
    days = np.minimum(death, loss)
    days = np.ceil(days / step) * step if step else days
    return pd.DataFrame({"days": days, "died": death <= loss, "arm": arms})


def total(table, query):
    return query.total_by_person(table.__getitem__, np.arange(len(table)))


@pytest.mark.parametrize("step", [None, 1])
def test_the_cells_give_the_exact_numbers_at_risk_events_and_person_time(step):
    table = cohort(np.random.default_rng(0), 2000, step)
    table.loc[:99, "days"] = 0
    for arm, follow_up in enumerate(TIMED.estimate(NoisySum(total(table, TIMED), 0, 1))):
        own = table[table["arm"] == arm]
        times = follow_up.times
        censored, events = follow_up.exits.values.reshape(-1, 2).T
        later_exits = [(censored + events)[index:].sum() for index in range(len(times))]
        at_risk = later_exits + follow_up.still_at_risk.values
        assert at_risk == pytest.approx([(own["days"] >= time).sum() for time in times])
        by_then = [(own["died"] & (own["days"] <= time)).sum() for time in times[1:]]
        assert events.cumsum() == pytest.approx(by_then)
        person_time = (censored + events) @ times[1:] - follow_up.time_lost.values @ np.diff(times)
        assert person_time == pytest.approx(own["days"].clip(upper=8).sum())


@pytest.mark.parametrize(
    "query",
    [QUERY, TIMED, replace(TIMED, survival=replace(TIMED.survival, ends=(5e-324, 1e-323, 1e308)))],
)
def test_any_row_adds_its_own_vector_of_norm_at_most_one(query):
    table = cohort(np.random.default_rng(0), 50).astype(object)
    others = total(table, query)
    days = [0, 5e-324, 1, 2, 2.001, 7.5, 8, 1e300, np.inf, -1, np.nan, "soon", None]
    norms = []
    for cells in [(day, died, arm) for day in days for died in (0, 1, 2) for arm in (1, 2, "?")]:
        row = pd.DataFrame([cells], columns=table.columns, dtype=object)
        move = total(pd.concat([table, row]), query) - others
        assert move == pytest.approx(total(row, query), rel=0, abs=1e-13)
        norms.append(np.linalg.norm(move))
    assert max(norms) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("old", "new"),
    [("4.0", "1.0"), ("4.0", "NaN"), ("4.0", '"x"'), ('"1"', '"0"'), ("Curves", "LifeTable")],
)
def test_it_travels_as_text_and_damage_is_refused(old, new):
    assert read_query(to_text(QUERY), [Curves]) == QUERY
    with pytest.raises(ValueError, match=r"damaged|version|differ"):
        read_query(to_text(QUERY).replace(old, new), [Curves])


def test_its_text_is_the_one_that_checkpoints_and_ledgers_hold():
    assert to_text(QUERY) == (
        '[2, {"kind": "Curves", "fields": {"survival": {"time": "days", "event": "died", '
        '"ends": [2.0, 4.0, 6.0, 8.0], "group": "arm", "levels": ["0", "1"]}, '
        '"where": {"operator": "and", "column": "", "value": 0.0, "parts": []}}}]'
    )
