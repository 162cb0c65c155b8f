"""The query for Kaplan-Meier curves, beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from flwr_mvu.queries.estimates import DEVIATIONS, NoisySum
from flwr_mvu.queries.text import from_text, to_text
from flwr_mvu.study.queries.survival import Survival

QUERY = Survival("days", "died", (2.0, 4.0, 6.0, 8.0), "arm", ("a", "b"))
RATES = {"a": 0.05, "b": 0.15}


def cohort(rng, size, step=None):
    arms = rng.choice(list(RATES), size)
    death, loss = rng.exponential([1 / RATES[arm] for arm in arms]), rng.uniform(0, 20, size)
    days = np.minimum(death, loss)
    days = np.ceil(days / step) * step if step else days
    return pd.DataFrame({"days": days, "died": death <= loss, "arm": arms})


def total(table):
    return QUERY.total(table.__getitem__, np.ones(len(table)))


def test_without_noise_it_is_kaplan_meier_with_greenwoods_interval():
    table = cohort(np.random.default_rng(0), 2000, step=2)
    for arm, steps in QUERY.estimate(NoisySum(total(table), 0, 1)).items():
        own = table[table["arm"] == arm]
        peer = SurvfuncRight(own["days"], own["died"])
        assert [step.survival for step in steps] == pytest.approx(peer.surv_prob[:4])
        assert [step.at_risk for step in steps] == pytest.approx(peer.n_risk[:4])
        errors = [(step.survival - step.survival.low) / DEVIATIONS for step in steps]
        assert errors == pytest.approx(peer.surv_prob_se[:4])


@pytest.mark.parametrize("deviation", [3, 15])
def test_the_intervals_cover_the_true_curve(deviation):
    """A rate of 95% leaves these bounds with a chance of under 1e-4."""
    rng, hits = np.random.default_rng(1), []
    for _ in range(600):
        noisy = NoisySum(rng.normal(total(cohort(rng, 2000)), deviation), deviation, 1)
        step = QUERY.estimate(noisy)["b"][1]
        hits.append(step.survival.low <= np.exp(-RATES["b"] * step.time) <= step.survival.high)
    assert 0.91 < np.mean(hits) < 0.985


def test_a_curve_ends_where_those_at_risk_are_lost_in_the_noise():
    curves = QUERY.estimate(NoisySum(total(cohort(np.random.default_rng(0), 400)), 11, 1))
    assert 0 < len(curves["b"]) < 4


def test_any_row_adds_its_own_vector_of_norm_at_most_one():
    table = cohort(np.random.default_rng(0), 50)
    days = [0, 1, 2, 7.5, 8, 1e300, np.inf, -1, np.nan, "soon", None]
    for cells in [(day, died, arm) for day in days for died in (0, 1, 2) for arm in ("B", "?")]:
        row = pd.DataFrame([cells], columns=table.columns)
        move = total(pd.concat([table.astype(object), row.astype(object)])) - total(table)
        assert np.array_equal(move, total(row))
        assert np.linalg.norm(move) <= 1


def test_a_query_that_breaks_its_bound_is_clipped(monkeypatch):
    monkeypatch.setattr(Survival, "vectors", lambda *_: np.array([[9.0] * 16, [np.nan] * 16]))
    assert total(cohort(np.random.default_rng(0), 2)) == pytest.approx([0.25] * 16)


@pytest.mark.parametrize(
    ("old", "new"),
    [("4.0", "1.0"), ("4.0", "NaN"), ("4.0", '"x"'), ('"b"', '"A"'), ("Survival", "Columns")],
)
def test_it_travels_as_text_and_damage_is_refused(old, new):
    assert from_text(to_text(QUERY), False, False) == QUERY
    with pytest.raises(ValueError, match=r"damaged|version|differ"):
        from_text(to_text(QUERY).replace(old, new), False, False)
