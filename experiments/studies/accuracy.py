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

from experiments.studies.tables import TABLES, PublicTable
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training.whole_app import run_here
from flwr_mvu import split_by_id
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.study.report.predictor import Model
from flwr_mvu.study.settings.columns import declared_column

RUNS = 20
TEST_SIZE = 0.25
"""The share of persons that the app holds out."""
_MEASURE_BY_CLASSES = {0: "r2", 2: "auc"}
_TOLERANCE = 1e-9


def compare() -> None:
    """Write study.csv. An interrupted comparison resumes."""
    jobs = [(name, False) for name in TABLES]
    jobs += [(name, True) for name in TABLES if "RAND" in name]
    rows = JobRunner.cached_in("study-jobs").run("Studies", repeated, jobs)
    save_rows(RESULTS / "study.csv", rows, show=True)


def run_study(folder: Path, label: str, columns: dict[str, str], **settings: Any) -> Row:
    """Run the app with its defaults on the folder's files, and return its metrics.json."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    app = bundled("strategies") / "study"
    sites = len(list(folder.glob("*.csv")))
    defaults = app_config(app, [])
    del defaults["columns"]
    config = {
        **defaults,
        **{f"columns.{name}": text for name, text in columns.items()},
        **settings,
        "label": label,
        "num-nodes": sites,
        "data": str(folder),
        "output": str(folder / "out"),
    }
    run_here(app, config, sites)
    return dict(json.loads((folder / "out" / "metrics.json").read_text()))


class _ExactFigures:
    """Exact figures from pandas and scikit-learn. Each person weighs as one."""

    def __init__(self, case: PublicTable) -> None:
        self.columns = {name: declared_column(name, text) for name, text in case.columns.items()}
        self.label = self.columns[case.label]
        self.measure = _MEASURE_BY_CLASSES.get(len(self.label.values), "accuracy")
        table = case.table.copy()
        for name, column in self.columns.items():
            table[name] = _as_declared(table[name], column)
        rows_of_person = table.groupby("person")["person"].transform("size")
        self.table = table.assign(weight=1 / rows_of_person)
        self.train, self.test = split_by_id(self.table, ids=table["person"], test_size=TEST_SIZE)

    def score(self, predicted: np.ndarray) -> float:
        """Return the measure of these values, or these chances of each class, on the test rows."""
        truth = self.test[self.label.name]
        weights = self.test["weight"]
        if self.measure == "r2":
            clipped = predicted.clip(self.label.low, self.label.high)
            return float(r2_score(truth, clipped, sample_weight=weights))
        classes = truth.map(self.label.values.index)
        if self.measure == "auc":
            return float(roc_auc_score(classes, predicted[:, 1], sample_weight=weights))
        return float(accuracy_score(classes, predicted.argmax(axis=1), sample_weight=weights))

    def without_privacy(self) -> float:
        """Return the score of scikit-learn's model on the pooled rows."""
        names = [name for name in self.columns if name != self.label.name]
        inputs = pd.get_dummies(self.table[names]).astype(float)
        inputs = ((inputs - inputs.mean()) / inputs.std()).fillna(0)
        train_inputs = inputs.loc[self.train.index]
        test_inputs = inputs.loc[self.test.index]
        labels = self.train[self.label.name]
        weights = self.train["weight"]
        if self.measure == "r2":
            regression = LinearRegression().fit(train_inputs, labels, weights)
            return self.score(regression.predict(test_inputs))
        classes = labels.map(self.label.values.index)
        classifier = LogisticRegression(max_iter=1000).fit(train_inputs, classes, weights)
        return self.score(classifier.predict_proba(test_inputs))

    def cohort_is_covered(self, cohort: Row) -> list[bool]:
        """Return whether each interval of a count, a mean or a deviation holds the exact figure."""
        pairs = []
        for name, estimates in cohort.items():
            present = self.table.dropna(subset=name)
            values = present[name]
            weights = present["weight"]
            if "counts" in estimates:
                for category, interval in estimates["counts"].items():
                    pairs.append((weights[values == category].sum(), interval))
            else:
                mean = np.average(values, weights=weights)
                deviation = np.average((values - mean) ** 2, weights=weights) ** 0.5
                pairs += [(mean, estimates["mean"]), (deviation, estimates["deviation"])]
        return [bool(low <= exact <= high) for exact, (_, low, high) in pairs]

    def curves_are_covered(self, metrics: Row, risks: np.ndarray) -> list[bool]:
        """Return the same for the points of the ROC curve, and for the bins of calibration."""
        is_case = (self.test[self.label.name] == self.label.values[1]).to_numpy()
        weights = self.test["weight"].to_numpy()
        edges = np.array(metrics["calibration-edges"][1:-1])
        bins = edges.searchsorted(risks)
        cases = np.bincount(bins, np.where(is_case, weights, 0), minlength=len(edges) + 1)
        others = np.bincount(bins, np.where(is_case, 0, weights), minlength=len(edges) + 1)
        with np.errstate(invalid="ignore"):
            curves = {"calibration": cases / (cases + others)}
        for kind, counts in (("true", cases), ("false", others)):
            curves[f"roc-{kind}-positives"] = counts[:0:-1].cumsum() / counts.sum()
        is_covered = []
        for name, values in curves.items():
            points = zip(values, metrics[f"{name}-low"], metrics[f"{name}-high"], strict=True)
            for value, low, high in points:
                if not np.isnan(value):
                    is_covered.append(bool(low - _TOLERANCE <= value <= high + _TOLERANCE))
        return is_covered


