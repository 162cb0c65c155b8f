"""The one clip, and checking a vector."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks

MAX_DIMENSION = 2**31
CLIP_NORMS = 1e-9, 1e12
_ROW = 1024
logger = logging.getLogger(__name__)


def clip_factor(norm: Any, bound: Any) -> Any:
    """Return min(1, bound / norm), by which a vector of this norm comes within the bound.

    It takes floats, NumPy arrays and torch tensors on any device. A norm of 0 gives 1.
    """
    beyond, within = norm > bound, norm <= bound
    return (bound * beyond + within) / (norm * beyond + within)


def check_dimension(dimension: object) -> int:
    """Return `dimension` as an int within the limit."""
    return checks.integer("dimension", dimension, 1, MAX_DIMENSION)


def check_clip_norm(clip_norm: object) -> float:
    """Return `clip_norm` as a float. The lower limit makes underflow in `l2_norm` harmless."""
    return checks.number("clip_norm", clip_norm, *CLIP_NORMS)


def as_vector(values: ArrayLike) -> np.ndarray:
    """Return `values` as a flat float32 or float64 array, without a copy where possible."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"The vector must hold real numbers, not {array.dtype}.")
    check_dimension(array.size)
    dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    return array.astype(dtype, copy=False).ravel()


def l2_norm(vector: np.ndarray) -> float:
    """Return the norm to a relative error of about 2^-15 in float32, or inf or NaN.

    Only runs of 1,024 squares are summed in the vector's own precision.
    """
    whole = len(vector) - len(vector) % _ROW
    rows, rest = vector[:whole].reshape(-1, _ROW), vector[whole:]
    with np.errstate(all="ignore"):
        return math.sqrt(np.vecdot(rows, rows).sum(dtype=np.float64) + float(rest @ rest))


def finite_or_zero(vector: np.ndarray) -> np.ndarray:
    """Return `vector`, or zeros and a warning if it holds NaN or infinity."""
    if np.isfinite(vector).all():
        return vector
    logger.warning("The update holds NaN or infinity. A zero update is encoded in its place.")
    return np.zeros_like(vector)


def clip(vector: np.ndarray, clip_norm: float) -> tuple[np.ndarray, float]:
    """Return (v, factor) such that `v * factor` is the clipped vector, measured in clip norms.

    The caller folds the factor into its own arithmetic, which saves a pass and a copy.
    A non-finite vector becomes zero. The input is never changed.
    """
    norm = l2_norm(vector)
    if math.isfinite(norm):
        return vector, clip_factor(norm, clip_norm) / clip_norm
    vector = finite_or_zero(vector)
    peak = max(vector.max(), -vector.min())
    if not peak:
        return vector, 1.0
    vector = vector / peak  # The squares overflowed, so the norm is far above any clip norm.
    return vector, 1 / l2_norm(vector)
