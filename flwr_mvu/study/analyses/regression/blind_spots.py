"""Finding a combination of coefficients on which the rows hold no information.

If they never held any, the terms repeat each other. If the first step had some and the later ones
have none, the terms separate the outcomes. Only the information is looked at, and no estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.regression.averaging import NewtonStep
from flwr_mvu.study.queries.regression import unpacked

_SIGNIFICANT = 4.0
_FAINT = 0.1
_VANISHED = 0.005
_PRESENT = 0.5
"""These three are shares of the information that unrelated terms without an effect would have."""
_INVOLVED = 0.3
"""A coefficient is named if it has this much of the largest part in a direction."""


class WeakestDirection(NamedTuple):
    """The change of the coefficients on which the rows say least.

    Attributes
    ----------
    change
        In the columns' own units.
    involved
        The indices of the coefficients that have a part in it, without the intercept.
    information, noise
        What the latest steps have measured along it, where unrelated terms would have 1.
    at_first
        What the first step has measured, before any coefficient had moved.
    """

    change: np.ndarray
    involved: list[int]
    information: float
    noise: float
    at_first: float

    @property
    def separates(self) -> bool:
        """Whether there was information to lose."""
        return self.at_first > _PRESENT

    def is_blind(self, *, surely: bool) -> bool:
        """Return whether the information is gone. Without `surely`, some may hide in the noise."""
        most = self.information + 2 * self.noise
        is_lost_in_the_noise = self.information < min(_SIGNIFICANT * self.noise, _FAINT)
        if is_lost_in_the_noise and most < (_FAINT if surely else 3 * _FAINT):
            return True
        return self.separates and most < _VANISHED


def weakest_direction(
    information: np.ndarray,
    basis: np.ndarray,
    unrelated: np.ndarray,
    steps: Sequence[NewtonStep],
    persons: float,
) -> WeakestDirection:
    """Return the direction that has the least of the information that it might have.

    Parameters
    ----------
    information, basis
        A person's information as it is thought to be now, and the basis in which that is.
    unrelated
        A design matrix of unrelated terms, scaled so that its product with itself is a person's
        information under the null model.
    steps
        The first step, and then those that tell of the information now.
    persons
        The number of those who are included.
    """
    whitened = basis @ unrelated
    ratios, directions = eigh(whitened @ whitened.T, information)
    change = basis.T @ directions[:, -1] / np.sqrt(ratios[-1])
    parts = np.abs(change) * unrelated.std(axis=1)
    involved = np.flatnonzero(parts[1:] > _INVOLVED * parts[1:].max(initial=0)) + 1

    values, noises = np.transpose([_information_along(change, step) for step in steps]) / persons
    weights = np.square(noises[1:].min() / noises[1:])
    latest = float(weights @ values[1:] / weights.sum())
    noise = float(noises[1:].min() / np.sqrt(weights.sum()))
    return WeakestDirection(change, involved.tolist(), latest, noise, float(values[0]))


def _information_along(change: np.ndarray, step: NewtonStep) -> tuple[float, float]:
    """Return the information of all persons on a change, by one step, and the noise in that."""
    basis = np.array(step.query.basis)
    is_fitted = basis.any(axis=0)
    size = is_fitted.sum()
    whitened = np.linalg.solve(basis[:size, is_fitted].T, change[is_fitted])
    noisy = step.sums.information
    information = unpacked(noisy.values, len(basis))[:size, :size]
    return whitened @ information @ whitened, noisy.deviation * (whitened @ whitened)
