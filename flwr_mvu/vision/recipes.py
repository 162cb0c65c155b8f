"""The cross-silo app's defaults, which the experiments share. They come from a validation split."""

import math

from flwr_mvu.mechanisms.base import Mechanism

WEIGHT_NOISE = 0.042
"""The standard deviation that noise may add to a weight over a whole run."""
_LONGEST_STEP = 10.0
"""With momentum counted in. Beyond it, training oscillates however little noise there is."""
_ADAM_STEP = 0.035


def step_size(
    optimiser: str, mechanism: Mechanism, dimension: int, nodes: int, rounds: int, momentum: float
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
    step = WEIGHT_NOISE * mechanism.divisor / math.sqrt(variance_of_run)
    return min(step, _LONGEST_STEP / mechanism.clip_norm) * (1 - momentum)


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
