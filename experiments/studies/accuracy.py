"""The study app's model beside scikit-learn's without privacy, and whether its intervals cover."""

import json
import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score

from experiments.studies.tables import CASES, Case
from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training.whole_app import run_here
from flwr_mvu import split_by_id
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.files import cache_dir
from flwr_mvu.study.analyses.predictor import Model
from flwr_mvu.study.settings.study import declared_column

RUNS = 20
_MEASURES = {0: "r2", 2: "auc"}


def run_study(folder: Path, label: str, columns: dict[str, str], **settings: Any) -> Row:
    """Run the app with its defaults on the folder's files, and return its metrics.json."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    app, sites = bundled("strategies") / "study", len(list(folder.glob("*.csv")))
    config = {
        key: value for key, value in app_config(app, []).items() if not isinstance(value, dict)
    }
    config |= {f"columns.{name}": text for name, text in columns.items()} | settings
    config |= {
        "label": label,
        "num-nodes": sites,
        "data": str(folder),
        "output": str(folder / "out"),
    }
    run_here(app, config, sites)
    return dict(json.loads((folder / "out" / "metrics.json").read_text()))


class _Truth:
    """Exact figures from pandas and scikit-learn. Each person weighs as one."""

    def __init__(self, case: Case) -> None:
        self.columns = {name: declared_column(name, text) for name, text in case.columns.items()}
        table, self.label = case.table.copy(), self.columns[case.label]
        for name, column in self.columns.items():
            cells = table[name]
            table[name] = (
                cells.map("{:g}".format if cells.dtype.kind in "if" else str)
                if column.values
                else cells.clip(column.low, column.high)
            )
        self.table = table.assign(weight=1 / table.groupby("person")["person"].transform("size"))
        self.train, self.test = split_by_id(self.table, ids=table["person"], test_size=0.25)
        self.measure = _MEASURES.get(len(self.label.values), "accuracy")

    def score(self, predicted: np.ndarray) -> float:
        truth, weights = self.test[self.label.name], {"sample_weight": self.test["weight"]}
        if self.measure == "r2":
            return float(
                r2_score(truth, predicted.clip(self.label.low, self.label.high), **weights)
            )
        places = truth.map(self.label.values.index)
        if self.measure == "auc":
            return float(roc_auc_score(places, predicted[:, 1], **weights))
        return float(accuracy_score(places, predicted.argmax(axis=1), **weights))

    def without_privacy(self) -> float:
        names = [name for name in self.columns if name != self.label.name]
        inputs = pd.get_dummies(self.table[names]).astype(float)
        inputs = ((inputs - inputs.mean()) / inputs.std()).fillna(0)
        train, test = inputs.loc[self.train.index], inputs.loc[self.test.index]
        labels, weights = self.train[self.label.name], self.train["weight"]
        if self.measure == "r2":
            return self.score(LinearRegression().fit(train, labels, weights).predict(test))
        model = LogisticRegression(max_iter=1000).fit(
            train, labels.map(self.label.values.index), weights
        )
        return self.score(model.predict_proba(test))

    def cohort_is_covered(self, cohort: Row) -> list[bool]:
        pairs = []
        for name, found in cohort.items():
            present = self.table.dropna(subset=name)
            values, weights = present[name], present["weight"]
            if "counts" in found:
                pairs += [(weights[values == v].sum(), ends) for v, ends in found["counts"].items()]
            else:
                mean = np.average(values, weights=weights)
                deviation = np.average((values - mean) ** 2, weights=weights) ** 0.5
                pairs += [(mean, found["mean"]), (deviation, found["deviation"])]
        return [bool(low <= exact <= high) for exact, (_, low, high) in pairs]

    def curves_are_covered(self, metrics: Row, chances: np.ndarray) -> list[bool]:
        """For two classes: the points of the ROC curve, and the bins of calibration."""
        is_case, weights = (
            (self.test[self.label.name] == self.label.values[1]).to_numpy(),
            self.test["weight"].to_numpy(),
        )
        edges = np.array(metrics["calibration-edges"][1:-1])
        cases, others = (
            np.bincount(edges.searchsorted(chances), weights * side, len(edges) + 1)
            for side in (is_case, ~is_case)
        )
        with np.errstate(invalid="ignore"):
            exact = {"calibration": cases / (cases + others)}
        for kind, counts in (("true", cases), ("false", others)):
            exact[f"roc-{kind}-positives"] = counts[:0:-1].cumsum() / counts.sum()
        return [
            bool(low - 1e-9 <= value <= high + 1e-9)
            for name, values in exact.items()
            for value, low, high in zip(
                values, metrics[f"{name}-low"], metrics[f"{name}-high"], strict=True
            )
            if not np.isnan(value)
        ]


def repeated(name: str, secure_sum: bool) -> Row:
    """Score each run's saved model exactly, on the persons that it held out."""
    truth, scores, errors = _Truth(case := CASES[name]()), [], []
    covered: dict[str, list[bool]] = {"score": [], "cohort": [], "curves": [], "coefficients": []}
    rows, effects = truth.test.to_dict("records"), []
    with tempfile.TemporaryDirectory() as temporary:
        case.write(folder := Path(temporary))
        for _ in range(RUNS):
            metrics = run_study(folder, case.label, case.columns, **{"mvu-secure-sum": secure_sum})
            model = Model(folder / "out" / "model.json")
            predicted = np.array(
                [list(p.values()) if model.classes else p for p in map(model.predict, rows)]
            )
            scores.append(score := truth.score(predicted))
            is_given = metrics["analyses"]["prediction"]["rows"][0]["estimate"] is not None
            errors += [metrics[truth.measure] - score] if is_given else []
            covered["score"].append(
                metrics[f"{truth.measure}-low"] <= score <= metrics[f"{truth.measure}-high"]
            )
            covered["cohort"] += truth.cohort_is_covered(metrics["cohort"])
            if truth.measure == "auc":
                covered["curves"] += truth.curves_are_covered(metrics, predicted[:, 1])
            effects.append(
                [
                    np.array(ends) / (1 if isinstance(row["change"], list) else row["change"])
                    for row in metrics["coefficients"]
                    for ends in row["effects"]
                ]
            )
    values, lows, highs = np.moveaxis(np.array(effects), -1, 0)
    covered["coefficients"] = (
        ((lows <= values.mean(axis=0)) & (values.mean(axis=0) <= highs)).ravel().tolist()
    )
    return {
        "table": name,
        "persons": case.table["person"].nunique(),
        "sites": case.table["site"].nunique(),
        "secure_sum": secure_sum,
        "epsilon": metrics["epsilon"],
        "measure": truth.measure,
        "without_privacy": round(truth.without_privacy(), 4),
        "mean": round(float(np.mean(scores)), 4),
        "deviation": round(float(np.std(scores, ddof=1)), 4),
        "error_of_the_estimate": round(float(np.sqrt(np.mean(np.square(errors)))), 4)
        if errors
        else "",
        "withheld": 1 - len(errors) / RUNS,
    } | {
        f"{part}_covered": round(float(np.mean(each)), 3) if each else ""
        for part, each in covered.items()
    }


def compare() -> None:
    """Write study.csv. An interrupted comparison resumes."""
    jobs = [(name, False) for name in CASES] + [(name, True) for name in CASES if "RAND" in name]
    rows = Study(RESULTS, cache_dir() / "study-jobs", {}).run("Studies", repeated, jobs)
    save_rows(RESULTS / "study.csv", rows, show=True)
