"""What some rounds of a regression say together: the next step, or the fit and its covariance."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.tails import Tail
from flwr_mvu.study.queries.regression import LENGTH_EDGES, Scores, Sums, unpacked

_COLLAPSED = 0.35
"""Whitened information that is under this has fallen faster than the basis may follow."""


class Fit(NamedTuple):
    coefficients: np.ndarray
    sampling: np.ndarray
    """A covariance, as is `privacy`, which is for the noise and for what the bounds cut off."""
    privacy: np.ndarray
    is_weak: np.ndarray
    """For each coefficient: the data's information on it is lost in the noise."""
    is_unsettled: np.ndarray
    sites_differ: bool
    room: float
    """The bound on a score, in usual lengths of one."""
    has_extremes: bool
    """What the bounds cut off may matter more than sampling and noise."""


class Round(NamedTuple):
    position: np.ndarray
    query: Scores
    sums: Sums


@dataclass
class PooledRounds:
    """Rounds in one basis. Before them, the information was `expected`, give or take `doubt`."""

    persons: float
    expected: np.ndarray
    doubt: float
    is_one_event: bool
    """Whether each person has one row, with an event or none. Then a score's size is known."""
    rounds: list[Round] = field(default_factory=list)

    def mean(self, part: str) -> tuple[np.ndarray, float]:
        """Return a part of the sums, over the rounds and the persons, and its deviation."""
        sums = [getattr(each.sums, part) for each in self.rounds]
        count, noise = len(sums) * self.persons, math.hypot(*(each.deviation for each in sums))
        return np.sum([each.values for each in sums], axis=0) / count, noise / count

    @property
    def centre(self) -> np.ndarray:
        return np.mean([each.position for each in self.rounds], axis=0)

    @property
    def reach(self) -> float:
        """How far the noise can move an eigenvalue of the information."""
        return self.mean("information")[1] * math.sqrt(2 * len(self.expected))

    def _matrix(self, part: str) -> np.ndarray:
        return unpacked(self.mean(part)[0], len(self.expected))

    def information(self, least: float) -> np.ndarray:
        """Return it with no eigenvalue under `least`. What may be noise leans to the expected."""
        found, reach = self._matrix("information"), self.reach
        changes, vectors = np.linalg.eigh(found - self.expected)
        doubtful = changes.clip(-reach, reach) * reach**2 / (reach**2 + self.doubt**2)
        values, vectors = np.linalg.eigh(found - vectors * doubtful @ vectors.T)
        return vectors * values.clip(least) @ vectors.T

    def tail(self) -> Tail:
        counts, noise = self.mean("lengths")
        edges = self.rounds[0].query.scale * np.append(LENGTH_EDGES[0] / 8, LENGTH_EDGES)
        return Tail(edges, counts * self.persons, noise * self.persons)

    def squares(self, tail: Tail, bound: float, information: np.ndarray) -> float:
        """Return the mean squared length of a score. The model may know it better."""
        found, by_model = tail.squares(bound) / self.persons, float(np.trace(information))
        if not self.is_one_event:
            return found
        error = 1.5 * self.mean("lengths")[1] * bound**2 / by_model
        return by_model + (found - by_model) / (1 + (error / 0.2) ** 2)

    def fit(self, anchor: np.ndarray, basis: np.ndarray, alignment: float) -> Fit:
        """Take a last step from the rounds' centre, and return the sandwich with the noise."""
        least, size = max(0.8 * self.reach, 1e-3), len(anchor)
        information, (score, noise), tail = self.information(least), self.mean("score"), self.tail()
        inverse, step = basis.T @ np.linalg.inv(information), np.linalg.solve(information, score)
        bounds = [each.query.bounds[0] for each in self.rounds]
        squares = self.squares(tail, float(np.mean(bounds)), information)
        sampling = inverse @ self._products(information, squares) @ inverse.T / self.persons
        bias = alignment * np.mean([*map(tail.most_excess, bounds)]) / self.persons
        # The last step is as wrong as the information that it was taken with.
        slip = np.linalg.norm(step) * math.hypot(self.mean("information")[1], 0.1 / size**0.5)
        privacy = (unit := inverse @ inverse.T) * (noise**2 + bias**2 + slip**2)

        values, vectors = np.linalg.eigh(self._matrix("information"))
        parts = np.square(basis.T @ vectors / values.clip(least))
        faint = max(least, min(5 * self.mean("information")[1], _COLLAPSED))
        is_weak = parts[:, values < faint].sum(axis=1) > 0.5 * parts.sum(axis=1)
        by_chance = 8 * noise * np.sqrt(len(self.rounds) * np.diag(unit))
        is_unsettled = np.abs(basis.T @ step) > by_chance + 0.5 * np.sqrt(np.diag(sampling))
        found = anchor + basis.T @ (self.centre + step)
        room = float(np.mean(bounds)) / math.sqrt(squares)
        has_extremes = bool(bias**2 > 2 * (squares / size / self.persons + noise**2))
        return Fit(
            found,
            sampling,
            privacy,
            is_weak,
            is_unsettled,
            self._sites_differ(),
            room,
            has_extremes,
        )

    def _products(self, information: np.ndarray, squares: float) -> np.ndarray:
        """Return the scores' covariance. Its size is the histogram's, and its shape is measured."""
        found, by_model = self._matrix("products"), information * squares / np.trace(information)
        lost = max(squares / max(np.trace(found), squares / 3), 1)
        error, usual = self.mean("products")[1] * lost, 0.35 * squares / len(found)
        found = by_model + (found * lost - by_model) * usual**2 / (usual**2 + error**2)
        ratios, vectors = eigh(found, by_model)
        back = by_model @ vectors
        return back * ratios.clip(min(0.5, 3 * error / usual + 1e-3)) @ back.T

    def _sites_differ(self) -> bool:
        """Tell whether a site's residuals add up to more than chance gives in about 1 of 1,000."""
        sums, noise = self.mean("by_site")
        sampling = self.rounds[0].query.bounds[3] / 4 / math.sqrt(self.persons)
        return bool(np.abs(sums).max() > math.hypot(4.4 * noise, 3.5 * sampling))
