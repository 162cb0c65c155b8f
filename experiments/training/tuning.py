"""Which runs are tried on the validation split."""

import itertools
import math
from dataclasses import replace

from experiments.training.sgd import DeviceRun, build_mechanism
from flwr_mvu import Budget, GaussianMechanism
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.vision import recipes, strokes

_STEP_FACTORS = {"scatter": (0.35, 0.5, 0.7, 1, 1.4, 2), "convnet": (0.5, 1, 2)}
_WHITENINGS = (0.0, strokes.WHITENING, 0.25)
_DIMENSION = 2**16
_SIGMA_PER_REPORT = 1.7
_MAX_PASSES = 16


def paper_passes(run: DeviceRun) -> int:
    """Return enough passes for the paper's table, whose noise cannot go below the clip norm."""
    one_pass = _yardstick(replace(run, passes=1))
    variance = one_pass.expected_error(dimension=_DIMENSION) / _DIMENSION / run.clip_norm**2
    return min(_MAX_PASSES, math.ceil(_SIGMA_PER_REPORT**2 / variance))


def default_step(run: DeviceRun) -> float:
    """Return the middle of the step sizes that are tried. Less noise allows longer steps."""
    step = recipes.device_step_size(run.dataset, run.model, _yardstick(run), _DIMENSION, run.passes)
    return _to_three_digits(step)


def candidates(run: DeviceRun) -> list[DeviceRun]:
    """Return the same grid around `default_step` for every mechanism.

    A whitening of 0 is tuned too.
    """
    factors = _STEP_FACTORS[str(run.model)]
    step_sizes = [_to_three_digits(factor * default_step(run)) for factor in factors]
    whitenings = _WHITENINGS if run.whitening == 0 else (run.whitening,)
    return [
        replace(run, step_size=step_size, whitening=whitening)
        for whitening, step_size in itertools.product(whitenings, step_sizes)
    ]


def _yardstick(run: DeviceRun) -> Mechanism:
    """Return the mechanism whose noise stands for the run's. Most have about a Gaussian's."""
    if run.mechanism in ("index", "auto") or run.noise:
        return build_mechanism(run)
    budget = Budget(run.epsilon, run.delta)
    return GaussianMechanism.for_budget(budget, run.passes, run.clip_norm, adjacency=run.adjacency)


def _to_three_digits(value: float) -> float:
    return float(f"{value:.3g}")
