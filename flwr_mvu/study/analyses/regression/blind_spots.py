"""Finding a combination of coefficients on which the rows hold no information.

If they never held any, the terms repeat each other. If the first step had some and the later ones
have none, the terms separate the outcomes. Only the information is looked at, and no estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from flwr_mvu.study.analyses.regression.averaging import NewtonStep
from flwr_mvu.study.queries.regression import LINEAR, unpacked

_SIGNIFICANT = 4.0
_WELL_MEASURED = 8.0
"""These two are in standard deviations of the noise."""
_NONE = 1e-4
_VANISHED = 0.005
_FAINT = 0.1
_PRESENT = 0.5
"""These four are shares of the information that unrelated terms without an effect would have."""
_INVOLVED = 0.3
"""A coefficient is named if it has this much of the largest part in a direction."""


class WeakestDirection(NamedTuple):
    """The change of the coefficients on which the rows say least.

    Attributes
    ----------
    change
        In the columns' own units.
    involved
        The indices of the terms' coefficients that have a part in it.
    information, noise
        What the latest steps have measured along it, where unrelated terms would have 1.
    separates
        Whether the first step had that information, before any coefficient had moved.
    """

    change: np.ndarray
    involved: list[int]
    information: float
    noise: float
    separates: bool

    def is_blind(self, *, surely: bool) -> bool:
        """Return whether the information is gone. Without `surely`, some may hide in the noise."""
        most = max(self.information, 0) + 2 * self.noise
        if most < (_VANISHED if self.separates else _NONE):
            return True
        # While information falls, the steps lag behind, so it takes more of it to trust them.
        needed = _WELL_MEASURED if self.separates and not surely else _SIGNIFICANT
        is_lost_in_the_noise = self.information < min(needed * self.noise, _FAINT)
        return is_lost_in_the_noise and most < (_FAINT if surely else 2 * _FAINT)


def weakest_direction(
    information: np.ndarray,
    basis: np.ndarray,
    unrelated: np.ndarray,
    steps: Sequence[NewtonStep],
    persons: float,
) -> WeakestDirection | None:
    """Return the direction that has the least of the information that it might have.

    A model without terms has none.

    Parameters
    ----------
    information, basis
        A person's information as it is thought to be now, and the basis in which that is.
    unrelated
        The `SyntheticRows.unrelated_terms`.
    steps
        The first step, and then those that tell of the information now.
    persons
        The number of those who are included.
    """
    whitened = basis @ unrelated
    if not whitened.any():
        return None
    ratios, directions = eigh(whitened @ whitened.T, information)
    change = basis.T @ directions[:, -1] / np.sqrt(ratios[-1])
    parts = np.abs(change) * unrelated.std(axis=1)
    involved = np.flatnonzero(parts > _INVOLVED * parts.max())

    values, noises = np.transpose([_information_along(change, step) for step in steps]) / persons
    weights = np.square(noises[1:].min() / noises[1:])
    latest = float(weights @ values[1:] / weights.sum())
    noise = float(noises[1:].min() / np.sqrt(weights.sum()))
    # A linear model's information is the same at all coefficients.
    separates = bool(values[0] > _PRESENT) and steps[0].query.model.family != LINEAR
    return WeakestDirection(change, involved.tolist(), latest, noise, separates)


def _information_along(change: np.ndarray, step: NewtonStep) -> tuple[float, float]:
    """Return the information of all persons on a change, by one step, and the noise in that."""
    basis = np.array(step.query.basis)
    is_fitted = basis.any(axis=0)
    size = is_fitted.sum()
    whitened = np.linalg.solve(basis[:size, is_fitted].T, change[is_fitted])
    noisy = step.sums.information
    information = unpacked(noisy.values, len(basis))[:size, :size]
    return whitened @ information @ whitened, noisy.deviation * (whitened @ whitened)
