"""Made-up cohorts with known effects, and analyses of them with seeded noise."""

from functools import cache

import numpy as np
import pandas as pd

from flwr_mvu.study.analyses.interface import AnalysisResult
from flwr_mvu.study.analyses.rehearsal import Rehearsal, noise_of
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.settings.study import Study, study_settings

COLUMNS = {"age": "0 to 120", "sex": "f, m", "stage": "I, II, III", "dose": "0 to 1e6"}
COLUMNS |= {"died": "no, yes", "ill": "no, yes", "cost": "0 to 1e7", "visits": "0 to 1000"}
COLUMNS |= {"days": "0 to 36500", "years": "0 to 50", "entry": "0 to 36500"}
NO_NOISE = 1e4
ANALYSES = {
    "table": "~ age + log(dose) + stage | ill",
    "kaplan-meier": "Surv(days, died) ~ stage",
    "logistic": "ill ~ spline(age) + sex * stage",
    "linear": "cost ~ age + log(dose)",
    "poisson": "visits ~ age + offset(log(years))",
    "hazard": "Surv(entry, days, died) ~ age + stage",
}
"""A formula for each kind but a prediction."""
ODD = [
    lambda values, rng: 0 * values,
    lambda values, rng: np.full(len(values), np.nan),
    lambda values, rng: np.full(len(values), 1.0),
    lambda values, rng: values * 1e30,
    lambda values, rng: values * 1e-12,
    lambda values, rng: np.where(rng.random(len(values)) < 0.03, values, 0),
    lambda values, rng: values * rng.pareto(0.7, len(values)),
    lambda values, rng: (values / (values.max() + 1) * 3).round(),
]
"""Ways to spoil a column."""


def cohort(rng, size=5000, rows=1):
    """Categories are their places. A person's rows share a frailty."""
    person = np.repeat(np.arange(size), rng.integers(1, rows + 1, size))
    frailty = rng.normal(0, 0.7 if rows > 1 else 0, size)[person]
    count = len(person)
    age = rng.normal(60, 12, size).clip(18, 100)[person]
    sex = rng.integers(2, size=size)[person]
    stage = rng.choice(3, count, p=[0.5, 0.3, 0.2])
    years = rng.uniform(0.5, 3, count)
    risk = 0.03 * (age - 60) + 0.4 * sex + 0.5 * stage + frailty
    death = 3000 * (rng.exponential(size=count) / np.exp(risk)) ** 0.7
    loss = rng.uniform(0, 3650, count)
    table = {"age": age, "sex": sex, "stage": stage, "dose": rng.lognormal(5, 0.6, count)}
    table |= {"ill": rng.logistic(size=count) < risk - 1.5, "years": years}
    table |= {"cost": 1000 * np.exp(risk / 2) * rng.gamma(2, 0.5, count)}
    table |= {"visits": rng.poisson(years * np.exp(risk / 2) * rng.gamma(3, 1 / 3, count))}
    table |= {
        "days": np.minimum(death, loss),
        "died": death < loss,
        "entry": rng.uniform(0, 300, count),
    }
    return pd.DataFrame(table).astype(float).assign(person=person)


def config(kind, formula, epsilon=3.0, columns=(), **more):
    own = {"kind": kind, "formula": formula, **more}
    found = {f"columns.{name}": text for name, text in (COLUMNS | dict(columns)).items()}
    return (
        found
        | {f"analyses.main.{k}": v for k, v in own.items()}
        | {"person": "id", "mvu-epsilon": epsilon}
    )


@cache
def planned(*settings):
    study = Study.from_config(dict(settings))
    return study, noise_of(study.plan(study_settings(dict(settings))), 4)


def analysed(table, *arguments, rng=None, **options):
    """Return the result on four sites without a secure sum."""
    study, noise = planned(*config(*arguments, **options).items())
    columns = {name: table[name].to_numpy() for name in table}
    ask = Rehearsal(noise, columns, columns["person"], rng or np.random.default_rng(0))
    result = AnalysisResult(study.analyses[0])
    run_analysis(ask, result)
    return result


def by_term(result, group=None):
    return {row["term"]: row for row in result.rows if row.get("group") == group}
