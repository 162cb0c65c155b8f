"""The test that tells two inputs apart from their payloads, and the epsilon that it proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from experiments.auditing.targets import NO_FAULT, Target, planted
from flwr_mvu.accounting.bounds.gaussian_dp import Letters
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.progress import track

_PILOT_SHARE = 8
_USEFUL_PILOT = 1000
"""With fewer replies, a pilot often picks a poor test of a small epsilon."""
_QUANTILES = np.linspace(0.3, 0.99, 70)


@dataclass(frozen=True)
class Finding:
    claim: float
    lower_bound: float
    statistic: str
    scores: np.ndarray
    """One row for each of the two inputs."""


def audit(
    target: Target, trials: int, risk: float, fault: str = NO_FAULT, progress: bool = False
) -> Finding:
    """Bound epsilon from `trials` replies to each input. The bound is too high with chance `risk`.

    Two smaller pilots come first: one fits a direction, and one picks the statistic and its
    threshold. The bound rests on fresh replies alone.
    """
    mechanism = target.mechanism(fault)
    pilot = max(trials // _PILOT_SHARE, min(trials // 2, _USEFUL_PILOT))
    claim = target.mechanism().epsilon(target.budget.delta, dimension=target.dimension)
    with planted(fault):
        ask = target.node(mechanism)
        first, second = (
            mechanism.mean((ask(sign) for _ in range(pilot)), dimension=target.dimension)
            for sign in (1, -1)
        )
        statistics = _statistics(target, mechanism, first - second, reference=ask(0))
        replies = [[ask(sign) for _ in range(pilot)] for sign in (1, -1)]
        options = []
        for name, statistic in statistics.items():
            scores = np.array([list(map(statistic, row)) for row in replies])
            thresholds = [*np.quantile(scores, _QUANTILES), scores.mean()]
            options += [(_strength(target, scores, t, 0.01), name, t) for t in thresholds]
        _, name, threshold = max(options)
        rounds = track(range(trials), f"{target.name}, {fault}") if progress else range(trials)
        scores = np.array([[statistics[name](ask(sign)) for sign in (1, -1)] for _ in rounds]).T
    strength = max(_strength(target, scores, threshold, risk), 0)
    bound = _epsilon_of(target, strength) if target.is_gaussian else strength
    return Finding(claim, bound, name, scores)


def _epsilon_of(target: Target, mu: float) -> float:
    """Return the exact epsilon of two normal laws at this distance, if the canary is sampled."""
    rate = target.sample_rate
    unsampled = Letters(mu**2).epsilon(target.budget.delta / rate)
    return unsampled + math.log(rate + (1 - rate) * math.exp(-unsampled))


def _statistics(
    target: Target, mechanism: Mechanism, fitted: np.ndarray, reference: bytes
) -> dict[str, Callable[[bytes], float]]:
    """Return the tests to try. For dense inputs, the first is the log-likelihood ratio."""

    def along(direction: np.ndarray, payload: bytes) -> float:
        return float(mechanism.decode(payload, dimension=target.dimension) @ direction)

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


def _strength(target: Target, scores: np.ndarray, threshold: float, risk: float) -> float:
    """Return a lower bound on mu if the shape is assumed, else on epsilon, by Clopper-Pearson."""
    trials, (hits, alarms) = scores.shape[1], (scores > threshold).sum(axis=1)
    if not hits or alarms == trials:
        return -np.inf
    power = betaincinv(hits, trials - hits + 1, risk / 2)
    size = 1 - betaincinv(trials - alarms, alarms + 1, risk / 2)
    if target.is_gaussian:
        # A reply whose sample lacks the canary is a hit no more often than a false alarm.
        power = np.clip(size + (power - size) / target.sample_rate, 0, 1 - 1e-9)
        return float(ndtri(power) - ndtri(size))
    return float(np.log(max(power - target.budget.delta, 1e-300) / size))
