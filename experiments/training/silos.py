"""Example-level training without Flower. It takes the same steps as the cross-silo app."""

from dataclasses import dataclass

import numpy as np

from experiments.support.results import Row
from experiments.training.learners import (
    ConvNetLearner,
    clip_factors,
    prepared_examples,
    validation_split,
)
from experiments.training.sgd import private_mean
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

_ROWS_PER_CHUNK = 64
"""So few rows stay in the processor's cache."""
_ADAM_BETA_2 = 0.99


@dataclass(frozen=True)
class SiloSetup:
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
        train, test = prepared_examples(self.dataset, self.data, self.model, whitening=None)
        if self.validation:
            train, test = validation_split(train)
        ids = training_ids(self.dataset, self.data)[: len(train.labels)]
        return train, test, silo_rows(train.labels, self.nodes, self.split, ids=ids)


@dataclass(frozen=True)
class SiloRun:
    """One run. The defaults are the app's."""

    setup: SiloSetup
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
        features = train.inputs.shape[1]
        self._train = train
        self._squared_norms = np.vecdot(train.inputs, train.inputs)
        self._direction = np.zeros(features, np.float32)
        self._matrix = linear.initial_weights(features)
        self.weights = self._matrix.reshape(-1)  # A view, so a step changes the matrix.

    def centre(self, mechanism: Mechanism, nodes: int) -> None:
        """Find the features' mean, with the noise that this many nodes add to a statistic."""
        inputs = self._train.inputs
        features = inputs.shape[1]
        query = Columns({"features": Vector(features, features**0.5)}, counts_itself=False)
        total = query.total(lambda _: inputs, np.ones(len(inputs)))
        deviation = (mechanism.expected_error(dimension=1) * nodes) ** 0.5
        noisy_total = np.random.default_rng().normal(total, deviation)
        mean = query.estimate(NoisySum(noisy_total, deviation, 1))["features"].mean
        self._direction = centring.mean_direction(mean[None])
        self._squared_norms = self._squared_norms - (inputs @ self._direction) ** 2

    def clipped_sum(self, rows: np.ndarray, clip_norm: float) -> np.ndarray:
        """Return the sum of the rows' clipped gradients."""
        weights = self._projected(self._matrix)
        total = np.zeros_like(self._matrix)
        for chunk in np.array_split(rows, len(rows) // _ROWS_PER_CHUNK + 1):
            inputs = self._train.inputs[chunk]
            logits = inputs @ weights[:, :-1].T + weights[:, -1]
            errors = linear.errors(logits, self._train.labels[chunk])
            squared_norms_with_bias = self._squared_norms[chunk] + 1
            norms = np.sqrt(np.vecdot(errors, errors) * squared_norms_with_bias)
            errors *= clip_factors(norms, clip_norm)[:, None]
            total[:, :-1] += errors.T @ inputs
            total[:, -1] += errors.sum(axis=0)
        return self._projected(total).ravel()

    def accuracy(self, examples: Examples) -> float:
        """Fold the direction into the weights, and return the fraction that they get right."""
        self._matrix[:] = self._projected(self._matrix)
        return linear.accuracy(self._matrix, examples)

    def _projected(self, matrix: np.ndarray) -> np.ndarray:
        direction = np.append(self._direction, np.float32(0))  # The bias is not centred.
        return matrix - np.outer(matrix @ direction, direction)


class _Optimiser:
    """Flower's FedAvgM or FedAdam, as the app sets them."""

    def __init__(self, run: SiloRun) -> None:
        self._momentum = run.momentum
        self._is_adam = run.optimiser == "adam"
        self._velocity = np.zeros(1)
        self._second_moment = np.zeros(1)

    def direction(self, gradient: np.ndarray, server_round: int) -> np.ndarray:
        """Take in a round's gradient, and return what the step size multiplies."""
        self._velocity = self._momentum * self._velocity + gradient
        if not self._is_adam:
            return self._velocity
        self._second_moment = _ADAM_BETA_2 * self._second_moment + (1 - _ADAM_BETA_2) * gradient**2
        power = server_round + 1  # As in Flower's correction of the bias.
        correction = (1 - _ADAM_BETA_2**power) ** 0.5 / (1 - self._momentum**power)
        scale = correction * (1 - self._momentum) / (np.sqrt(self._second_moment) + ADAM_TAU)
        return scale * self._velocity


def _plan(run: SiloRun, examples: int) -> Plan:
    """Return the app's plan, for this many examples in all silos together."""
    setup = run.setup
    centre_rounds = recipes.centre_rounds(setup.model, run.centre_rounds, run.rounds)
    config = {
        "mvu-mechanism": run.mechanism,
        "mvu-epsilon": setup.epsilon,
        "mvu-delta": setup.delta,
        "mvu-accountant": run.accountant,
        "mvu-rounds": run.rounds,
        "mvu-batches": run.batches,
        "mvu-sample-rate": run.sample_rate,
        "mvu-clip-norm": run.clip_norm,
        "mvu-examples": max(1, examples // setup.nodes),
        "mvu-rotate": run.rotate,
        "mvu-statistics-share": centre_rounds / run.rounds,
        "mvu-secure-sum": run.secure_sum,
    }
    return terms_from(run_settings(config))


def _round_mechanism(plan: Plan, nodes: int, dimension: int) -> Mechanism:
    if not plan.is_secure:
        return plan.mechanism
    word_bits = plan.secure_sum.bits_for(dimension, nodes, 0)
    return plan.secure_sum.among(nodes, word_bits)


def silo_mechanism(run: SiloRun, examples: int, dimension: int) -> Mechanism:
    """Return the mechanism with which the run trains."""
    plan = _plan(run, examples).for_model(dimension)
    return _round_mechanism(plan, run.setup.nodes, dimension)


def train_silos(run: SiloRun, *, progress: bool = False) -> tuple[Row, np.ndarray]:
    """Return the run's figures and its final weights."""
    setup = run.setup
    reports = passes(checks.integer("rounds", run.rounds), run.batches)
    train, held_out, silos = setup.examples()
    learner: ConvNetLearner | _CentredLearner
    learner = (
        ConvNetLearner(train, run.seed) if setup.model == "convnet" else _CentredLearner(train)
    )

    spent = NOTHING
    plan = _plan(run, len(train.labels))
    if isinstance(learner, _CentredLearner) and STATISTICS in plan.shares:
        for_mean = _round_mechanism(plan.for_share(STATISTICS), setup.nodes, dimension=1)
        learner.centre(for_mean, setup.nodes)
        spent = for_mean.cost(1)

    dimension = len(learner.weights)
    mechanism = silo_mechanism(run, len(train.labels), dimension)
    _descend(run, learner, mechanism, silos, progress=progress)
    spent += mechanism.cost(dimension) * reports

    payload_bytes = mechanism.payload_bytes(dimension=dimension)
    figures = {
        "accuracy": learner.accuracy(held_out),
        "epsilon": spent.epsilon(setup.delta, run.accountant),
        "delta": setup.delta,
        "unit": "example",
        "adjacency": ADD_REMOVE,
        "accountant": run.accountant,
        "bytes_per_report": payload_bytes,
        "upload": payload_bytes * run.rounds,
    }
    return figures, learner.weights


def _descend(
    run: SiloRun,
    learner: ConvNetLearner | _CentredLearner,
    mechanism: Mechanism,
    silos: list[np.ndarray],
    *,
    progress: bool,
) -> None:
    """Take a step of the learner's weights for each round."""
    dimension = len(learner.weights)
    is_centred = recipes.centre_rounds(run.setup.model, run.centre_rounds, run.rounds) > 0
    step_size = checks.number("step_size", run.step_size, 0) or recipes.step_size(
        run.optimiser,
        mechanism,
        dimension,
        run.setup.nodes,
        run.rounds,
        run.momentum,
        is_centred=is_centred,
    )
    ids = training_ids(run.setup.dataset, run.setup.data).tolist()
    batch_of_row = np.array([batch_of(each, run.batches) for each in ids])
    deviation = (mechanism.expected_error(dimension=dimension) / dimension / len(silos)) ** 0.5
    optimiser = _Optimiser(run)
    rng = np.random.default_rng()

    rounds = range(run.rounds)
    for index in track(rounds, "Training") if progress else rounds:
        is_in_batch = batch_of_row == index % run.batches
        is_taken = is_in_batch & (rng.random(len(ids)) < run.sample_rate)
        sums = [learner.clipped_sum(rows[is_taken[rows]], run.clip_norm) for rows in silos]
        if run.clamped and not run.secure_sum:
            mean = private_mean(mechanism, sums, dimension)
        else:
            mean = np.mean(sums, axis=0) + rng.normal(0, deviation, dimension)
        direction = optimiser.direction(mean / mechanism.divisor, server_round=index + 1)
        learner.weights -= run.step_factor * step_size * direction
