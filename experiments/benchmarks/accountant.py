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
    count, shift = dimension * reports, channel.variance**-0.5 / math.sqrt(dimension) / 2
    high, low = 0.5 + shift, 0.5 - shift * (mechanism.adjacency == REPLACE)

    def epsilon(p: float, q: float) -> float:
        def excess(value: float) -> float:
            zero = math.log((1 - p) / (1 - q))
            ones = math.floor((value - count * zero) / (math.log(p / q) - zero))
            tails = binom.sf(ones, count, [p, q])
            return float(tails[0] - math.exp(value) * tails[1] - DEFAULT_DELTA)

        return float(brentq(excess, 0, 50))

    return max(epsilon(high, low), epsilon(1 - low, 1 - high))


def length_kept(mechanism: MVUMechanism, dimension: int) -> float:
    """Return the share that the channel keeps of a dense sum of the length that it expects."""
    pipeline = mechanism.pipeline(dimension)
    vector = np.random.default_rng(0).standard_normal(dimension)
    vector *= 2 * math.sqrt(mechanism.batch_size) / np.linalg.norm(vector)
    [(values, _)] = pipeline.map_channel_inputs(
        lambda *pair: pair, vector, 1.0, Header(b"", dimension, 0, 0)
    )
    amplitude, reach = pipeline.channel.variance**0.5, pipeline.channel.reach
    is_logistic = isinstance(pipeline.channel, LogisticChannel)
    means = (amplitude * np.tanh(values / amplitude) if is_logistic else values).clip(-reach, reach)
    return float(means @ values / (values @ values))


def measure(adjacency: str, examples: int | None, epsilon: float, reports: int) -> Row:
    options: dict[str, Any] = {"reports": reports, "adjacency": adjacency, "batch_size": examples}
    gaussian = GaussianMechanism.for_budget(Budget(epsilon, accountant=TIGHT), **options)
    row: Row = {"adjacency": adjacency, "examples": examples or "", "epsilon": epsilon}
    row["reports"] = reports
    for accountant in ACCOUNTANTS:
        mechanism = MVUMechanism.for_budget(Budget(epsilon, accountant=accountant), **options)
        errors = [each.expected_error(dimension=SMALL) for each in (mechanism, gaussian)]
        stated = mechanism.epsilon(reports=reports, dimension=SMALL)
        row[f"variance_{accountant}"] = round(errors[0] / errors[1], 4)
        row[f"stated_over_exact_{accountant}"] = (
            "" if examples else round(stated / dense_pair_epsilon(mechanism, SMALL, reports), 4)
        )
        row[f"length_kept_{accountant}"] = (
            round(length_kept(mechanism, SMALL), 4) if examples else ""
        )
    return row


def compare() -> None:
    """Write accountant.csv."""
    cases = [
        *itertools.product((REPLACE, ZERO_OUT), [None], _EPSILONS, (1, 2, 5, 10, 20, 50)),
        *itertools.product([ADD_REMOVE], (100, 600, 6000), _EPSILONS, (30, 60, 120)),
    ]
    save_rows(RESULTS / "accountant.csv", [measure(*case) for case in cases], show=True)


def _sampled(name: str, epsilon: float, rate: float, rounds: int) -> Row:
    config: dict[str, Any] = {"mvu-mechanism": name, "mvu-epsilon": epsilon, "mvu-examples": 6000}
    config |= {"mvu-sample-rate": rate, "mvu-rounds": rounds}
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
    schedules = ((0.25, 40), (0.1, 60), (0.1, 300), (0.01, 1000))
    cases = itertools.product(("mvu", "auto"), (1, 3, 8, 16), schedules)
    rows = [_sampled(name, epsilon, *schedule) for name, epsilon, schedule in cases]
    save_rows(RESULTS / "sampled_noise.csv", rows, show=True)
