"""Private SGD without Flower, for speed. It takes the same steps as the apps in strategies/."""

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from experiments.support.results import Row
from experiments.training.learners import ConvNetLearner, Learner, LinearLearner, prepared_examples
from flwr_mvu import (
    Budget,
    GaussianMechanism,
    MVUMechanism,
    SignMechanism,
    checks,
    design_table,
)
from flwr_mvu.accounting.adjacency import ADD_REMOVE, ZERO_OUT
from flwr_mvu.gradients.batches import batch_of
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.progress import track
from flwr_mvu.vision.features import Examples, training_ids
from flwr_mvu.vision.splits import silo_rows

MOMENTUM = 0.5
_VALIDATION_SHARE = 10


@dataclass(frozen=True)
class Run:
    """One training run. Each example is a client, unless `nodes` silos share the examples."""

    data: str
    dataset: str = "mnist"
    model: str = "scatter"
    mechanism: str = "mvu"
    epsilon: float = 8.0
    delta: float = 1e-5
    adjacency: str = ZERO_OUT
    max_bytes: int | None = None
    rotate: bool = True
    noise: float | None = None
    """In place of `epsilon`, as in the paper's grid: a noise multiplier, or a table's epsilon."""
    nodes: int | None = None
    passes: int = 1
    batches: int = 100
    step_size: float = 0.1
    clip_norm: float = 1.0
    whitening: float | None = None
    """Turns on the recipe of strokes.py."""
    validation: bool = False
    """Hold out the last tenth of the training set and score on it, not on the test set."""
    simulated: bool = False
    """Add normal noise of the mechanism's variance to each sum, and encode nothing.

    For the Gaussian mechanism that is exact in distribution. For others it is an approximation.
    """
    condensed: bool = False
    """With `simulated`: one pass with the total noise and the total step of all passes."""
    seed: int = 0
    """For the ConvNet's first weights and for simulated noise. Real noise has no seed."""


def build_mechanism(run: Run, examples: int) -> Mechanism:
    if run.noise is not None and run.mechanism == "mvu":
        return MVUMechanism(design_table(run.noise), run.clip_norm, run.adjacency)
    if run.noise is not None:
        kind = GaussianMechanism if run.mechanism == "gaussian" else SignMechanism
        return kind(run.noise, run.clip_norm, run.adjacency)
    return mechanism_for_budget(
        run.mechanism,
        Budget(run.epsilon, run.delta),
        reports=run.passes,
        clip_norm=run.clip_norm,
        adjacency=ADD_REMOVE if run.nodes else run.adjacency,
        batch_size=max(1, round(examples / run.nodes / run.batches)) if run.nodes else None,
        max_bytes=run.max_bytes,
        rotate=run.rotate,
    )


def train(run: Run, progress: bool = False) -> tuple[Row, np.ndarray]:
    """Return the run's figures and its final weights."""
    checks.number("step_size", run.step_size, 0)
    build_mechanism(run, 1)  # Refuse bad settings before the data is loaded.
    examples, held_out = prepared_examples(run.dataset, run.data, run.model, run.whitening)
    if run.validation:
        cut = len(examples.labels) - len(examples.labels) // _VALIDATION_SHARE
        held_out = Examples(examples.inputs[cut:], examples.labels[cut:])
        examples = Examples(examples.inputs[:cut], examples.labels[:cut])
    learner = (
        LinearLearner(examples) if run.model == "scatter" else ConvNetLearner(examples, run.seed)
    )
    mechanism, dimension = build_mechanism(run, len(examples.labels)), len(learner.weights)
    schedule, rng = _schedule(run, examples.labels), np.random.default_rng(run.seed)
    merged = run.passes if run.condensed else 1
    variance = mechanism.expected_error(dimension=dimension) / dimension / merged

    velocity, rounds = np.zeros_like(learner.weights), schedule * (run.passes // merged)
    for groups in track(rounds, "Training") if progress else rounds:
        if run.simulated:
            rows = np.concatenate(groups)
            reports = len(groups) if run.nodes else len(rows)
            noise = math.sqrt(variance * reports) * rng.standard_normal(dimension, np.float32)
            mean = (learner.clipped_sum(rows, run.clip_norm) + noise) / reports
        else:
            seed = secrets.randbits(63)
            payloads = (mechanism.encode(-v, seed) for v in _vectors(run, learner, groups))
            mean = -mechanism.mean(payloads, dimension=dimension)
        velocity[:] = MOMENTUM * velocity + mean / mechanism.batch_size
        learner.weights -= run.step_size * merged * velocity
    figures = {
        "accuracy": learner.accuracy(held_out),
        "epsilon": mechanism.epsilon(run.delta, run.passes, dimension=dimension),
        "delta": run.delta,
        "unit": "example" if run.nodes else "client",
        "adjacency": mechanism.adjacency,
        "bytes_per_report": mechanism.payload_bytes(dimension=dimension),
    }
    return figures, learner.weights


def _schedule(run: Run, labels: np.ndarray) -> list[list[np.ndarray]]:
    """Return, for each round of a pass, the rows of each silo, or all rows as one group."""
    batches = range(checks.integer("batches", run.batches, 1, len(labels)))
    if not run.nodes:
        return [[np.arange(batch, len(labels), run.batches)] for batch in batches]
    ids = training_ids(run.dataset, run.data)[: len(labels)]
    turns = np.array([batch_of(identity, run.batches) for identity in ids.tolist()])
    silos = silo_rows(labels, run.nodes, ids=ids)
    return [[rows[turns[rows] == batch] for rows in silos] for batch in batches]


def _vectors(run: Run, learner: Learner, groups: list[np.ndarray]) -> Iterable[np.ndarray]:
    if run.nodes:
        return (learner.clipped_sum(rows, run.clip_norm) for rows in groups)
    return learner.gradients(groups[0])
