"""The index mechanism's error beside PrivUnitG's, with replace adjacency."""

import itertools
import math

import numpy as np

from experiments.benchmarks.error import LARGE, SMALL, inputs
from experiments.paper.baselines.later import priv_unit_error, priv_unit_variance
from experiments.support.results import RESULTS, Row, column, draw_lines, legend_below, save_rows
from flwr_mvu import Budget, GaussianMechanism, IndexMechanism, MVUMechanism
from flwr_mvu.accounting.budget import ACCOUNTANTS, TIGHT
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.mechanisms.steps.codebook import Codebook
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.progress import track

_EPSILONS = (1, 2, 4, 8, 16)
_MEANS = {10: (3000, 1), 1000: (100, 1), SMALL: (5, 20), LARGE: (1, 10)}
"""For each dimension, the number of means and their clients. The error then varies by under 1%."""
_SHORT = 0.3
_SEEDS = 100
_REPORTS = (1, 2, 3, 5, 7, 10, 14, 20, 25, 30, 50, 100)
_CLIENTS = (20, 200, 2000, 20_000)


def squared_error(mechanism: Mechanism, vector: np.ndarray, means: int, clients: int) -> float:
    """Return the error of a mean of real payloads, times its clients."""
    total = 0.0
    for seed in range(means):
        payloads = (mechanism.encode(vector, seed) for _ in range(clients))
        total += np.square(mechanism.mean(payloads, dimension=len(vector)) - vector).sum()
    return float(total * clients / means)


def length_kept(mechanism: IndexMechanism, vector: np.ndarray) -> float:
    """Return the estimate's projection on the input, with each draw replaced by its expectation."""
    selection = mechanism.selection
    top = selection.levels.top
    codebook = Codebook(len(vector), selection.width)
    direction = vector / np.linalg.norm(vector)
    top_scores = []
    for seed in range(_SEEDS):
        header = Header(b"", len(vector), public_seed=seed, sample_seed=seed)
        scores = np.abs(codebook.scores(direction, header, 0))
        top_scores.append(np.partition(scores, -top)[-top:].mean())
    gain = np.mean(top_scores) * math.sqrt(codebook.width) * selection.levels.probability
    return float(gain / selection.gain)


def one_report(data: str) -> None:
    """Write index_error.csv."""
    rows = []
    for dimension in _MEANS:
        vectors = {name: clients[0] for name, clients in inputs(dimension, data)}
        vectors["short"] = _SHORT * vectors.pop("constant")
        cases = list(itertools.product(vectors, _EPSILONS))
        for name, epsilon in track(cases, f"One report of {dimension:,}"):
            rows.append(_one_report(name, vectors[name], epsilon))
    save_rows(RESULTS / "index_error.csv", rows, show=True)


def _one_report(name: str, vector: np.ndarray, epsilon: float) -> Row:
    mechanism = IndexMechanism(epsilon)
    dimension = len(vector)
    means, clients = _MEANS[dimension]
    least_error = priv_unit_error(epsilon, dimension, length=float(np.linalg.norm(vector)))
    return {
        "dimension": dimension,
        "input": name,
        "epsilon": epsilon,
        "bytes": mechanism.payload_bytes(dimension=dimension),
        "error_ratio": round(squared_error(mechanism, vector, means, clients) / least_error, 4),
        "length_kept": round(length_kept(mechanism, vector), 4),
    }


def many_clients() -> None:
    """Write many_clients.csv: one round in which all clients have the same million coordinates."""
    vector = np.random.default_rng(0).standard_normal(10**6, np.float32)
    vector /= np.linalg.norm(vector)
    budget = Budget(8)
    mechanisms = {
        "index, replace": IndexMechanism.for_budget(budget),
        "512 bytes, replace": MVUMechanism.for_budget(budget, max_bytes=512),
        "512 bytes, zero-out": MVUMechanism.for_budget(budget, max_bytes=512, adjacency="zero-out"),
    }
    rows = []
    for name, mechanism in mechanisms.items():
        least_error = _least_error(mechanism, budget, len(vector))
        average = mechanism.average(len(vector))
        for _ in track(range(_CLIENTS[-1]), name):
            average.add([mechanism.encode(vector, 1)])
            if average.count in _CLIENTS:
                mean = average.mean()
                error = float(np.square(mean - vector).sum()) * average.count
                row = {
                    "mechanism": name,
                    "clients": average.count,
                    "error_ratio": round(error / least_error, 4),
                    "projection": round(float(mean @ vector), 4),
                }
                rows.append(row)
    save_rows(RESULTS / "many_clients.csv", rows, show=True)


def _least_error(mechanism: Mechanism, budget: Budget, dimension: int) -> float:
    """Return the error of the uncompressed peer: PrivUnitG for the index, and else the Gaussian."""
    if isinstance(mechanism, IndexMechanism):
        return priv_unit_error(budget.epsilon, dimension)
    gaussian = GaussianMechanism.for_budget(budget, adjacency=mechanism.adjacency)
    return gaussian.expected_error(dimension=dimension)


def many_reports() -> None:
    """Write auto.csv and its figure."""
    cases = list(itertools.product(ACCOUNTANTS, (1, 4, 8), _REPORTS))
    rows = [
        _auto_beside_peers(Budget(epsilon, accountant=accountant), reports)
        for accountant, epsilon, reports in track(cases, "Many reports")
    ]
    save_rows(RESULTS / "auto.csv", rows, show=True)
    _plot_auto([row for row in rows if row["accountant"] == TIGHT])


def _auto_beside_peers(budget: Budget, reports: int) -> Row:
    """Return the variance of a coordinate under "auto", PrivUnitG and the Gaussian."""
    mechanism = mechanism_for_budget("auto", budget, reports=reports, dimension=SMALL)
    vector = np.full(SMALL, SMALL**-0.5)
    auto = squared_error(mechanism, vector, means=10, clients=10) / SMALL
    priv_unit = priv_unit_variance(budget, reports)
    gaussian = GaussianMechanism.for_budget(budget, reports).noise_multiplier ** 2
    return {
        "accountant": budget.accountant,
        "epsilon": budget.epsilon,
        "reports": reports,
        "chosen": type(mechanism).__name__,
        "auto": auto,
        "PrivUnitG": priv_unit,
        "Gaussian": gaussian,
        "error_ratio": auto / min(priv_unit, gaussian),
    }


def _plot_auto(rows: list[Row]) -> None:
    epsilons = list(dict.fromkeys(column(rows, "epsilon")))
    figure, panels = new_figure(1, len(epsilons), size=(3.6, 3.4))
    for axes, epsilon in zip(panels, epsilons, strict=True):
        panel_rows = [row for row in rows if row["epsilon"] == epsilon]
        points = [
            {"mechanism": name, "reports": row["reports"], "error": row[name] / row["Gaussian"]}
            for row, name in itertools.product(panel_rows, ("Gaussian", "PrivUnitG", "auto"))
        ]
        draw_lines(axes, points, x="reports", y="error")
        axes.set(xscale="log", title=f"epsilon {epsilon:g}", ylim=(0, 1.3), ylabel="")
    panels[0].set_ylabel("error over the Gaussian's")
    legend_below(figure, columns=3)
    save_figure(figure, RESULTS / "auto.png")
