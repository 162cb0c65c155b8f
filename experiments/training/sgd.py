"""Client-level SGD without Flower, for speed. It takes the same steps as the cross-device app."""

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from experiments.support.results import Row
from experiments.training.learners import (
    ConvNetLearner,
    LinearLearner,
    prepared_examples,
    validation_split,
)
from flwr_mvu import Budget, GaussianMechanism, checks
from flwr_mvu.accounting.adjacency import ZERO_OUT
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.progress import track
from flwr_mvu.vision import recipes
from flwr_mvu.vision.extractors import Backbone

MOMENTUM = 0.5


@dataclass(frozen=True)
class DeviceRun:
    """One training run, in which each example is a client. The defaults are the app's."""

    data: str
    dataset: str = "mnist"
    model: str | Backbone = "scatter"
    mechanism: str = "mvu"
    epsilon: float = 8.0
    delta: float = 1e-5
    accountant: str = TIGHT
    adjacency: str = ZERO_OUT
    max_bytes: int | None = None
    rotate: bool = True
    noise: float | None = None
    """In place of the mechanism and its budget: Gaussian noise with this multiplier."""
    passes: int = 1
    batches: int = 100
    step_size: float = 0.0
    """0 takes it from the noise."""
    clip_norm: float = 1.0
    whitening: float | None = None
    """Turns on the recipe of strokes.py."""
    validation: bool = False
    """Hold out the last tenth of the training set and score on it, not on the test set."""
    simulated: bool = False
    """Add normal noise of the mechanism's variance to each sum, and encode nothing.

    For the Gaussian mechanism that is exact in distribution. For others it serves to tune a step.
    """
    condensed: bool = False
    """With `simulated`: one pass with the total noise and the total step of all passes."""
    seed: int = 0
    """For the ConvNet's first weights and for simulated noise. Real noise has no seed."""


def build_mechanism(run: DeviceRun) -> Mechanism:
    """Return the mechanism that has the run's `noise`, or else spends its budget."""
    if run.noise is not None:
        return GaussianMechanism(run.noise, run.clip_norm, run.adjacency)
    return mechanism_for_budget(
        run.mechanism,
        Budget(run.epsilon, run.delta, run.accountant),
        reports=run.passes,
        clip_norm=run.clip_norm,
        adjacency=run.adjacency,
        max_bytes=run.max_bytes,
        rotate=run.rotate,
    )


def train(run: DeviceRun, *, progress: bool = False) -> tuple[Row, np.ndarray]:
    """Return the run's figures and its final weights."""
    checks.number("step_size", run.step_size, 0)
    mechanism = build_mechanism(run)  # Refuse bad settings before the data is loaded.
    examples, held_out = prepared_examples(run.dataset, run.data, run.model, run.whitening)
    if run.validation:
        examples, held_out = validation_split(examples)
    learner: ConvNetLearner | LinearLearner
    if run.model == "convnet":
        learner = ConvNetLearner(examples, run.seed)
    else:
        learner = LinearLearner(examples)

    dimension = len(learner.weights)
    devices = len(examples.labels)
    batches = checks.integer("batches", run.batches, 1, devices)
    one_pass = [np.arange(batch, devices, batches) for batch in range(batches)]
    merged_passes = run.passes if run.condensed else 1
    rounds = one_pass * (run.passes // merged_passes)
    variance = mechanism.expected_error(dimension=dimension) / dimension / merged_passes
    rng = np.random.default_rng(run.seed)
    step_size = run.step_size or recipes.device_step_size(
        run.dataset, run.model, mechanism, dimension, run.passes
    )

    velocity = np.zeros_like(learner.weights)
    for rows in track(rounds, "Training") if progress else rounds:
        if run.simulated:
            noise = math.sqrt(variance * len(rows)) * rng.standard_normal(dimension, np.float32)
            mean = (learner.clipped_sum(rows, run.clip_norm) + noise) / len(rows)
        else:
            mean = private_mean(mechanism, learner.gradients(rows), dimension)
        velocity[:] = MOMENTUM * velocity + mean
        learner.weights -= step_size * merged_passes * velocity

    epsilon = mechanism.epsilon(run.delta, run.passes, dimension=dimension)
    pure_epsilon = mechanism.epsilon(0, run.passes, dimension=dimension)
    figures = {
        "accuracy": learner.accuracy(held_out),
        "epsilon": epsilon,
        "delta": 0 if epsilon == pure_epsilon else run.delta,
        "unit": "client",
        "adjacency": mechanism.adjacency,
        "accountant": mechanism.accountant,
        "bytes_per_report": mechanism.payload_bytes(dimension=dimension),
    }
    return figures, learner.weights


def private_mean(
    mechanism: Mechanism, gradients: Iterable[np.ndarray], dimension: int
) -> np.ndarray:
    """Return the gradients' mean from real payloads. Like the mod, it encodes their negatives."""
    public_seed = secrets.randbits(63)
    payloads = (mechanism.encode(-gradient, public_seed) for gradient in gradients)
    return -mechanism.mean(payloads, dimension=dimension)
