"""Checking and clipping a vector: the first step of every mechanism, which bounds its sensitivity.

"Rounding" in docs/proofs.md accounts for the error of the norm.
"""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks

MAX_DIMENSION = 2**31
CLIP_NORMS = (1e-9, 1e12)
"""The least and the largest clip norm. The least makes underflow in `l2_norm` harmless."""
_SQUARES_PER_RUN = 1024
logger = logging.getLogger(__name__)


def clip_factor(norm: Any, bound: Any) -> Any:
    """Return min(1, bound / norm), by which a vector of this norm comes within the bound.

    It takes floats, NumPy arrays and torch tensors on any device. A norm of 0 gives 1, an infinite
    one gives 0, and NaN gives NaN.
    """
    # Arithmetic on the two masks is the one form of `where` that all three kinds of number share.
    beyond = norm > bound
    within = norm <= bound
    numerator = bound * beyond + within
    denominator = norm * beyond + within
    return numerator / denominator


def check_dimension(dimension: object) -> int:
    """Return `dimension` as an int within the limit."""
    return checks.integer("dimension", dimension, 1, MAX_DIMENSION)


def check_clip_norm(clip_norm: object) -> float:
    """Return `clip_norm` as a float within the limits."""
    return checks.number("clip_norm", clip_norm, *CLIP_NORMS)


def as_vector(values: ArrayLike) -> np.ndarray:
    """Return `values` as a flat float32 or float64 array, without a copy where possible."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"The vector must hold real numbers, not {array.dtype}.")
    check_dimension(array.size)
    fits_float32 = array.dtype.kind == "f" and array.itemsize <= 4
    return array.astype(np.float32 if fits_float32 else np.float64, copy=False).ravel()


def l2_norm(vector: np.ndarray) -> float:
    """Return the norm, to a relative error of about 2^-15 in float32. It may be inf or NaN.

    Only runs of 1,024 squares are summed in the vector's own precision.
    """
    in_whole_runs = len(vector) - len(vector) % _SQUARES_PER_RUN
    runs = vector[:in_whole_runs].reshape(-1, _SQUARES_PER_RUN)
    rest = vector[in_whole_runs:]
    with np.errstate(all="ignore"):
        return math.sqrt(np.vecdot(runs, runs).sum(dtype=np.float64) + float(rest @ rest))


def finite_or_zero(vector: np.ndarray) -> np.ndarray:
    """Return `vector`, or zeros and a warning if it holds NaN or infinity."""
    if np.isfinite(vector).all():
        return vector
    logger.warning("The update holds NaN or infinity. A zero update is encoded in its place.")
    return np.zeros_like(vector)


def shortened(vector: np.ndarray, length: float) -> np.ndarray:
    """Return the vector in float64, scaled down to this L2 norm if it is longer.

    That is the nearest point of a ball, so two vectors come no further apart than they were.
    """
    values = finite_or_zero(vector).astype(np.float64, copy=False)
    norm = l2_norm(values)
    return values if norm <= length else values * (length / norm)


def clip(vector: np.ndarray, clip_norm: float) -> tuple[np.ndarray, float]:
    """Return (values, factor) such that `values * factor` is the clipped vector, in clip norms.

    For every input, that product has an L2 norm of at most 1, up to the error of `l2_norm`. A
    vector with NaN or infinity becomes zero. The input is never changed. The caller folds the
    factor into its own arithmetic, which saves a pass and a copy.
    """
    norm = l2_norm(vector)
    if math.isfinite(norm):
        return vector, clip_factor(norm, clip_norm) / clip_norm
    vector = finite_or_zero(vector)
    largest = max(vector.max(), -vector.min())
    if largest == 0:
        return vector, 1.0
    vector = vector / largest  # The squares overflowed, so the norm is far above any clip norm.
    return vector, 1 / l2_norm(vector)