def _as_declared(cells: pd.Series, column: Any) -> pd.Series:
    """Return a category's cells as text, and numbers within their bounds."""
    if not column.values:
        return cells.clip(column.low, column.high)
    is_numeric = cells.dtype.kind in "if"
    return cells.map("{:g}".format if is_numeric else str)


def repeated(name: str, secure_sum: bool) -> Row:
    """Score each run's saved model exactly, on the persons that it held out."""
    case = TABLES[name]()
    exact = _ExactFigures(case)
    measure = exact.measure
    scores = []
    errors = []
    effects = []
    covered: dict[str, list[bool]] = {"score": [], "cohort": [], "curves": []}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        case.write(folder)
        for _ in range(RUNS):
            metrics = run_study(folder, case.label, case.columns, **{"mvu-secure-sum": secure_sum})
            predicted = _predictions(Model(folder / "out" / "model.json"), exact.test)
            score = exact.score(predicted)
            scores.append(score)
            is_withheld = metrics["analyses"]["prediction"]["rows"][0]["estimate"] is None
            if not is_withheld:
                errors.append(metrics[measure] - score)
            covered["score"].append(
                metrics[f"{measure}-low"] <= score <= metrics[f"{measure}-high"]
            )
            covered["cohort"] += exact.cohort_is_covered(metrics["cohort"])
            if measure == "auc":
                covered["curves"] += exact.curves_are_covered(metrics, predicted[:, 1])
            effects.append(_effects_per_unit(metrics["coefficients"]))
    covered["coefficients"] = _covers_mean_of_runs(np.array(effects))

    mean_squared_error = float(np.mean(np.square(errors))) if errors else 0.0
    row = {
        "table": name,
        "persons": case.table["person"].nunique(),
        "sites": case.table["site"].nunique(),
        "secure_sum": secure_sum,
        "epsilon": metrics["epsilon"],
        "measure": measure,
        "without_privacy": round(exact.without_privacy(), 4),
        "mean": round(float(np.mean(scores)), 4),
        "deviation": round(float(np.std(scores, ddof=1)), 4),
        "error_of_the_estimate": round(mean_squared_error**0.5, 4) if errors else "",
        "withheld": 1 - len(errors) / RUNS,
    }
    for part, outcomes in covered.items():
        row[f"{part}_covered"] = round(float(np.mean(outcomes)), 3) if outcomes else ""
    return row


def _predictions(model: Any, table: pd.DataFrame) -> np.ndarray:
    """Return each row's predicted value, or its chance of each class."""
    predictions = [model.predict(row) for row in table.to_dict("records")]
    if model.classes:
        return np.array([list(chances.values()) for chances in predictions])
    return np.array(predictions)


def _effects_per_unit(coefficients: list[Row]) -> list[np.ndarray]:
    """Return each effect with its interval. That of a number is for a change of 1."""
    effects = []
    for coefficient in coefficients:
        is_category = isinstance(coefficient["change"], list)
        change = 1 if is_category else coefficient["change"]
        effects += [np.array(interval) / change for interval in coefficient["effects"]]
    return effects


def _covers_mean_of_runs(effects: np.ndarray) -> list[bool]:
    """Return whether each run's interval of each effect holds that effect's mean over all runs."""
    values, lows, highs = np.moveaxis(effects, -1, 0)
    means = values.mean(axis=0)
    return ((lows <= means) & (means <= highs)).ravel().tolist()
