"""The query for Kaplan-Meier curves, beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from flwr_mvu.queries.estimates import DEVIATIONS, NoisySum
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.study.queries.curves import Curves, LifeTable
from flwr_mvu.study.queries.design import Condition

QUERY = Curves(LifeTable("days", "died", (2.0, 4.0, 6.0, 8.0), "arm", ("0", "1")), Condition())
RATES = np.array([0.05, 0.15])


def cohort(rng, size, step=None):
    arms = rng.choice(2, size)
    death = rng.exponential(1 / RATES[arms])
    loss = rng.uniform(0, 20, size)
    days = np.minimum(death, loss)
    days = np.ceil(days / step) * step if step else days
    return pd.DataFrame({"days": days, "died": death <= loss, "arm": arms})


def total(table):
    return QUERY.total_by_person(table.__getitem__, np.arange(len(table)))


def test_without_noise_it_is_kaplan_meier_with_greenwoods_interval():
    table = cohort(np.random.default_rng(0), 2000, step=2)
    for arm, steps in QUERY.estimate(NoisySum(total(table), 0, 1)).items():
        own = table[table["arm"] == int(arm)]
        peer = SurvfuncRight(own["days"], own["died"])
        assert [step.survival for step in steps] == pytest.approx(peer.surv_prob[:4])
        assert [step.at_risk for step in steps] == pytest.approx(peer.n_risk[:4])
        errors = [(step.survival - step.survival.low) / DEVIATIONS for step in steps]
        assert errors == pytest.approx(peer.surv_prob_se[:4])


@pytest.mark.parametrize("deviation", [3, 15])
def test_the_intervals_cover_the_true_curve(deviation):
    """A rate of 95% leaves these bounds with a chance of under 1e-4."""
    rng = np.random.default_rng(1)
    hits = []
    for _ in range(600):
        noisy = NoisySum(rng.normal(total(cohort(rng, 2000)), deviation), deviation, 1)
        step = QUERY.estimate(noisy)["1"][1]
        hits.append(step.survival.low <= np.exp(-RATES[1] * step.time) <= step.survival.high)
    assert 0.91 < np.mean(hits) < 0.985


def test_a_curve_ends_where_those_at_risk_are_lost_in_the_noise():
    curves = QUERY.estimate(NoisySum(total(cohort(np.random.default_rng(0), 400)), 11, 1))
    assert 0 < len(curves["1"]) < 4


def test_any_row_adds_its_own_vector_of_norm_at_most_one():
    table = cohort(np.random.default_rng(0), 50)
    days = [0, 1, 2, 7.5, 8, 1e300, np.inf, -1, np.nan, "soon", None]
    for cells in [(day, died, arm) for day in days for died in (0, 1, 2) for arm in (1, 2, "?")]:
        row = pd.DataFrame([cells], columns=table.columns)
        move = total(pd.concat([table.astype(object), row.astype(object)])) - total(table)
        assert np.array_equal(move, total(row))
        assert np.linalg.norm(move) <= 1


def test_a_query_that_breaks_its_bound_is_clipped(monkeypatch):
    monkeypatch.setattr(Curves, "vectors", lambda *_: np.array([[9.0] * 16, [np.nan] * 16]))
    assert total(cohort(np.random.default_rng(0), 2)) == pytest.approx([0.25] * 16)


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
