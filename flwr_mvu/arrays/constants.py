"""Finding the arrays that gradients do not train: running statistics and masks.

A model reaches the library as named arrays alone, so these go by names, shapes and values.
"""

from collections.abc import Collection
from fnmatch import fnmatchcase
from itertools import groupby
from typing import NamedTuple

import numpy as np

from flwr_mvu.queries.update import Arrays

_MEAN_PATTERNS = ("*running_mean", "*moving_mean*")
_VARIANCE_PATTERNS = ("*running_var", "*moving_var*")
_FIRST_VALUES = 64
"""So many values of an array rule out most weights as masks, before all are looked at."""


class RunningStatistics(NamedTuple):
    """The names of BatchNorm's running means and of its running variances."""

    means: set[str]
    variances: set[str]

    @property
    def names(self) -> set[str]:
        """The names of both kinds."""
        return self.means | self.variances


def matching(names: Collection[str], patterns: Collection[str]) -> set[str]:
    """Return the names that equal one of the shell-style patterns, or match it."""
    return {
        name
        for name in names
        if any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
    }


def running_statistics(arrays: Arrays) -> RunningStatistics:
    """Return the running statistics that names show, or the order of PyTorch's buffers."""
    found = RunningStatistics(
        means=matching(arrays, _MEAN_PATTERNS), variances=matching(arrays, _VARIANCE_PATTERNS)
    )
    # A NumPyClient's arrays are only numbered. PyTorch lists mean, variance, 0-d step count.
    numbered = [name for name in arrays if name.isdigit()]
    for mean, variance, steps in zip(numbered, numbered[1:], numbered[2:], strict=False):
        is_count = arrays[steps].ndim == 0 and arrays[steps].dtype.kind == "i"
        if is_count and arrays[mean].ndim == 1 and arrays[mean].shape == arrays[variance].shape:
            found.means.add(mean)
            found.variances.add(variance)
    return found


def keras_statistics(arrays: Arrays) -> RunningStatistics:
    """Return what look like moving means and variances in the numbered arrays of `get_weights`.

    Keras lists BatchNormalization's scale, offset, mean and variance, after the last layer's bias.
    So they are the last two of several vectors of one length.
    """
    found = RunningStatistics(means=set(), variances=set())
    numbered = [name for name in arrays if name.isdigit()]
    for shape, group in groupby(numbered, key=lambda name: arrays[name].shape):
        names = list(group)
        if len(shape) == 1 and _ends_in_statistics([arrays[name] for name in names]):
            found.means.add(names[-2])
            found.variances.add(names[-1])
    return found


def _ends_in_statistics(vectors: list[np.ndarray]) -> bool:
    if len(vectors) < 3 or vectors[-1].dtype.kind != "f":
        return False
    offset, mean, variance = vectors[-3:]
    is_untrained = not mean.any() and (variance == 1).all() and np.ptp(offset) == 0
    is_trained = len(vectors) >= 4 and (variance > 0).all() and (mean != 1).any()
    return bool(is_untrained or is_trained)


def is_binary_mask(array: np.ndarray) -> bool:
    """Return whether an array holds zeros and ones, and is not how a weight might start.

    Weights may start as all zeros, all ones or an identity.
    """
    if array.ndim < 2 or not np.isin(array.flat[:_FIRST_VALUES], (0, 1)).all():
        return False
    nonzero = np.count_nonzero(array)
    ones_of_an_identity = min(array.shape[:2])
    return bool(ones_of_an_identity < nonzero < array.size and nonzero == (array == 1).sum())


def left_out(
    arrays: Arrays,
    patterns: Collection[str] = (),
    include_running_stats: bool = False,
    kept: Collection[str] = (),
) -> set[str]:
    """Return the names of the arrays that are not trained.

    Parameters
    ----------
    arrays : dict
        The model. Its arrays that hold infinity are always left out.
    patterns : names or shell-style patterns
        Arrays to leave out. One that matches nothing raises ValueError.
    include_running_stats : bool
        Whether running statistics are trained.
    kept : names or shell-style patterns
        Exceptions to `patterns`.
    """
    for pattern in patterns:
        if not matching(arrays, [pattern]):
            raise ValueError(
                f"The exclude pattern {pattern!r} matches no array. The model has names such as "
                f"{', '.join(list(arrays)[:5])}."
            )
    names = matching(arrays, patterns) - matching(arrays, kept)
    if not include_running_stats:
        names |= running_statistics(arrays).names
    # A constant such as an attention mask of -inf would make every difference NaN.
    for name, array in arrays.items():
        if array.dtype.kind == "f" and np.isinf(array).any():
            names.add(name)
    return names
