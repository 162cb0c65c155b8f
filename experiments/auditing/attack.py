"""The test that tells two inputs apart from their payloads, and the epsilon that it proves."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from experiments.auditing.faults import NO_FAULT, planted
from experiments.auditing.targets import FIRST, REFERENCE, SECOND, AuditTarget, BlackBox
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.progress import track

_TRIALS_PER_PILOT_TRIAL = 8
_USEFUL_PILOT = 1000
"""With fewer replies, a pilot often picks a poor test of a small epsilon."""
_PILOT_RISK = 0.01
_QUANTILES = np.linspace(0.3, 0.99, 70)
TestStatistic = Callable[[bytes], float]


@dataclass(frozen=True)
class AuditResult:
    """The epsilon that a mechanism claims, and the least that the attack shows it to have."""

    claim: float
    lower_bound: float
    statistic: str
    """The name of the test statistic that the pilot picked."""
    scores: np.ndarray
    """Its values, with one row for each of the two inputs."""


def audit(
    target: AuditTarget, trials: int, risk: float, fault: str = NO_FAULT, *, progress: bool = False
) -> AuditResult:
    """Bound epsilon from `trials` replies to each input. The bound is too high with chance `risk`.

    Two smaller pilots come first: one fits a direction, and one picks the statistic and its
    threshold. The bound rests on fresh replies alone.
    """
    claim = target.mechanism().epsilon(target.budget.delta, dimension=target.dimension)
    mechanism = target.mechanism(fault)
    pilot_trials = max(trials // _TRIALS_PER_PILOT_TRIAL, min(trials // 2, _USEFUL_PILOT))
    with planted(fault):
        ask = target.node(mechanism)
        fitted = _fitted_direction(target, mechanism, ask, pilot_trials)
        statistics = _statistics(target, mechanism, fitted, reference=ask(REFERENCE))
        name, threshold = _best_test(target, statistics, ask, pilot_trials)
        statistic = statistics[name]
        rounds = track(range(trials), f"{target.name}, {fault}") if progress else range(trials)
        scores = np.array([[statistic(ask(FIRST)), statistic(ask(SECOND))] for _ in rounds]).T
    strength = max(_strength(target, scores, threshold, risk), 0)
    lower_bound = _gaussian_epsilon(target, mu=strength) if target.is_gaussian else strength
    return AuditResult(claim, lower_bound, name, scores)


def _mean(mechanism: Mechanism, payloads: Iterable[bytes], dimension: int) -> np.ndarray:
    """Return the mean of payloads of any length. An attacker drops none that a fault has made."""
    average = mechanism.average(dimension, longest=math.inf)
    for payload in payloads:
        average.add([payload])
    return average.mean()


def _fitted_direction(
    target: AuditTarget, mechanism: Mechanism, ask: BlackBox, trials: int
) -> np.ndarray:
    """Return the difference between the mean replies to the two inputs."""

    def mean_reply(sign: int) -> np.ndarray:
        payloads = (ask(sign) for _ in range(trials))
        return _mean(mechanism, payloads, target.dimension)

    return mean_reply(FIRST) - mean_reply(SECOND)


def _statistics(
    target: AuditTarget, mechanism: Mechanism, fitted: np.ndarray, reference: bytes
) -> dict[str, TestStatistic]:
    """Return the tests to try. For dense inputs, the first is the log-likelihood ratio."""

    def along(direction: np.ndarray, payload: bytes) -> float:
        return float(_mean(mechanism, [payload], target.dimension) @ direction)

    def beyond_reference(payload: bytes) -> float:
        """Subtract an earlier reply's letters, which cancels the noise if it repeats."""
        header, _ = payload_format.read(
            payload,
            fingerprint=mechanism.fingerprint,
            dimension=target.dimension,
            size=len(payload),
        )
        earlier = payload_format.write(header, [reference[payload_format.HEADER_BYTES :]])
        return along(target.direction, payload) - along(target.direction, earlier)

    return {
        "along the input": lambda payload: along(target.direction, payload),
        "along a fitted direction": lambda payload: along(fitted, payload),
        "beyond an earlier reply": beyond_reference,
    }


def _best_test(
    target: AuditTarget, statistics: dict[str, TestStatistic], ask: BlackBox, trials: int
) -> tuple[str, float]:
    """Return the statistic and the threshold that tell a pilot's replies apart best."""
    replies = [[ask(sign) for _ in range(trials)] for sign in (FIRST, SECOND)]
    tests = []
    for name, statistic in statistics.items():
        scores = np.array([[statistic(payload) for payload in row] for row in replies])
        for threshold in [*np.quantile(scores, _QUANTILES), scores.mean()]:
            tests.append((_strength(target, scores, threshold, _PILOT_RISK), name, threshold))
    _, name, threshold = max(tests)
    return name, threshold


def _strength(target: AuditTarget, scores: np.ndarray, threshold: float, risk: float) -> float:
    """Return a lower bound on mu if the shape is assumed, else on epsilon, by Clopper-Pearson."""
    trials = scores.shape[1]
    hits, false_alarms = (scores > threshold).sum(axis=1)
    if hits == 0 or false_alarms == trials:
        return -np.inf
    power = betaincinv(hits, trials - hits + 1, risk / 2)
    size = 1 - betaincinv(trials - false_alarms, false_alarms + 1, risk / 2)
    if target.is_gaussian:
        # A reply whose sample lacks the canary is a hit no more often than a false alarm.
        power = np.clip(size + (power - size) / target.sample_rate, 0, 1 - 1e-9)
        return float(ndtri(power) - ndtri(size))
    return float(np.log(max(power - target.budget.delta, 1e-300) / size))


def _gaussian_epsilon(target: AuditTarget, mu: float) -> float:
    """Return the exact epsilon of two normal laws at this distance, if the canary is sampled."""
    rate = target.sample_rate
    unsampled = LetterWidths(mu**2).epsilon(target.budget.delta / rate)
    return unsampled + math.log(rate + (1 - rate) * math.exp(-unsampled))
