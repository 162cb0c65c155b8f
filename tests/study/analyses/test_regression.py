"""Regressions beside statsmodels, and their coverage."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.study.analyses.cohorts import NO_NOISE, analysed, by_term, cohort

TERMS = "age + sex + stage"
THEIRS = "sex + C(stage) + age"
ORDER = ["(Intercept)", "stage[II]", "stage[III]", "sex[m]", "age"]
FORMULAS = {
    "logistic": f"ill ~ {TERMS}",
    "linear": f"cost ~ {TERMS}",
    "poisson": f"visits ~ {TERMS} + offset(log(years))",
    "hazard": f"Surv(days, died) ~ {TERMS}",
}


def pooled(kind, table, terms=THEIRS, **options):
    if kind == "hazard":
        fit = smf.phreg(f"days ~ {terms}", table, status=table["died"], **options).fit()
        return fit.params, fit.bse
    family = {"logistic": "Binomial", "linear": "Gaussian", "poisson": "Poisson"}[kind]
    offset = np.log(table["years"]) if kind == "poisson" else None
    model = smf.glm(
        f"{FORMULAS[kind].split()[0]} ~ {terms}",
        table,
        family=getattr(sm.families, family)(),
        offset=offset,
    )
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": table["person"].to_numpy()})
    return fit.params.to_numpy(), fit.bse.to_numpy()


def column(outcome, key, terms):
    return np.array([by_term(outcome)[term][key] for term in terms], float)


@pytest.mark.parametrize(
    ("kind", "rows"), [*((k, 1) for k in FORMULAS), ("logistic", 6), ("poisson", 6)]
)
def test_with_next_to_no_noise_it_is_the_pooled_fit_with_its_errors(kind, rows):
    table = cohort(np.random.default_rng(0), 3000, rows)
    terms = ORDER[1:] if kind == "hazard" else ORDER
    found = analysed(table, kind, FORMULAS[kind], NO_NOISE)
    values, errors = pooled(kind, table)
    assert np.abs((column(found, "estimate", terms) - values) / errors).max() < 0.2
    assert column(found, "std_error", terms) == pytest.approx(errors, rel=0.1)


def test_interactions_logs_references_and_a_where():
    table = cohort(np.random.default_rng(1))
    table.loc[::7, "dose"] = np.nan
    formula = 'ill ~ log(dose) + relevel(stage, "III") * age'
    where = "age >= 50 & sex == 'm' | years < 1"
    found = analysed(table, "logistic", formula, NO_NOISE, where=where)
    chosen = table.query("age >= 50 and sex == 1 or years < 1")
    values, errors = pooled(
        "logistic", chosen.dropna(), "np.log(dose) + C(stage, Treatment(2)) * age"
    )
    terms = [
        "(Intercept)",
        "stage[I]",
        "stage[II]",
        "log(dose)",
        "age",
        "stage[I]:age",
        "stage[II]:age",
    ]
    assert np.abs((column(found, "estimate", terms) - values) / errors).max() < 0.2
    counts = [found.facts[name][0] for name in ("persons", "missing", "not_selected")]
    assert counts == pytest.approx(
        [len(chosen.dropna()), chosen["dose"].isna().sum(), 5000 - len(chosen)], abs=2
    )


def test_a_spline_is_a_natural_cubic_one():
    table = cohort(np.random.default_rng(2))
    table["cost"] = 5000 + 3 * (table["age"] - 55) ** 2 + table["dose"]
    for text in ("spline(age, knots = c(40, 55, 65, 80))", "spline(age)"):
        [spline] = analysed(table, "linear", f"cost ~ {text}", NO_NOISE).facts["splines"].values()
        knots = spline["knots"]
        ages, values, *_ = np.transpose(spline["curve"])
        basis = f"cr(age, knots={knots[1:-1]}, lower_bound={knots[0]}, upper_bound={knots[-1]})"
        theirs = smf.ols(f"cost ~ {basis} - 1", table).fit().predict({"age": ages}).to_numpy()
        assert values - values[0] == pytest.approx(theirs - theirs[0], abs=3)
    assert knots == pytest.approx(table["age"].quantile([0.05, 0.35, 0.65, 0.95]), abs=0.5)


def test_a_row_for_each_period_gives_the_hazards_of_a_row_for_each_person():
    table = cohort(np.random.default_rng(3), 3000).query("entry < days")
    periods = table.loc[table.index.repeat(table["days"] // 500 + 1)]
    start = 500.0 * periods.groupby("person").cumcount()
    periods = periods.assign(
        entry=np.maximum(start, periods["entry"]),
        died=periods["died"].where(periods["days"] <= start + 500, 0),
        days=np.minimum(periods["days"], start + 500),
    )
    found = analysed(periods, "hazard", f"Surv(entry, days, died) ~ {TERMS}", NO_NOISE)
    values, errors = pooled("hazard", table, entry=table["entry"].to_numpy())
    assert np.abs((column(found, "estimate", ORDER[1:]) - values) / errors).max() < 0.5


@pytest.mark.parametrize(
    ("kind", "rows", "epsilon"), [*((k, 1, 1.0) for k in FORMULAS), ("logistic", 4, 3.0)]
)
def test_intervals_cover(kind, rows, epsilon):
    """Of 160 intervals that cover at 95%, fewer than 85% do with a chance of under 1e-4."""
    rng = np.random.default_rng(4)
    terms = ORDER[1:]
    hits = []
    truth = pooled(kind, cohort(rng, 40_000, rows))[0][-4:]
    for _ in range(40):
        found = analysed(cohort(rng, rows=rows), kind, FORMULAS[kind], epsilon, rng=rng)
        hits += [*(column(found, "low", terms) <= truth) & (truth <= column(found, "high", terms))]
    assert np.mean(hits) > 0.85


def test_generous_bounds_cost_a_little_noise():
    rng = np.random.default_rng(5)
    widths = []
    table = cohort(rng).assign(age=lambda each: each["age"] + 1900)
    for bounds in (
        {"age": "1900 to 2010", "cost": "0 to 30000"},
        {"age": "-1e5 to 1e5", "cost": "0 to 1e9"},
    ):
        runs = [
            analysed(table, "linear", FORMULAS["linear"], columns=bounds, rng=rng) for _ in range(9)
        ]
        widths.append(np.median([by_term(each)["age"]["std_error"] for each in runs]))
        value, error = (each[-1] for each in pooled("linear", table))
        assert np.median([by_term(each)["age"]["estimate"] for each in runs]) == pytest.approx(
            value, abs=1.5 * error
        )
    assert widths[1] < 1.3 * widths[0]


@pytest.mark.parametrize("kind", FORMULAS)
def test_a_small_study_gives_wide_intervals_or_none(kind):
    rng = np.random.default_rng(7)
    misses = []
    truth = pooled(kind, cohort(rng, 20_000))[0][-4:]
    for size in [100, 1000, 2000, 3000] * 8:
        found = analysed(cohort(rng, size), kind, FORMULAS[kind], 1.0, rng=rng)
        lows, highs = (column(found, end, ORDER[1:]) for end in ("low", "high"))
        assert set(np.isnan(lows)) == {"withheld" in found.facts}
        if "withheld" not in found.facts:
            misses += [*(truth < lows) | (highs < truth)]
    assert len(misses) >= 24
    assert np.mean(misses) < 0.1
