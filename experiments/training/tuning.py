"""Which runs are tried on the validation split, and which of them go on to the test set."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from experiments.training.sgd import DeviceRun, build_mechanism
from flwr_mvu import Budget, GaussianMechanism
from flwr_mvu.vision import strokes

_STEP_FACTORS = {"scatter": (0.35, 0.5, 0.7, 1, 1.4, 2), "convnet": (0.5, 1, 2)}
_QUICK_STEP_FACTORS = (0.7, 1)
_STEP_TIMES_SIGMA = {("mnist", "scatter"): 0.064, ("cifar10", "scatter"): 0.025}
_CONVNET_STEP_TIMES_SIGMA = 0.13
_WHITENINGS = (0.0, strokes.WHITENING, 0.25)
_DIMENSION = 2**16
_SIGMA_PER_REPORT = 1.7
_MAX_PASSES = 16

_PAPER_ITERATIONS = {
    "mnist": (1000, 2000, 3000, 5000, 500),
    "cifar10": (1000, 2000, 3000, 5000, 10_000, 15_000),
}
_PAPER_TABLE_EPSILONS = (0.25, 0.5, 0.75, 1, 2, 3, 5)
_PAPER_NOISE_MULTIPLIERS = (0.5, 1, 2, 3, 5)
_PAPER_STEP_SIZES = (0.01, 0.03, 0.1)
_PAPER_CLIP_NORMS = (0.25, 0.5, 1, 2, 4, 8)


def paper_passes(run: DeviceRun) -> int:
    """Return enough passes for the paper's table, whose noise cannot go below the clip norm."""
    return min(_MAX_PASSES, math.ceil((_SIGMA_PER_REPORT / _sigma(run)) ** 2))


def default_step(run: DeviceRun) -> float:
    """Return the middle of the step sizes that are tried. Less noise allows longer steps."""
    scale = _STEP_TIMES_SIGMA.get((run.dataset, str(run.model)), _CONVNET_STEP_TIMES_SIGMA)
    return _to_three_digits(scale / _sigma(run) / run.passes)


def candidates(run: DeviceRun, *, quick: bool) -> list[DeviceRun]:
    """Return the same grid around `default_step` for every mechanism.

    A whitening of 0 is tuned too.
    """
    factors = _QUICK_STEP_FACTORS if quick else _STEP_FACTORS[str(run.model)]
    step_sizes = [_to_three_digits(factor * default_step(run)) for factor in factors]
    whitenings = _WHITENINGS if run.whitening == 0 else (run.whitening,)
    return [
        replace(run, step_size=step_size, whitening=whitening)
        for whitening, step_size in itertools.product(whitenings, step_sizes)
    ]


def paper_grid(run: DeviceRun) -> list[DeviceRun]:
    """Return the paper's whole grid for one data set, model and mechanism."""
    noises = _PAPER_TABLE_EPSILONS if run.mechanism == "mvu" else _PAPER_NOISE_MULTIPLIERS
    grid = itertools.product(
        _PAPER_ITERATIONS[run.dataset], noises, _PAPER_STEP_SIZES, _PAPER_CLIP_NORMS
    )
    return [
        replace(run, passes=iterations // run.batches, noise=noise, step_size=step, clip_norm=clip)
        for iterations, noise, step, clip in grid
    ]


def frontier(points: Sequence[tuple[float, float]]) -> list[int]:
    """Return the indices of the (epsilon, accuracy) points that no other point beats on both."""

    def by_epsilon_then_best_first(index: int) -> tuple[float, float]:
        epsilon, accuracy = points[index]
        return epsilon, -accuracy

    best_accuracy = -math.inf
    kept = []
    for index in sorted(range(len(points)), key=by_epsilon_then_best_first):
        _, accuracy = points[index]
        if accuracy > best_accuracy:
            best_accuracy = accuracy
            kept.append(index)
    return kept


def _sigma(run: DeviceRun) -> float:
    """Return the noise of a whole run on a coordinate. Most mechanisms have about a Gaussian's."""
    if run.mechanism in ("index", "auto") or run.noise:
        variance = build_mechanism(run).expected_error(dimension=_DIMENSION) / _DIMENSION
        return math.sqrt(variance / run.passes) / run.clip_norm
    budget = Budget(run.epsilon, run.delta)
    return GaussianMechanism.for_budget(budget, adjacency=run.adjacency).noise_multiplier


def _to_three_digits(value: float) -> float:
    return float(f"{value:.3g}")
