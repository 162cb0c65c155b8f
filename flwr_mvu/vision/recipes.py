"""The image apps' defaults, which the experiments share. They come from a validation split."""

import math

from flwr_mvu.mechanisms.base import Mechanism

WEIGHT_NOISE = 0.042
"""The standard deviation that noise may add to a weight over a whole run."""
_LONGEST_STEP = 10.0
"""With momentum counted in. Beyond it, training oscillates however little noise there is."""
_ROUNDS_TO_SETTLE = 30
"""Features that share a large mean make long steps overshoot at first. The longest needs so many
rounds to recover from that, and a shorter run takes a shorter one."""
_ADAM_STEP = 0.035
_STEP_TIMES_NOISE = {("mnist", "scatter"): 0.06, ("cifar10", "scatter"): 0.0235}
"""For devices: the step of one pass, times the deviation of a report's noise on a coordinate."""
_OTHER_STEP_TIMES_NOISE = 0.12
_LONGEST_DEVICE_STEP = 2.0
"""For a clip norm of 1. Without noise, a longer step gains almost nothing."""


def step_size(
    optimiser: str,
    mechanism: Mechanism,
    dimension: int,
    nodes: int,
    rounds: int,
    momentum: float,
    *,
    is_centred: bool = True,
) -> float:
    """Return the server's step size, at which noise moves a weight by `WEIGHT_NOISE` in a run.

    Parameters
    ----------
    optimiser : str
        "momentum", or "adam", whose step is a constant.
    mechanism : Mechanism
        What each node encodes its sum with.
    dimension : int
        The number of trained parameters.
    nodes : int
        The nodes in a round.
    rounds : int
        The rounds of the run.
    momentum : float
        The server's momentum.
    is_centred : bool
        Whether the features' mean is taken out. If not, a short run with little noise needs care.

    Examples
    --------
    More nodes mean less noise in the mean, which allows longer steps.

    >>> from flwr_mvu.flower.config import run_settings, terms_from
    >>> config = {"mvu-mechanism": "gaussian", "mvu-epsilon": 1.0, "mvu-reports": 30}
    >>> mechanism = terms_from(run_settings(config)).for_model(1000).mechanism
    >>> few, many = (step_size("momentum", mechanism, 1000, nodes, 30, 0.3) for nodes in (10, 40))
    >>> round(many / few, 3)
    2.0
    """
    if optimiser == "adam":
        return _ADAM_STEP
    variance_per_report = mechanism.expected_error(dimension=dimension) / dimension
    variance_of_run = variance_per_report * rounds / nodes
    step = _over_deviation(WEIGHT_NOISE * mechanism.divisor, variance_of_run)
    longest = _LONGEST_STEP if is_centred else _LONGEST_STEP * min(rounds / _ROUNDS_TO_SETTLE, 1)
    return min(step, longest / mechanism.clip_norm) * (1 - momentum)


def device_step_size(
    dataset: str, model: object, mechanism: Mechanism, dimension: int, passes: int
) -> float:
    """Return the server's step size where each example is a device. Less noise allows more.

    It was tuned for 100 rounds in a pass, and a momentum of 0.5.

    Parameters
    ----------
    dataset : str
        "mnist" or "cifar10".
    model : str or Backbone
        As `features.model_in` gives it.
    mechanism : Mechanism
        What each device encodes its gradient with.
    dimension : int
        The number of trained parameters.
    passes : int
        The number of reports of each device.

    Examples
    --------
    >>> from flwr_mvu import GaussianMechanism
    >>> round(device_step_size("mnist", "scatter", GaussianMechanism(0.6), 1000, passes=1), 3)
    0.1
    """
    scale = _STEP_TIMES_NOISE.get((dataset, str(model)), _OTHER_STEP_TIMES_NOISE)
    variance_per_report = mechanism.expected_error(dimension=dimension) / dimension
    step = _over_deviation(scale, variance_per_report * passes)
    return min(step, _LONGEST_DEVICE_STEP / mechanism.clip_norm)


def _over_deviation(value: float, variance: float) -> float:
    """Return `value` over the standard deviation, which is 0 in a baseline without noise."""
    return value / math.sqrt(variance) if variance else math.inf


def centre_rounds(model: object, wanted: int, rounds: int) -> int:
    """Return the number of rounds whose budget goes to the features' mean.

    Parameters
    ----------
    model : str or Backbone
        As `features.model_in` gives it. Only scattering features are centred.
    wanted : int
        The app's `centre-rounds`.
    rounds : int
        The rounds of the run, of which the mean gets at most a quarter.

    Examples
    --------
    >>> centre_rounds("scatter", wanted=2, rounds=60), centre_rounds("scatter", wanted=2, rounds=3)
    (2, 0)
    """
    if model != "scatter":
        return 0
    return min(wanted, rounds // 4)
