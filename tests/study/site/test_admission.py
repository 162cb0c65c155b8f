"""The node's rule admits all that an honest server asks, on any table and at any noise."""

import random
from dataclasses import replace

import numpy as np
import pytest

from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.study.analyses.rehearsal import Rehearsal
from flwr_mvu.study.queries.curves import Curves
from flwr_mvu.study.queries.histograms import Histograms
from flwr_mvu.study.queries.regression import Scores
from flwr_mvu.study.questions import cohort_query, first_axes, ranges_query
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.admission import admit_implied
from tests.study import sites
from tests.study.analyses.cohorts import ODD, analysed, cohort, config

RUNS = 8
FORMULAS = [
    ("table", "~ age + log(dose) + log(visits + 1) + relevel(stage, II) | ill"),
    ("table", "~ cost"),
    ("kaplan-meier", "Surv(days, died) ~ stage"),
    ("kaplan-meier", "Surv(years, visits) ~ 1"),
    ("kaplan-meier", 'Surv(days, stage == "II") ~ sex'),
    ("hazard", "Surv(days, stage != I) ~ age"),
    ("logistic", "ill ~ spline(age) * sex + spline(log(dose), 6) + age"),
    ("linear", "log(cost) ~ spline(age, knots = c(40, 60, 200)) + stage"),
    ("linear", "cost ~ 1"),
    ("poisson", "visits ~ age:dose + offset(log(years))"),
    ("hazard", "Surv(entry, days, died) ~ age + stage"),
    ("hazard", "Surv(days, visits) ~ spline(age, 2)"),
]


@pytest.mark.parametrize(("kind", "formula"), FORMULAS)
def test_an_honest_server_is_never_refused(kind, formula, monkeypatch):
    more = {"where": "age > 25 | !(sex == m)"}
    more["columns"] = {"visits": "0 to 1"} if "Surv" in formula else {}
    study = Study.from_config(config(kind, formula, **more))
    stages = set()
    answer = Rehearsal.__call__

    def admitted(rehearsal, query, share, *rest):
        received = read_query(to_text(query), [Histograms, Curves, Scores])
        admit_implied(study, share, received, {})
        stages.add(share)
        return answer(rehearsal, query, share, *rest)

    monkeypatch.setattr(Rehearsal, "__call__", admitted)
    pick = random.Random(0)
    rng = np.random.default_rng(0)
    for run in range(RUNS):
        table = cohort(rng, pick.choice([20, 300, 2000]), pick.choice([1, 1, 4]))
        for name in pick.sample([each for each in table if each in formula], run % 2):
            table[name] = pick.choice(ODD)(table[name].to_numpy(), rng)
        analysed(table, kind, formula, pick.choice([0.3, 3.0, 1e6]), rng=rng, **more)
    assert {"main ranges", "main result"} <= stages


def test_tails_are_finite_and_only_in_the_late_steps(monkeypatch):
    asked = {}
    answer = Rehearsal.__call__
    monkeypatch.setattr(Rehearsal, "__call__", lambda *a: asked.update({a[2]: a[1]}) or answer(*a))
    analysed(cohort(np.random.default_rng(0), 1000), "linear", "cost ~ age")
    study = Study.from_config(config("linear", "cost ~ age"))
    for share, spread in [("main steps", 1.0), ("main result", np.inf)]:
        with pytest.raises(Refusal, match="numbers for a tail"):
            admit_implied(study, share, replace(asked[share], tails=((0.0, spread),)), {})
    with pytest.raises(ValueError, match="a centre and a spread for each number"):
        replace(asked["main result"], tails=((0.0, 1.0),) * 2)


def name_of_the_ranges(formula, where):
    study = Study.from_config(config("logistic", formula, where=where))
    [analysis] = study.analyses
    query = ranges_query(analysis, [axis.edges for axis in first_axes(analysis)])
    return admit_implied(study, "main ranges", query, {})


def test_a_name_tells_the_analysis_the_stage_the_formula_and_the_persons():
    name = name_of_the_ranges("ill ~ age\n  + sex", "age >= 50")
    assert name == "main (logistic), ranges: ill ~ age + sex, where age >= 50"


def test_a_long_formula_does_not_push_the_persons_out_of_the_name():
    name = name_of_the_ranges("ill ~ age" + " + sex" * 500, "age >= 50")
    assert (len(name) < 300, name.endswith("..., where age >= 50")) == (True, True)


def test_a_label_is_named_as_the_formula_that_it_stands_for():
    study = Study.from_config(sites.config("ill"))
    name = admit_implied(study, "statistics", cohort_query(study.prediction), {})
    assert name == "prediction (prediction), statistics: ill ~ ."
