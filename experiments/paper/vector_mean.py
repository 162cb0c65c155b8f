"""Vector mean estimation in the L1 and the L2 ball. Every mechanism has replace adjacency."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from experiments.paper.baselines import additive, cldp
from experiments.support.jobs import JobRunner
from experiments.support.results import Row, draw_lines, log_epsilon_axis, save_rows, spread
from flwr_mvu import BallMechanism, Budget, MVUMechanism, Table, design_table
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plots import new_figure, save_figure

DIMENSION = 128
EPSILONS = (0.5, 1, 2, 4, 8)
_INDEX_BITS = int(math.log2(DIMENSION)) + 1
_FLOAT_BITS = 32
_MAX_FITTING_STEPS = 20
Builder = Callable[[Budget], Mechanism]


def _fitted(build: Callable[[Table], Mechanism], budget: Budget) -> Mechanism:
    """Return the mechanism on the 5/3-bit L1 table that spends just under the budget."""
    table_epsilon = budget.epsilon / 4
    for _ in range(_MAX_FITTING_STEPS):
        table = design_table(round(table_epsilon, 4), input_bits=5, output_bits=3, metric="l1")
        mechanism = build(table)
        used = mechanism.epsilon(budget.delta, dimension=DIMENSION) / budget.epsilon
        if 0.99 <= used <= 1:
            return mechanism
        table_epsilon *= (0.995 / used) ** 0.9
    raise RuntimeError(f"Found no table for {budget}.")


def _pure(budget: Budget, **options: Any) -> Mechanism:
    return BallMechanism.for_epsilon(budget.epsilon, **options)


OURS: dict[str, dict[str, Builder]] = {
    "l1": {"MVU, L1 table, pure": partial(_pure, norm="l1")},
    "l2": {
        "MVU, L2 table, pure": partial(_pure, norm="l2", input_bits=5),
        "MVU, L1 table, LP bound": partial(_fitted, partial(BallMechanism, norm="l2")),
        "MVU, L1 table, cell bound": partial(_fitted, MVUMechanism),
        "MVU, for_budget, 1 bit": MVUMechanism.for_budget,
    },
}
RIVALS = {
    "l1": ("CLDP, pure", "Skellam", "Laplace, pure"),
    "l2": ("CLDP, pure", "Skellam", "Gaussian"),
}


def client_vectors(norm: str, clients: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Return the paper's data: non-negative vectors of norm 1."""
    shape = (clients, dimension)
    vectors = rng.random(shape) if norm == "l1" else np.abs(rng.standard_normal(shape))
    return vectors / np.linalg.norm(vectors, ord=1 if norm == "l1" else 2, axis=1, keepdims=True)


def encoded_mean(mechanism: Mechanism, vectors: np.ndarray, seed: int) -> np.ndarray:
    """Return the vectors' mean as a server estimates it from real payloads."""
    payloads = (mechanism.encode(vector, seed) for vector in vectors)
    return mechanism.mean(payloads, dimension=vectors.shape[1])


def squared_error(estimate: np.ndarray, vectors: np.ndarray) -> float:
    """Return the squared distance of an estimate from the vectors' mean."""
    return float(np.square(estimate - vectors.mean(axis=0)).sum())


def _rival(
    name: str, norm: str, vectors: np.ndarray, budget: Budget, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return the reports, and the bits in each."""
    if name == "Skellam":
        reports = additive.skellam(vectors, budget.epsilon, budget.delta, rng)
        return reports, additive.SKELLAM_BITS * DIMENSION
    if name == "Gaussian":
        return additive.gaussian(
            vectors, budget.epsilon, budget.delta, rng
        ), _FLOAT_BITS * DIMENSION
    if name == "Laplace, pure":
        return additive.laplace(vectors, budget.epsilon, rng), _FLOAT_BITS * DIMENSION
    if norm == "l1":
        return cldp.in_l1_ball(vectors, budget.epsilon, rng), _INDEX_BITS
    return cldp.in_l2_ball(vectors, budget.epsilon, rng), _INDEX_BITS * DIMENSION


def measure(norm: str, name: str, epsilon: float, clients: int, repeats: int) -> Row:
    """Return one mechanism's squared error and its bits, at the paper's delta."""
    budget = Budget(epsilon, delta=1 / (clients + 1))
    errors = []
    mechanism = OURS[norm][name](budget) if name in OURS[norm] else None
    for repeat in range(repeats):
        rng = np.random.default_rng(repeat)
        vectors = client_vectors(norm, clients, DIMENSION, rng)
        if mechanism:
            mean = encoded_mean(mechanism, vectors, repeat)
            bits = 8 * mechanism.body_bytes(DIMENSION)
        else:
            reports, bits = _rival(name, norm, vectors, budget, rng)
            mean = reports.mean(axis=0)
        errors.append(squared_error(mean, vectors))
    delta = 0 if name.endswith("pure") else budget.delta
    case = {"norm": norm, "mechanism": name, "bits": bits, "epsilon": epsilon, "delta": delta}
    return case | spread("squared_error", errors)


def reproduce(runner: JobRunner) -> None:
    """Write vector_mean.csv and its figure."""
    epsilons = (4,) if runner.quick else EPSILONS
    clients = 1000 if runner.quick else 10_000
    repeats = 2 if runner.quick else 10
    jobs = [
        (norm, name, epsilon, clients, repeats)
        for norm in OURS
        for name, epsilon in itertools.product([*OURS[norm], *RIVALS[norm]], epsilons)
    ]
    rows = runner.run("Vector means", measure, jobs)
    figure, panels = new_figure(1, 2, size=(6, 4.5))
    for axes, norm in zip(panels, OURS, strict=True):
        labelled = [
            row | {"label": f"{row['mechanism']} ({row['bits']} bits)"}
            for row in rows
            if row["norm"] == norm
        ]
        draw_lines(axes, labelled, x="epsilon", y="squared_error", label="label")
        log_epsilon_axis(axes, epsilons)
        axes.set(yscale="log", title=f"{norm.upper()} ball, d = {DIMENSION}, n = {clients:,}")
        axes.legend(fontsize=7)
    figure.suptitle(
        "The paper's Figure 3: vector means "
        "(rdp accountant, but for pure mechanisms and the analytic Gaussian)"
    )
    save_figure(figure, runner.output / "vector_mean.png")
    save_rows(runner.output / "vector_mean.csv", rows)
