"""Example-level training without Flower. It takes the same steps as the cross-silo app."""

import secrets
from dataclasses import dataclass

import numpy as np

from experiments.support.results import Row
from experiments.training.learners import ConvNetLearner, prepared_examples, validation_split
from flwr_mvu import Vector, checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.cost import NOTHING
from flwr_mvu.accounting.spend import STATISTICS, passes
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.sgd import ADAM_TAU
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.per_example.batches import batch_of
from flwr_mvu.plans.plan import Plan
from flwr_mvu.progress import track
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.vision import centring, linear, recipes
from flwr_mvu.vision.extractors import Backbone
from flwr_mvu.vision.features import Examples, training_ids
from flwr_mvu.vision.splits import silo_rows


@dataclass(frozen=True)
class Federation:
    """The data, the model and the budget: all that a method and its peer have in common."""

    data: str
    dataset: str = "mnist"
    model: str | Backbone = "scatter"
    epsilon: float = 1.0
    delta: float = 1e-5
    nodes: int = 10
    split: str = "even"
    validation: bool = False
    """Hold out the last tenth of the training set and score on it, not on the test set."""

    def examples(self) -> tuple[Examples, Examples, list[np.ndarray]]:
        """Return the training examples, those to score on, and each silo's rows."""
        train, test = prepared_examples(self.dataset, self.data, self.model, None)
        train, test = validation_split(train) if self.validation else (train, test)
        ids = training_ids(self.dataset, self.data)[: len(train.labels)]
        return train, test, silo_rows(train.labels, self.nodes, self.split, ids=ids)


@dataclass(frozen=True)
class SiloRun:
    """One run. The defaults are the app's."""

    federation: Federation
    rounds: int = 60
    step_size: float = 0.0
    """0 takes it from the noise."""
    step_factor: float = 1.0
    momentum: float = 0.3
    optimiser: str = "momentum"
    centre_rounds: int = 2
    batches: int = 1
    sample_rate: float = 1.0
    clip_norm: float = 1.0
    mechanism: str = "mvu"
    accountant: str = TIGHT
    rotate: bool = True
    clamped: bool = True
    """False adds normal noise of the mechanism's variance to the whole sums, for comparison."""
    secure_sum: bool = False
    """Here its letters are stood in for by normal noise of their variance."""
    seed: int = 0
    """For the ConvNet's first weights. Real noise has no seed."""


