"""Statistics and evaluation: their error beside the analytic Gaussian, their coverage and speed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dp_accounting.gaussian_mechanism import get_sigma_gaussian
from flwr.app import ConfigRecord, Context, Message, RecordDict
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from experiments.benchmarks.measuring import Work, comparison, milliseconds, server_message
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training.whole_app import new_context
from flwr_mvu import Category, MVUMod, Number, example_statistics_reply
from flwr_mvu.accounting.spend import STATISTICS
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.progress import track
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.scoring import Measures
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import to_text

_NODES = 5
_ROWS_PER_NODE = 1000
_ROWS = _NODES * _ROWS_PER_NODE
_RUNS = 4000
_BINS = 8
_EPSILON = 1.0
_DELTA = 1e-5
_MAX_AGE = 110
_CONFIG = {
    "mvu-epsilon": _EPSILON,
    "mvu-examples": _ROWS_PER_NODE,
    "mvu-accountant": "tight",
    "mvu-statistics-share": 1.0,
}
AddNoise = Callable[[Any], Any]
Interval = tuple[float, float, float]
"""An estimate, and its lower and upper end."""


class Statistic(NamedTuple):
    """One figure, as our query estimates it and as the textbook would."""

    name: str
    truth: float
    query: Any
    total: np.ndarray
    """The query's exact sum over all nodes."""
    read: Callable[[Any], Interval]
    """From the query's estimates to this figure."""
    textbook: Callable[[AddNoise], float]
    """It adds the analytic Gaussian's noise to the least that must be summed for the figure."""


def compare() -> None:
    """Write analysis.csv, from the real mechanism's payloads."""
    rng = np.random.default_rng(0)
    mechanism = terms_from(run_settings(_CONFIG)).for_share(STATISTICS).mechanism
    rows = [_measure(statistic, mechanism, rng) for statistic in _statistics(rng)]
    save_rows(RESULTS / "analysis.csv", rows, show=True)


def _measure(statistic: Statistic, mechanism: Mechanism, rng: np.random.Generator) -> Row:
    our_deviation = (mechanism.expected_error(dimension=1) * _NODES) ** 0.5
    textbook_deviation = get_sigma_gaussian(_EPSILON, _DELTA) * _NODES**0.5
    ours = []
    theirs = []
    for _ in track(range(_RUNS), statistic.name):
        payloads = [mechanism.encode(statistic.total / _NODES) for _ in range(_NODES)]
        mean = mechanism.mean(payloads, dimension=len(statistic.total))
        estimates = statistic.query.estimate(NoisySum(mean * _NODES, our_deviation, _NODES))
        ours.append(statistic.read(estimates))
        theirs.append(statistic.textbook(lambda values: rng.normal(values, textbook_deviation)))
    values, lows, highs = np.array(ours).T
    our_error = _root_mean_square_error(values, statistic.truth)
    textbook_error = _root_mean_square_error(theirs, statistic.truth)
    is_covered = (lows <= statistic.truth) & (statistic.truth <= highs)
    return {
        "figure": statistic.name,
        "runs": _RUNS,
        "error": our_error,
        "gaussian": textbook_error,
        "ratio": our_error / textbook_error,
        "covered": float(is_covered.mean()),
    }


def _root_mean_square_error(values: Sequence[float], truth: float) -> float:
    return float(np.sqrt(np.mean((np.array(values) - truth) ** 2)))


def _statistics(rng: np.random.Generator) -> Iterator[Statistic]:
    yield from _moments(rng)
    yield _count(rng)
    yield _auc(rng)


def _interval(estimate: Any) -> Interval:
    return estimate, estimate.low, estimate.high


def _moments(rng: np.random.Generator) -> Iterator[Statistic]:
    ages = rng.gamma(9, 5, _ROWS).clip(0, _MAX_AGE)
    half_range = _MAX_AGE / 2
    scaled = ages / half_range - 1
    sums = np.array([_ROWS, scaled.sum(), scaled @ scaled]) / 3**0.5  # A row adds norm 1 at most.

    def textbook_mean(add_noise: AddNoise) -> float:
        count, first, _ = add_noise(sums)
        return half_range + half_range * first / count

    def textbook_deviation(add_noise: AddNoise) -> float:
        count, first, second = add_noise(sums)
        variance = max(second / count - (first / count) ** 2, 0)
        return half_range * variance**0.5

    def read_mean(estimates: Any) -> Interval:
        return _interval(estimates["age"].mean)

    def read_deviation(estimates: Any) -> Interval:
        return _interval(estimates["age"].std)

    query = Columns({"age": Number(0, _MAX_AGE)}, counts_itself=False)
    total = query.total(lambda _: ages, np.ones(_ROWS))
    yield Statistic("mean", ages.mean(), query, total, read_mean, textbook_mean)
    yield Statistic("deviation", ages.std(), query, total, read_deviation, textbook_deviation)


def _count(rng: np.random.Generator) -> Statistic:
    wards = rng.integers(6, size=_ROWS)
    truth = float((wards == 0).sum())
    query = Columns({"ward": Category(range(6))}, counts_itself=False)
    return Statistic(
        "count",
        truth,
        query,
        total=query.total(lambda _: wards, np.ones(_ROWS)),
        read=lambda estimates: _interval(estimates["ward"].counts[0]),
        textbook=lambda add_noise: add_noise(truth),
    )


def _auc(rng: np.random.Generator) -> Statistic:
    scores = rng.normal(size=_ROWS)
    labels = rng.random(_ROWS) < expit(scores)
    model = {"w": np.ones((1, 1)), "b": np.zeros(1)}
    query = Measures().scoring(model, _BINS, False)
    vectors = [query.vector(score, label, {}) for score, label in zip(scores, labels, strict=True)]
    edges = np.quantile(scores, np.linspace(0, 1, _BINS + 1))
    histograms = np.array([np.histogram(scores[labels == label], edges)[0] for label in (0, 1)])

    def textbook(add_noise: AddNoise) -> float:
        negatives, positives = add_noise(histograms)
        negatives_below = negatives.cumsum() - negatives / 2
        return float(positives @ negatives_below / positives.sum() / negatives.sum())

    return Statistic(
        "AUC",
        roc_auc_score(labels, scores),
        query,
        total=np.sum(vectors, axis=0),
        read=lambda estimates: (estimates["auc"], estimates["auc-low"], estimates["auc-high"]),
        textbook=textbook,
    )


def speed(rows: int) -> Iterator[Row]:
    """Time a whole reply with moments and histograms of 20 columns."""
    rng = np.random.default_rng(0)
    small = _random_table(rows, rng)
    large = _random_table(10 * rows, rng)
    ours, describe, tenfold = milliseconds(_reply(small), small.describe, _reply(large), repeats=3)
    work = "statistics of 20 columns"
    yield comparison(f"{work} (pandas' describe)", rows, "ms", ours, describe, target=0.2)
    yield comparison(f"{work} (a tenth of the rows)", 10 * rows, "ms", tenfold, ours, target=0.083)


def _random_table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({f"c{index}": rng.normal(size=rows) for index in range(20)})


def _reply(table: pd.DataFrame) -> Work:
    query = Columns(dict.fromkeys(table, Number(-5, 5, bins=20)), counts_itself=False)
    request = Request(public_seed=0, question=to_text(query))
    message = server_message(RecordDict({"config": ConfigRecord(request.to_config())}), "query")

    def handler(message: Message, _: Context) -> Message:
        return example_statistics_reply(message, table)

    return lambda: MVUMod()(message, new_context(_CONFIG), handler).content
