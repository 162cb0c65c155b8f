"""Disjoint batches for `mvu-batches`, in which an example's place depends on that example alone.

Ledgers count reports by batch. So any change here that can move an example needs a new
`spend.BATCH_RULE`.
"""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from flwr_mvu.per_example.ids import LASTING_TYPES, hash_text, id_text
from flwr_mvu.per_example.isolation.reachable import is_tensor


def batch_of(identity: object, batches: int) -> int:
    """Return the batch of the example with this id. Privacy does not need it to be secret."""
    return hash_text(id_text(identity)) % batches


def content_id(example: object) -> str:
    """Return an id that is made from an example's values, for a data set that has no ids."""
    digest = hashlib.sha256()
    for part in _as_bytes(example, is_outermost=True):
        digest.update(part)
    return digest.hexdigest()


def _as_bytes(value: Any, *, is_outermost: bool = False) -> Iterator[bytes]:
    """Yield the bytes of each value within `value`. All numbers are written as float64."""
    is_sequence = isinstance(value, list | tuple)
    is_vector = is_sequence and not is_outermost and all(isinstance(each, Real) for each in value)
    if isinstance(value, Mapping):
        for key in sorted(value):
            yield from _as_bytes(value[key])
    elif is_sequence and not is_vector:
        for part in value:
            yield from _as_bytes(part)
    elif is_tensor(value):
        yield value.detach().cpu().double().numpy().tobytes()
    else:
        yield from _array_as_bytes(value)


def _array_as_bytes(value: Any) -> Iterator[bytes]:
    array = np.asarray(value)
    if array.dtype.kind == "f" and not hasattr(value, "dtype"):
        array = array.astype(np.float32)  # Python's floats count as torch would store them.
    if array.dtype.kind in "biuf":
        yield array.astype(np.float64).tobytes()
    elif array.ndim:
        yield from _as_bytes(array.tolist())
    elif value is None or isinstance(value, LASTING_TYPES):
        yield str(value).encode()
    else:
        raise ValueError(f"A {type(value).__name__} cannot decide an example's batch. Pass ids.")