class _CentredLearner:
    """`centring.CentredLinear` in closed form."""

    def __init__(self, train: Examples) -> None:
        self._train, self._squares = train, np.vecdot(train.inputs, train.inputs)
        self._matrix = linear.initial_weights(train.inputs.shape[1])
        self.weights = self._matrix.reshape(-1)
        self._direction = np.zeros(train.inputs.shape[1], np.float32)

    def centre(self, mechanism: Mechanism, nodes: int) -> None:
        """Find the features' mean, with the noise that this many nodes add to a statistic."""
        inputs, size = self._train.inputs, self._train.inputs.shape[1]
        question = Columns({"features": Vector(size, size**0.5)}, counts_itself=False)
        total = question.total(lambda _: inputs, np.ones(len(inputs)))
        deviation = (mechanism.expected_error(dimension=1) * nodes) ** 0.5
        found = question.estimate(
            NoisySum(np.random.default_rng().normal(total, deviation), deviation, 1)
        )
        self._direction = centring.mean_direction(found["features"].mean[None])
        self._squares = self._squares - (inputs @ self._direction) ** 2

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        weights, total = self._projected(self._matrix), np.zeros_like(self._matrix)
        for part in np.array_split(rows, len(rows) // 64 + 1):  # Each part stays in the cache.
            inputs = self._train.inputs[part]
            errors = linear.errors(
                inputs @ weights[:, :-1].T + weights[:, -1], self._train.labels[part]
            )
            norms = np.sqrt(np.vecdot(errors, errors) * (self._squares[part] + 1))
            errors *= (clip_norm / np.maximum(norms, clip_norm))[:, None]
            total[:, :-1] += errors.T @ inputs
            total[:, -1] += errors.sum(axis=0)
        return self._projected(total).ravel()

    def accuracy(self, examples: Examples) -> float:
        self._matrix[:] = self._projected(self._matrix)
        return linear.accuracy(self._matrix, examples)

    def _projected(self, matrix: np.ndarray) -> np.ndarray:
        direction = np.append(self._direction, np.float32(0))
        return matrix - np.outer(matrix @ direction, direction)


class _Optimiser:
    """Flower's FedAvgM or FedAdam, as the app sets them."""

    def __init__(self, run: SiloRun) -> None:
        self._momentum, self._is_adam = run.momentum, run.optimiser == "adam"
        self._velocity = self._squares = np.zeros(1)

    def direction(self, gradient: np.ndarray, number: int) -> np.ndarray:
        self._velocity = self._momentum * self._velocity + gradient
        if not self._is_adam:
            return self._velocity
        self._squares = 0.99 * self._squares + 0.01 * gradient**2
        correction = (1 - 0.99 ** (number + 1)) ** 0.5 / (1 - self._momentum ** (number + 1))
        scale = correction * (1 - self._momentum) / (np.sqrt(self._squares) + ADAM_TAU)
        return scale * self._velocity


def _plan(run: SiloRun, examples: int) -> Plan:
    """Return the app's plan, for this many examples in all silos together."""
    federation = run.federation
    centre_rounds = recipes.centre_rounds(federation.model, run.centre_rounds, run.rounds)
    config = {
        "mvu-mechanism": run.mechanism,
        "mvu-epsilon": federation.epsilon,
        "mvu-delta": federation.delta,
        "mvu-accountant": run.accountant,
        "mvu-rounds": run.rounds,
        "mvu-batches": run.batches,
        "mvu-sample-rate": run.sample_rate,
        "mvu-clip-norm": run.clip_norm,
        "mvu-examples": max(1, examples // federation.nodes),
        "mvu-rotate": run.rotate,
        "mvu-statistics-share": centre_rounds / run.rounds,
        "mvu-secure-sum": run.secure_sum,
    }
    return terms_from(run_settings(config))


def _for_round(plan: Plan, nodes: int, dimension: int) -> Mechanism:
    if not plan.is_secure:
        return plan.mechanism
    return plan.secure_sum.among(nodes, plan.secure_sum.bits_for(dimension, nodes, 0))


def silo_mechanism(run: SiloRun, examples: int, dimension: int) -> Mechanism:
    """Return the mechanism with which the run trains."""
    return _for_round(_plan(run, examples).for_model(dimension), run.federation.nodes, dimension)


def train_silos(run: SiloRun, progress: bool = False) -> tuple[Row, np.ndarray]:
    """Return the run's figures and its final weights."""
    federation, reports = run.federation, passes(checks.integer("rounds", run.rounds), run.batches)
    train, held_out, silos = federation.examples()
    is_linear = federation.model != "convnet"
    learner = _CentredLearner(train) if is_linear else ConvNetLearner(train, run.seed)
    plan, spent = _plan(run, len(train.labels)), NOTHING
    if isinstance(learner, _CentredLearner) and STATISTICS in plan.shares:
        for_mean = _for_round(plan.for_share(STATISTICS), federation.nodes, 1)
        learner.centre(for_mean, federation.nodes)
        spent = for_mean.cost(1)
    mechanism = silo_mechanism(run, len(train.labels), len(learner.weights))
    size, rng = mechanism.divisor, np.random.default_rng()
    dimension, optimiser = len(learner.weights), _Optimiser(run)
    step = checks.number("step_size", run.step_size, 0) or recipes.step_size(
        run.optimiser, mechanism, dimension, federation.nodes, run.rounds, run.momentum
    )
    ids = training_ids(federation.dataset, federation.data).tolist()
    turns = np.array([batch_of(each, run.batches) for each in ids])
    deviation = (mechanism.expected_error(dimension=dimension) / dimension / len(silos)) ** 0.5

    for number in track(range(run.rounds), "Training") if progress else range(run.rounds):
        is_taken = (turns == number % run.batches) & (rng.random(len(turns)) < run.sample_rate)
        sums = [learner.clipped_sum(rows[is_taken[rows]], run.clip_norm) for rows in silos]
        if run.clamped and not run.secure_sum:
            seed = secrets.randbits(63)
            mean = -mechanism.mean((mechanism.encode(-v, seed) for v in sums), dimension=dimension)
        else:
            mean = np.mean(sums, axis=0) + rng.normal(0, deviation, dimension)
        learner.weights -= run.step_factor * step * optimiser.direction(mean / size, number + 1)
    spent += mechanism.cost(dimension) * reports
    figures = {
        "accuracy": learner.accuracy(held_out),
        "epsilon": spent.epsilon(federation.delta, run.accountant),
        "delta": federation.delta,
        "unit": "example",
        "adjacency": ADD_REMOVE,
        "bytes_per_report": mechanism.payload_bytes(dimension=dimension),
        "upload": mechanism.payload_bytes(dimension=dimension) * run.rounds,
    }
    return figures, learner.weights
