"""A study's prediction at epsilon 1: its exact AUC and mean risk on held-out persons."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from experiments.studies.accuracy import run_study
from experiments.studies.public import adult, r_table
from experiments.studies.tables import Case, dealt
from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import split_by_id
from flwr_mvu.files import cache_dir
from flwr_mvu.study.analyses.predictor import Model

RUNS = 10
_ADULT_NUMBERS = {"age": "15 to 100", "education_num": "1 to 16", "hours_per_week": "0 to 100"}
_ADULT_NUMBERS |= {"capital_gain": "0 to 100000", "capital_loss": "0 to 5000"}
_ADULT_CATEGORIES = ["workclass", "marital_status", "occupation", "relationship", "race", "gender"]
_WILMS = {"rel": "0, 1", "histol": "1, 2", "stage": "1, 2, 3, 4", "age": "0 to 300"}


def _adult(bends: bool) -> tuple[Case, str]:
    table = adult().rename(columns=lambda name: name.replace("-", "_"))
    columns = {n: ", ".join(sorted({*table[n]} - {"?"})) for n in ["income", *_ADULT_CATEGORIES]}
    terms = [f"spline({name})" if bends else name for name in _ADULT_NUMBERS] + _ADULT_CATEGORIES
    return Case(dealt(table, 5), "income", columns | _ADULT_NUMBERS), " + ".join(terms)


def _wilms(terms: str) -> tuple[Case, str]:
    return Case(dealt(r_table("survival::nwtco"), 4), "rel", _WILMS), terms


CASES: dict[str, Callable[[], tuple[Case, str]]] = {
    "Adult, with bends": lambda: _adult(True),
    "Adult, straight": lambda: _adult(False),
    "Wilms tumour, with bends": lambda: _wilms("histol + stage + spline(age)"),
    "Wilms tumour, by label": lambda: _wilms(""),
}


def scored(name: str, secure_sum: bool, runs: int = RUNS) -> Row:
    (case, terms), scores = CASES[name](), []
    held_out = split_by_id(case.table, ids=case.table["person"], test_size=0.25)[1]
    main = {"analyses.main.kind": "prediction", "analyses.main.formula": f"{case.label} ~ {terms}"}
    settings = {"mvu-secure-sum": secure_sum} | (main if terms else {})
    with tempfile.TemporaryDirectory() as temporary:
        case.write(folder := Path(temporary))
        for _ in range(runs):
            run_study(folder, "" if terms else case.label, case.columns, **settings)
            model = Model(folder / "out" / "model.json")
            risks = [model.predict(row)[model.classes[1]] for row in held_out.to_dict("records")]
            is_case = held_out[case.label].astype(str) == model.classes[1]
            scores.append((roc_auc_score(is_case, risks), np.mean(risks), is_case.mean()))
    (auc, risk, share), spread = np.mean(scores, axis=0), np.std(scores, axis=0)
    figures = {"auc": auc, "deviation": spread[0], "mean_risk": risk, "share_of_cases": share}
    return {"table": name, "secure_sum": secure_sum} | {
        k: round(float(v), 4) for k, v in figures.items()
    }


def compare() -> None:
    """Write predictions.csv. An interrupted comparison resumes."""
    jobs = [(name, False) for name in CASES] + [("Adult, with bends", True)]
    rows = Study(RESULTS, cache_dir() / "study-jobs", {}).run("Predictions", scored, jobs)
    save_rows(RESULTS / "predictions.csv", rows, show=True)
