"""Statistics and evaluation: their error beside the analytic Gaussian, their coverage and speed."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from dp_accounting.gaussian_mechanism import get_sigma_gaussian
from flwr.app import ConfigRecord, Context, Message, Metadata, RecordDict
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from experiments.benchmarks.measuring import milliseconds, row
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import Category, MVUMod, Number, example_statistics_reply
from flwr_mvu.accounting.spend import STATISTICS
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.progress import track
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.scoring import Measures
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import to_text

_NODES, _ROWS, _RUNS, _BINS = 5, 1000, 4000, 8
_CONFIG = {"mvu-epsilon": 1.0, "mvu-examples": _ROWS, "mvu-accountant": "tight"}
_CONFIG |= {"mvu-statistics-share": 1.0}
Textbook = Callable[[Callable[[Any], Any]], float]


def _cases(rng: np.random.Generator) -> Iterator[tuple[str, Any, np.ndarray, Any, float, Textbook]]:
    """Yield a name, the question, its sum, a reader, the exact figure and the textbook's way.

    That way adds the analytic Gaussian's noise to the least that must be summed for the figure.
    """
    count = _NODES * _ROWS
    ages, weights = rng.gamma(9, 5, count).clip(0, 110), np.ones(count)
    x = ages / 55 - 1

    def moments(noisy: Callable[[Any], Any]) -> tuple[float, float]:
        rows, first, second = noisy(np.array([count, x.sum(), x @ x]) / 3**0.5)
        return 55 + 55 * first / rows, 55 * max(second / rows - (first / rows) ** 2, 0) ** 0.5

    question = Columns({"age": Number(0, 110)}, False)
    total = question.total(lambda _: ages, weights)
    yield "mean", question, total, lambda f: f["age"].mean, ages.mean(), lambda n: moments(n)[0]
    yield "deviation", question, total, lambda f: f["age"].std, ages.std(), lambda n: moments(n)[1]

    wards, question = rng.integers(6, size=count), Columns({"ward": Category(range(6))}, False)
    total, truth = question.total(lambda _: wards, weights), float((wards == 0).sum())
    yield "count", question, total, lambda f: f["ward"].counts[0], truth, lambda n: n(truth)

    scores = rng.normal(size=count)
    labels, model = rng.random(count) < expit(scores), {"w": np.ones((1, 1)), "b": np.zeros(1)}
    scoring = Measures().scoring(model, _BINS, False)
    total = np.sum([scoring.vector(*each, {}) for each in zip(scores, labels, strict=True)], axis=0)
    edges = np.quantile(scores, np.linspace(0, 1, _BINS + 1))
    histograms = np.array([np.histogram(scores[labels == y], edges)[0] for y in (0, 1)])

    def auc(noisy: Callable[[Any], Any]) -> float:
        q, p = noisy(histograms)
        return float(p @ (q.cumsum() - q / 2) / p.sum() / q.sum())

    yield "AUC", scoring, total, None, roc_auc_score(labels, scores), auc


def compare() -> None:
    """Write analysis.csv, from the real mechanism's payloads."""
    rng, rows = np.random.default_rng(0), []
    mechanism = terms_from(run_settings(_CONFIG)).for_share(STATISTICS).mechanism
    least = get_sigma_gaussian(1.0, 1e-5) * _NODES**0.5
    deviation = (mechanism.expected_error(dimension=1) * _NODES) ** 0.5
    for name, question, total, read, truth, textbook in _cases(rng):
        ours, theirs = [], []
        for _ in track(range(_RUNS), name):
            payloads = [mechanism.encode(total / _NODES) for _ in range(_NODES)]
            mean = mechanism.mean(payloads, dimension=len(total))
            found = question.estimate(NoisySum(mean * _NODES, deviation, _NODES))
            if read:
                ours.append((estimate := read(found), estimate.low, estimate.high))
            else:
                ours.append((found["auc"], found["auc-low"], found["auc-high"]))
            theirs.append(textbook(lambda values: rng.normal(values, least)))
        values, lows, highs = np.array(ours).T
        error, beside = (np.sqrt(np.mean((np.array(v) - truth) ** 2)) for v in (values, theirs))
        covered = float(((lows <= truth) & (truth <= highs)).mean())
        figures = {"error": error, "gaussian": beside, "ratio": error / beside, "covered": covered}
        rows.append({"figure": name, "runs": _RUNS} | figures)
    save_rows(RESULTS / "analysis.csv", rows, show=True)


def _reply(table: pd.DataFrame) -> Callable[[], object]:
    question = Columns(dict.fromkeys(table, Number(-5, 5, bins=20)), False)
    told = Request(public_seed=0, question=to_text(question))
    metadata = Metadata(1, "id", 0, 1, "", "", time.time(), 3600, "query")
    content = RecordDict({"config": ConfigRecord(told.to_config())})
    message = Message(content=content, metadata=metadata)  # type: ignore[call-overload]
    note_strategy()  # This process plays the server, so the node is simulated.

    def ask() -> object:
        context = Context(1, 1, {}, RecordDict(), dict(_CONFIG))  # type: ignore[arg-type]
        return MVUMod()(message, context, lambda m, _: example_statistics_reply(m, table)).content

    return ask


def speed(rows: int) -> Iterator[Row]:
    """Time a whole reply with moments and histograms of 20 columns."""
    rng = np.random.default_rng(0)
    small, large = (
        pd.DataFrame({f"c{n}": rng.normal(size=size) for n in range(20)})
        for size in (rows, 10 * rows)
    )
    ours, describe, tenfold = milliseconds(_reply(small), small.describe, _reply(large), repeats=3)
    yield row("statistics of 20 columns (pandas' describe)", rows, "ms", [ours, describe], 0.2)
    yield row(
        "statistics of 20 columns (a tenth of the rows)", 10 * rows, "ms", [tenfold, ours], 0.083
    )
