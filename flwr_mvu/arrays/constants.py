"""Finding the arrays that cannot be trained: running statistics and masks."""

from collections.abc import Collection
from fnmatch import fnmatchcase
from itertools import groupby

import numpy as np

from flwr_mvu.queries.update import Arrays

_MEANS = ("*running_mean", "*moving_mean*")
_VARIANCES = ("*running_var", "*moving_var*")


def matching(names: Collection[str], patterns: Collection[str]) -> set[str]:
    return {n for n in names if any(n == p or fnmatchcase(n, p) for p in patterns)}


def running_statistics(arrays: Arrays) -> tuple[set[str], set[str]]:
    """Return the names of BatchNorm's running means and of its running variances."""
    means, variances = matching(arrays, _MEANS), matching(arrays, _VARIANCES)
    # A NumPyClient's arrays are only numbered. PyTorch lists mean, variance, 0-d step count.
    numbered = [name for name in arrays if name.isdigit()]
    for mean, variance, steps in zip(numbered, numbered[1:], numbered[2:], strict=False):
        is_count = arrays[steps].ndim == 0 and arrays[steps].dtype.kind == "i"
        if is_count and arrays[mean].ndim == 1 and arrays[mean].shape == arrays[variance].shape:
            means.add(mean)
            variances.add(variance)
    return means, variances


def keras_statistics(arrays: Arrays) -> tuple[set[str], set[str]]:
    """Return what look like moving means and variances in the numbered arrays of `get_weights`.

    Keras lists BatchNormalization's scale, offset, mean and variance, after the last layer's bias.
    """
    means, variances = set(), set()
    numbered = [name for name in arrays if name.isdigit()]
    for shape, group in groupby(numbered, lambda name: arrays[name].shape):
        run = list(group)
        if len(shape) == 1 and len(run) >= 3 and arrays[run[-1]].dtype.kind == "f":
            mean, variance = (arrays[name] for name in run[-2:])
            is_new = not mean.any() and (variance == 1).all() and np.ptp(arrays[run[-3]]) == 0
            if is_new or (len(run) >= 4 and (variance > 0).all() and (mean != 1).any()):
                means.add(run[-2])
                variances.add(run[-1])
    return means, variances


def left_out(
    arrays: Arrays,
    patterns: Collection[str] = (),
    include_running_stats: bool = False,
    kept: Collection[str] = (),
) -> set[str]:
    """Return the names that match `patterns` and not `kept`, and others that cannot train.

    Those hold infinity or, by default, running statistics.
    """
    for pattern in patterns:
        if not matching(arrays, [pattern]):
            raise ValueError(
                f"The exclude pattern {pattern!r} matches no array. The model has names such as "
                f"{', '.join(list(arrays)[:5])}."
            )
    statistics = set() if include_running_stats else set().union(*running_statistics(arrays))
    # A constant such as an attention mask of -inf would make every difference NaN.
    masks = {name for name, a in arrays.items() if a.dtype.kind == "f" and np.isinf(a).any()}
    return matching(arrays, patterns) - matching(arrays, kept) | statistics | masks
