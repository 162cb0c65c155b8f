"""Statistics beside pandas, and their intervals over many seeded runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_mvu import Category, Number, Vector, example_statistics_reply
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.statistics import Columns
from tests.per_example.test_persons import exact_sum

COLUMNS = {"age": Number(0, 100, bins=20), "ward": Category(["a", "b", 3]), "place": Vector(2, 5)}


def table(rows=2000):
    rng = np.random.default_rng(0)
    ages = np.where(rng.random(rows) < 0.1, np.nan, rng.gamma(9, 5, rows))
    wards = rng.choice(np.array(["a", "b", 3, None], object), rows, p=[0.5, 0.3, 0.15, 0.05])
    return pd.DataFrame({"age": ages, "ward": wards, "place": list(rng.normal(1, 0.5, (rows, 2)))})


def total(rows, columns=COLUMNS):
    question = Columns(columns, False)
    unit = {"mvu-unit": "example"}
    return exact_sum(lambda m: example_statistics_reply(m, rows), "query", question, **unit)


def exact(frame):
    ages = frame["age"].clip(0, 100)
    return {
        "count": (lambda found: found.count, len(frame)),
        "present": (lambda found: found["age"].count, ages.count()),
        "missing": (lambda found: found["age"].missing, ages.isna().sum()),
        "mean": (lambda found: found["age"].mean, ages.mean()),
        "std": (lambda found: found["age"].std, ages.std(ddof=0)),
        "bin": (lambda found: found["age"].histogram[8], ages.between(40, 45, "left").sum()),
        "ward": (lambda found: found["ward"].counts[3], (frame["ward"] == 3).sum()),
        "no ward": (lambda found: found["ward"].missing, frame["ward"].isna().sum()),
        "quantile": (lambda found: found["age"].quantile(0.75), ages.quantile(0.75)),
    }


class Lazy:
    def __init__(self, rows):
        self.rows, self.buffer = rows, np.zeros(2)

    def __len__(self):
        return len(self.rows) + 1

    def __getitem__(self, index):
        self.buffer[:] = self.rows[index]["place"]  # The last row raises.
        return self.rows[index] | {"place": self.buffer}


@pytest.mark.parametrize("form", ["frame", "dicts", "lazy"])
def test_without_noise_they_are_those_of_pandas(form):
    frame = table()
    dicts = frame.to_dict("records")
    rows = {"frame": frame, "dicts": dicts, "lazy": Lazy(dicts)}[form]
    found = Columns(COLUMNS, False).estimate(NoisySum(total(rows), 0, 1))
    for name, (read, truth) in exact(frame).items():
        assert read(found) == pytest.approx(truth, abs=0.5 if name == "quantile" else 1e-4), name
    assert found["place"].mean == pytest.approx(np.mean(list(frame["place"]), axis=0))
    assert pickle.loads(pickle.dumps(found["age"].mean)).high == found["age"].mean.high


@pytest.mark.parametrize("deviation", [1, 10, 100, 1000])
def test_intervals_cover_at_their_rate(deviation):
    """Of 1,500 seeded runs 95% should, with a deviation of 0.6%."""
    frame, rng, question = table(), np.random.default_rng(1), Columns(COLUMNS, False)
    sums, truths, place = total(frame), exact(frame), np.mean(list(frame["place"]), axis=0)[0]
    hits = dict.fromkeys([*truths, "place"], 0)
    for _ in range(1500):
        found = question.estimate(NoisySum(rng.normal(sums, deviation), deviation, 1))
        hits["place"] += found["place"].low[0] <= place <= found["place"].high[0]
        for name, (read, truth) in truths.items():
            hits[name] += (estimate := read(found)).low <= truth <= estimate.high
    assert min(hits.values()) > 0.93 * 1500, hits
    assert deviation > 10 or max(hits[name] for name in ("count", "mean", "place")) < 0.97 * 1500


def test_a_bad_cell_costs_that_cell_and_changes_no_other():
    """One cell of text makes pandas read its whole column as text."""
    columns = {"age": Number(0, 1, bins=10), "ward": Category([1, 2]), "flag": Number(0, 1)}
    clean = pd.DataFrame({"age": [0.3, 0.7, 7.0], "ward": [1, 2, 2], "flag": [True, False, True]})
    bad = pd.DataFrame({"age": ["old"], "ward": ["?"], "flag": ["True"]})
    text = pd.concat([clean.astype({"ward": float}).astype(str), bad])
    move = total(text, columns) - total(clean, columns)
    assert move == pytest.approx(total(bad, columns))
    found = Columns(columns, False).estimate(NoisySum(total(text, columns), 0, 1))
    assert (found["age"].missing, found["flag"].mean) == pytest.approx((1, 0.75))
    assert found["age"].mean == pytest.approx(2 / 3)
    assert np.flatnonzero(found["age"].histogram).tolist() == [3, 7, 9]


CELLS = st.one_of(
    st.floats(), st.integers(), st.text(max_size=3), st.none(), st.just(10**400), st.just(pd.NA)
) | st.lists(st.floats(), max_size=3)


@given(st.fixed_dictionaries({}, optional=dict.fromkeys(COLUMNS, CELLS)), st.booleans())
def test_any_row_adds_a_norm_of_at_most_one(row, counts_itself):
    assert np.linalg.norm(Columns(COLUMNS, counts_itself).vector(row)) <= 1 + 1e-12


def test_one_category_gets_the_whole_budget():
    found = Columns({"ward": Category(["a"])}, False).estimate(NoisySum(np.array([50.0, 9]), 2, 1))
    count = found["ward"].counts["a"]
    assert (count, count.high - count) == pytest.approx((50, 1.96 * 2), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: Number(5, 5), "low must be below"),
        (lambda: Number(0, np.nan), "finite"),
        (lambda: Category("abc"), "list of texts"),
        (lambda: Category([1, "1"]), "differ"),
        (lambda: Columns({"age": (0, 110)}, False), "such as"),
        (lambda: Columns({}, False), "such as"),
    ],
)
def test_bad_columns_name_their_cure(make, cure):
    with pytest.raises(ValueError, match=cure):
        make()
