import random

import numpy as np
import pytest

from flwr_mvu.study.settings.study import Study
from tests.study.analyses.cohorts import cohort, config

MORE = {"days in hospital": "0 to 30", "größe": "0 to 3"}


def parsed(formula, kind="logistic", **more):
    return Study.from_config(config(kind, formula, columns=MORE, **more)).analyses[0]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("ill ~ 1", ""),
        ("Ill~AGE+age+1", "age"),
        ("ill ~ sex * age", "sex[m] age sex[m]:age"),
        (
            "ill ~ age:dose + (sex + stage) * age - age:stage",
            "sex[m] stage[II] stage[III] age age:dose sex[m]:age",
        ),
        ("ill ~ relevel(stage, ref = \u201cII\u201d) + factor(sex)", "stage[I] stage[III] sex[m]"),
        (
            "ill ~ spline(log(dose), df = 2) + Größe",
            "spline(log(dose))[1] spline(log(dose))[2] größe",
        ),
        ("ill ~ spline(age, 30, 50, 70)", "spline(age)[1] spline(age)[2]"),
    ],
)
def test_terms_are_named_and_ordered_as_in_r(formula, terms):
    assert parsed(formula).formula.coefficients == terms.split()


def test_a_dot_is_all_other_columns_and_backticks_hold_spaces():
    names = parsed(
        "ill ~ . - age - `days in hospital` + log(`days in hospital` + 1)"
    ).formula.coefficients
    assert ("age" in names, "cost" in names, names[-1]) == (
        False,
        True,
        "log(days in hospital + 1)",
    )


@pytest.mark.parametrize(
    ("kind", "formula", "cure"),
    [
        ("logistic", "ill ~ age + stge", "character 13, 'stge'.*did you mean stage"),
        ("logistic", "ill ~ days in hospital", "character 12.*join it with"),
        ("logistic", "ill age", "Put ~"),
        ("logistic", "ill ~ age +", "at its end"),
        ("logistic", "ill ~ __import__('os').system('true')", "character 7"),
        ("logistic", "ill ~ I(age^2)", "function I has no place"),
        ("logistic", "ill ~ age - 1", "always has an intercept"),
        ("logistic", "ill ~ ill", "cannot be a term"),
        ("logistic", "stage ~ age", "two categories"),
        ("logistic", "ill ~ log(stage)", "log takes a number"),
        ("logistic", "ill ~ sex:stage", r"Write \*"),
        ("logistic", "ill ~ relevel(stage, 'V')", "one of 'I', 'II', 'III'"),
        ("logistic", "ill ~ spline(age, 50, 30, 70)", "rising order"),
        ("logistic", "ill ~ spline(age, 15) * spline(dose, 15)", "the limit is 47"),
        ("logistic", "ill ~ " + "(" * 99 + "age", "brackets"),
        ("logistic", "ill ~ . * . * . * .", "too many terms"),
        ("hazard", "days ~ age", r"looks like Surv\("),
        ("hazard", "Surv(died, days) ~ age", "a time from 0 up"),
        ("hazard", "Surv(days, stage) ~ age", 'Name the event, as in stage == "III"'),
        ("hazard", "Surv(days, stage == IV) ~ age", "one of 'I', 'II', 'III'"),
        ("hazard", "Surv(days, größe == 4) ~ age", "outside the column's bounds"),
        ("hazard", "Surv(days, log(dose) > 1) ~ age", "Compare the column itself"),
        ("hazard", "Surv(entry, days > 1, died) ~ age", "a time from 0 up"),
        ("hazard", "Surv(days, stage == II) ~ stage", "cannot be a term"),
        ("kaplan-meier", "Surv(days, died) ~ age", "Group by one column"),
        ("table", "~ age * sex", "Only a regression"),
        ("cox", "Surv(days, died) ~ age", "Did you mean 'hazard'"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place_and_cure(kind, formula, cure):
    with pytest.raises(ValueError, match=f"analysis 'main'.*{cure}"):
        parsed(formula, kind)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ('stage == "II"', [0, 1, 0]),
        ("stage != I", [0, 1, 1]),
        ("stage %in% c(I, III)", [1, 0, 1]),
        ('größe == "1"', [0, 1, 0]),
        ("größe > 0", [0, 1, 1]),
    ],
)
def test_a_comparison_names_the_event_and_a_missing_status_stays_missing(event, expected):
    factor = parsed(f"Surv(days,  {event} ) ~ age", "hazard").formula.outcome[-1]
    values = factor.variable.values(lambda _: np.array([0, 1, 2, np.nan]))
    assert (factor.name, values) == (event, pytest.approx([*expected, np.nan], nan_ok=True))


@pytest.mark.parametrize(("times", "expected"), [("1825, 365.25", (365.25, 1825)), (30, (30,))])
def test_curves_take_chosen_times(times, expected):
    assert parsed("Surv(days, died) ~ 1", "kaplan-meier", times=times).times == expected


@pytest.mark.parametrize(
    ("kind", "times", "cure"),
    [
        ("kaplan-meier", "365, 1,825", "none in a number"),
        ("kaplan-meier", "1 year", "Separate the times"),
        ("kaplan-meier", "0, 5", "above 0"),
        ("kaplan-meier", 40000, "upper bound is 36500"),
        ("hazard", "365", "only a kaplan-meier"),
    ],
)
def test_bad_times_are_refused_with_the_cure(kind, times, cure):
    with pytest.raises(ValueError, match=f"times of the analysis 'main'.*{cure}"):
        parsed("Surv(days, died) ~ sex", kind, times=times)


@pytest.mark.parametrize(
    ("where", "theirs"),
    [
        ("age >= 50 & !(sex == 'm' | dose < 1e2)", "age >= 50 and not (sex == 1 or dose < 100)"),
        ("age > -5 and stage != II or sex = f", "age > -5 and stage != 1 or sex == 0"),
        ('stage %in% c("I", "III")', "stage in (0, 2)"),
        ("stage not in ['I'] && stage <= II", "stage == 1"),
        ("!is.na(years)", "years == years"),
        ("not years > 1", "years <= 1"),
    ],
)
def test_a_where_selects_as_pandas_does(where, theirs):
    table = cohort(np.random.default_rng(0), 500)
    table.loc[::5, "years"] = np.nan
    truth = parsed("ill ~ age", where=where).where.evaluate(table.__getitem__)
    assert np.array_equal(truth == 1, table.eval(theirs))


@pytest.mark.parametrize(
    ("more", "cure"),
    [
        ({"where": "age > fifty"}, "where of.*character 7.*a number"),
        ({"where": "18 < age"}, "a column's name"),
        ({"wehre": "age > 5"}, "Did you mean 'where'"),
        ({"weight": 0}, "weight must be"),
    ],
)
def test_other_bad_settings(more, cure):
    with pytest.raises(ValueError, match=cure):
        parsed("ill ~ age", **more)


def test_any_text_is_parsed_or_refused():
    rng = random.Random(0)
    good = 0
    words = [
        *"~+*:-|(),.=<&!'`1",
        "age",
        "sex",
        "ill",
        "log(",
        "spline(",
        "offset(",
        "Surv(",
        "c(",
        "%in%",
    ]
    for _ in range(3000):
        text = " ".join(rng.choices(words, k=rng.randint(0, 5)))
        try:
            good += bool(
                parsed(f"ill ~ {text}") if rng.random() < 0.5 else parsed("ill ~ 1", where=text)
            )
        except ValueError as error:
            assert "analysis 'main'" in str(error)  # noqa: PT017
    assert good > 100
