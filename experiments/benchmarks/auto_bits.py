"""The bits and the error of what "auto" and the default choose, beside plain Gaussian noise."""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import AUTO, DEFAULT, GAUSSIAN, name_of
from flwr_mvu.mechanisms.rounded import RoundedGaussianMechanism
from flwr_mvu.mechanisms.steps.dithering import relative_error
from flwr_mvu.progress import track

_ROUNDS = (1, 10, 60, 300)
_EPSILONS = (1, 3, 8, 16)
_SILOS = ((600, 1.0), (6000, 0.1), (6000, 1.0), (60_000, 0.01), (60_000, 0.25))
"""The examples of a silo, and its sample rate."""
_DIMENSIONS = (1000, 40_000, 1_000_000)
_AGREEMENTS = (0, 0.1, 0.5)
"""The length of a real sum, as a share of the most that its examples could add up to."""
_COORDINATES = 2_000_000
"""In all real payloads of one case. Its error then varies by 0.1%."""


class Case(NamedTuple):
    """A run of silos. Without examples, it protects whole clients."""

    rounds: int
    epsilon: float
    examples: int
    sample_rate: float
    dimension: int

    def mechanism(self, name: str) -> Mechanism:
        """Return what this run makes of a value of `mvu-mechanism`."""
        config: dict[str, Any] = {
            "mvu-mechanism": name,
            "mvu-rounds": self.rounds,
            "mvu-epsilon": self.epsilon,
            "mvu-examples": self.examples,
            "mvu-sample-rate": self.sample_rate,
        }
        with warnings.catch_warnings(action="ignore"):
            return terms_from(run_settings(config)).for_model(self.dimension).mechanism

    def least_error(self) -> float:
        """Return the squared error of one report with Gaussian noise."""
        return self.mechanism(GAUSSIAN).expected_error(dimension=self.dimension)

    def bits(self, payload_bytes: int) -> float:
        """Return the bits for each coordinate, with the header's."""
        return round(8 * payload_bytes / self.dimension, 3)


_REAL_CASES = (
    Case(10, 1, 6000, 1.0, 40_000),
    Case(10, 8, 6000, 1.0, 40_000),
    Case(10, 3, 6000, 1.0, 1_000_000),
    Case(60, 16, 60_000, 0.25, 40_000),
    Case(10, 8, 6000, 1.0, 1000),
)


def sweep() -> None:
    """Write auto_bits.csv from the mechanisms' variances, and auto_payloads.csv from payloads."""
    grid = itertools.product(_ROUNDS, _EPSILONS, ((0, 1.0), *_SILOS), _DIMENSIONS)
    cases = [Case(rounds, epsilon, *silo, size) for rounds, epsilon, silo, size in grid]
    save_rows(RESULTS / "auto_bits.csv", [_planned(case) for case in track(cases, "Planned")])
    real = list(itertools.product(_REAL_CASES, _AGREEMENTS))
    rows = [_measured(case, agreement) for case, agreement in track(real, "Real payloads")]
    save_rows(RESULTS / "auto_payloads.csv", rows, show=True)


def _planned(case: Case) -> Row:
    row = case._asdict()
    for label, name in {"auto": AUTO, "default": DEFAULT}.items():
        mechanism = case.mechanism(name)
        row[label] = name_of(mechanism)
        row[f"{label}_bits"] = case.bits(mechanism.payload_bytes(dimension=case.dimension))
        row[f"{label}_error_ratio"] = round(_typical_error(case, mechanism) / case.least_error(), 4)
    return row


def _typical_error(case: Case, mechanism: Mechanism) -> float:
    """Return the noise's error, and for the rounded Gaussian that of rounding a typical sum too."""
    error = mechanism.expected_error(dimension=case.dimension)
    if isinstance(mechanism, RoundedGaussianMechanism):
        error += relative_error(mechanism.bits_for(case.dimension)) * mechanism.typical_norm**2
    return error


def _measured(case: Case, agreement: float) -> Row:
    """Return the error of real payloads of a sum whose coordinates have heavy tails."""
    mechanism = case.mechanism(AUTO)
    vector = np.random.default_rng(0).standard_t(3, case.dimension)
    vector *= agreement * mechanism.divisor / np.linalg.norm(vector)
    reports = math.ceil(_COORDINATES / case.dimension)
    squared_error = 0.0
    for seed in range(reports):
        payload = mechanism.encode(vector, seed)
        estimate = mechanism.decode(payload, dimension=case.dimension)
        squared_error += float(np.square(estimate - vector).sum()) / reports
    return case._asdict() | {
        "agreement": agreement,
        "auto": name_of(mechanism),
        "bits": case.bits(len(payload)),
        "error_ratio": round(squared_error / case.least_error(), 3),
    }
