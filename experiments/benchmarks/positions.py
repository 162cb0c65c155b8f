"""Positions over 50 km beside Laplace noise on each axis, under the same Manhattan distance."""

import itertools
import math

import numpy as np

from experiments.support.results import RESULTS, Row, rounded, save_rows
from flwr_mvu import PositionMechanism
from flwr_mvu.mechanisms.position import Position
from flwr_mvu.progress import track

_AREA = (0, 50)
_CELLS = 50
_EPSILONS = (0.1, 0.5, 1, 1.9, 10)
_PLACES = np.linspace(*_AREA, 41)
_REPORTS = 500_000
_PEOPLE = (2000, 20_000, 200_000)
_REPEATS = 3


def compare() -> None:
    """Write positions.csv and position_maps.csv."""
    errors = [_errors(epsilon) for epsilon in track(_EPSILONS, "Positions")]
    save_rows(RESULTS / "positions.csv", errors, show=True)

    rows = []
    for crowd, people in track(list(itertools.product(("villages", "even"), _PEOPLE)), "Maps"):
        runs = [_misplaced(crowd, people, seed) for seed in range(_REPEATS)]
        means = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
        rows.append({"crowd": crowd, "people": people} | rounded(means, 1))
    save_rows(RESULTS / "position_maps.csv", rows, show=True)


def _errors(epsilon: float) -> Row:
    """Return the root mean squared errors on an axis, at places along the area's diagonal."""
    mechanism = PositionMechanism(epsilon, east=_AREA, north=_AREA)
    laplace = math.sqrt(2) / epsilon
    squared_errors = []
    biases = []
    for place in _PLACES:
        coordinates = np.full(_REPORTS, place)
        letters = mechanism.encode(east=coordinates, north=coordinates)
        errors = np.concatenate(mechanism.decode(letters)) - place
        squared_errors.append(np.mean(errors**2))
        biases.append(abs(errors.mean()))
    ratios = {
        "average_ratio": math.sqrt(np.mean(squared_errors)) / laplace,
        "worst_ratio": math.sqrt(max(squared_errors)) / laplace,
        "edge_ratio": math.sqrt(max(squared_errors[0], squared_errors[-1])) / laplace,
        "proven_ratio": max(mechanism.max_deviation) / laplace,
        "largest_bias_ratio": max(biases) / laplace,
    }
    case = {"epsilon_per_km": epsilon, "bytes": letters[0].nbytes, "laplace_km": laplace}
    return case | rounded(ratios, 3)


def _misplaced(crowd: str, people: int, seed: int) -> Row:
    """Return the percentage of people that each map has in a wrong cell, at epsilon 1."""
    random = np.random.default_rng(seed)
    if crowd == "villages":
        villages = random.uniform(*_AREA, (30, 2))
        east, north = random.normal(random.choice(villages, people)).T
    else:
        east, north = random.uniform(*_AREA, (2, people))
    mechanism = PositionMechanism(1.0, east=_AREA, north=_AREA)
    letters = mechanism.encode(east=east, north=north)
    estimate = mechanism.counts(letters, columns=_CELLS, rows=_CELLS)
    truth = _histogram(Position(east, north))
    maps = {
        "laplace_histogram": _histogram(Position(random.laplace(east), random.laplace(north))),
        "histogram": _histogram(mechanism.decode(letters)),
        "counts": estimate.counts,
    }
    row = {name: 50 * np.abs(counts - truth).sum() / people for name, counts in maps.items()}
    return row | {"excess_outside": 100 * (estimate.outside - people + truth.sum()) / people}


def _histogram(positions: Position) -> np.ndarray:
    return np.histogram2d(positions.north, positions.east, _CELLS, [_AREA, _AREA])[0]
