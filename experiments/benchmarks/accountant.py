"""Our accountants beside the analytic Gaussian, the exact epsilon and Opacus's."""

import itertools
import math
from typing import Any

import numpy as np
from opacus.accountants.utils import get_noise_multiplier
from scipy.optimize import brentq
from scipy.stats import binom

from experiments.benchmarks.error import SMALL
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import Budget, GaussianMechanism, MVUMechanism
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE, ZERO_OUT
from flwr_mvu.accounting.budget import ACCOUNTANTS, DEFAULT_DELTA, TIGHT
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.steps.channels import LogisticChannel
from flwr_mvu.mechanisms.steps.payload import Header

_EPSILONS = (1, 2, 4, 8)


def dense_pair_epsilon(mechanism: MVUMechanism, dimension: int, reports: int) -> float:
    """Return the exact epsilon of the pair whose rotated coordinates are all equal in size."""
    channel = mechanism.pipeline(dimension).channel
    bits = dimension * reports
    shift = channel.variance**-0.5 / math.sqrt(dimension) / 2
    # The chance of a one, under each of the two inputs.
    high = 0.5 + shift
    low = 0.5 - shift if mechanism.adjacency == REPLACE else 0.5

    def epsilon(p: float, q: float) -> float:
        def excess_delta(value: float) -> float:
            loss_of_zero = math.log((1 - p) / (1 - q))
            loss_of_one = math.log(p / q)
            most_ones = math.floor((value - bits * loss_of_zero) / (loss_of_one - loss_of_zero))
            p_tail, q_tail = binom.sf(most_ones, bits, [p, q])
            return float(p_tail - math.exp(value) * q_tail - DEFAULT_DELTA)

        return float(brentq(excess_delta, 0, 50))

    return max(epsilon(high, low), epsilon(1 - low, 1 - high))


def length_kept(mechanism: MVUMechanism, dimension: int) -> float:
    """Return the share that the channel keeps of a dense sum of the length that it expects."""
    pipeline = mechanism.pipeline(dimension)
    vector = np.random.default_rng(0).standard_normal(dimension)
    vector *= 2 * math.sqrt(mechanism.batch_size) / np.linalg.norm(vector)
    header = Header(b"", dimension, public_seed=0, sample_seed=0)
    [(values, _)] = pipeline.map_channel_inputs(lambda *pair: pair, vector, 1.0, header)
    channel = pipeline.channel
    means = values
    if isinstance(channel, LogisticChannel):
        amplitude = channel.variance**0.5
        means = amplitude * np.tanh(values / amplitude)
    means = means.clip(-channel.reach, channel.reach)
    return float(means @ values / (values @ values))


def measure(adjacency: str, examples: int | None, epsilon: float, reports: int) -> Row:
    """Return each accountant's variance over the analytic Gaussian's, and what else it loses.

    For a client that is the slack of the stated epsilon. For a silo it is the length of its sum.
    """
    options: dict[str, Any] = {"reports": reports, "adjacency": adjacency, "batch_size": examples}
    gaussian = GaussianMechanism.for_budget(Budget(epsilon, accountant=TIGHT), **options)
    gaussian_error = gaussian.expected_error(dimension=SMALL)
    row: Row = {
        "adjacency": adjacency,
        "examples": examples or "",
        "epsilon": epsilon,
        "reports": reports,
    }
    for accountant in ACCOUNTANTS:
        mechanism = MVUMechanism.for_budget(Budget(epsilon, accountant=accountant), **options)
        error = mechanism.expected_error(dimension=SMALL)
        figures: Row = {
            "variance": round(error / gaussian_error, 4),
            "stated_over_exact": "",
            "length_kept": "",
        }
        if examples:
            figures["length_kept"] = round(length_kept(mechanism, SMALL), 4)
        else:
            stated = mechanism.epsilon(reports=reports, dimension=SMALL)
            exact = dense_pair_epsilon(mechanism, SMALL, reports)
            figures["stated_over_exact"] = round(stated / exact, 4)
        row |= {f"{name}_{accountant}": value for name, value in figures.items()}
    return row


def compare() -> None:
    """Write accountant.csv."""
    cases = [
        *itertools.product((REPLACE, ZERO_OUT), [None], _EPSILONS, (1, 2, 5, 10, 20, 50)),
        *itertools.product([ADD_REMOVE], (100, 600, 6000), _EPSILONS, (30, 60, 120)),
    ]
    save_rows(RESULTS / "accountant.csv", [measure(*case) for case in cases], show=True)


def _sampled(name: str, epsilon: float, rate: float, rounds: int) -> Row:
    config: dict[str, Any] = {
        "mvu-mechanism": name,
        "mvu-epsilon": epsilon,
        "mvu-examples": 6000,
        "mvu-sample-rate": rate,
        "mvu-rounds": rounds,
    }
    mechanism = terms_from(run_settings(config)).for_model(SMALL).mechanism
    sigma = get_noise_multiplier(
        target_epsilon=epsilon,
        target_delta=DEFAULT_DELTA,
        sample_rate=rate,
        steps=rounds,
        epsilon_tolerance=1e-4,
    )
    variance = mechanism.expected_error(dimension=SMALL) / SMALL
    case = {"mechanism": name, "epsilon": epsilon, "sample_rate": rate, "rounds": rounds}
    return case | {"variance_over_opacus": round(variance / sigma**2, 4)}


def compare_sampled() -> None:
    """Write sampled_noise.csv."""
    rates_and_rounds = ((0.25, 40), (0.1, 60), (0.1, 300), (0.01, 1000))
    cases = itertools.product(("mvu", "auto"), (1, 3, 8, 16), rates_and_rounds)
    rows = [_sampled(name, epsilon, rate, rounds) for name, epsilon, (rate, rounds) in cases]
    save_rows(RESULTS / "sampled_noise.csv", rows, show=True)
