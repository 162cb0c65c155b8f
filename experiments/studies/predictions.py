"""A study's prediction at epsilon 1: its exact AUC and mean risk on held-out persons."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from experiments.studies.accuracy import TEST_SIZE, run_study
from experiments.studies.public import adult, r_table
from experiments.studies.tables import PublicTable, dealt
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, rounded, save_rows
from flwr_mvu import split_by_id
from flwr_mvu.study.report.predictor import Model

RUNS = 10
_ADULT_NUMBERS = {
    "age": "15 to 100",
    "education_num": "1 to 16",
    "hours_per_week": "0 to 100",
    "capital_gain": "0 to 100000",
    "capital_loss": "0 to 5000",
}
_ADULT_CATEGORIES = ["workclass", "marital_status", "occupation", "relationship", "race", "gender"]
_WILMS = {"rel": "0, 1", "histol": "1, 2", "stage": "1, 2, 3, 4", "age": "0 to 300"}


def _adult(*, splines: bool) -> tuple[PublicTable, str]:
    table = adult().rename(columns=lambda name: name.replace("-", "_"))
    categories = {
        name: ", ".join(sorted(set(table[name]) - {"?"})) for name in ["income", *_ADULT_CATEGORIES]
    }
    numbers = [f"spline({name})" if splines else name for name in _ADULT_NUMBERS]
    case = PublicTable(dealt(table, sites=5), "income", categories | _ADULT_NUMBERS)
    return case, " + ".join(numbers + _ADULT_CATEGORIES)


def _wilms(terms: str) -> tuple[PublicTable, str]:
    return PublicTable(dealt(r_table("survival::nwtco"), sites=4), "rel", _WILMS), terms


CASES: dict[str, Callable[[], tuple[PublicTable, str]]] = {
    "Adult, with bends": lambda: _adult(splines=True),
    "Adult, straight": lambda: _adult(splines=False),
    "Wilms tumour, with bends": lambda: _wilms("histol + stage + spline(age)"),
    "Wilms tumour, by label": lambda: _wilms(""),
}
"""Each gives a table and the terms of its formula. Without terms, the study's `label` is set."""


def scored(name: str, secure_sum: bool, runs: int = RUNS) -> Row:
    """Run a case several times, and return the mean figures of its saved models."""
    case, terms = CASES[name]()
    _, held_out = split_by_id(case.table, ids=case.table["person"], test_size=TEST_SIZE)
    settings: dict[str, Any] = {"mvu-secure-sum": secure_sum}
    if terms:
        settings["analyses.main.kind"] = "prediction"
        settings["analyses.main.formula"] = f"{case.label} ~ {terms}"
    aucs = []
    mean_risks = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        case.write(folder)
        for _ in range(runs):
            run_study(folder, "" if terms else case.label, case.columns, **settings)
            model = Model(folder / "out" / "model.json")
            event = model.classes[1]
            risks = [model.predict(row)[event] for row in held_out.to_dict("records")]
            is_case = held_out[case.label].astype(str) == event
            aucs.append(roc_auc_score(is_case, risks))
            mean_risks.append(np.mean(risks))
    figures = {
        "auc": np.mean(aucs),
        "deviation": np.std(aucs),
        "mean_risk": np.mean(mean_risks),
        "share_of_cases": is_case.mean(),
    }
    return {"table": name, "secure_sum": secure_sum, **rounded(figures, digits=4)}


def compare() -> None:
    """Write predictions.csv. An interrupted comparison resumes."""
    jobs = [(name, False) for name in CASES] + [("Adult, with bends", True)]
    rows = JobRunner.cached_in("study-jobs").run("Predictions", scored, jobs)
    save_rows(RESULTS / "predictions.csv", rows, show=True)
