"""Disjoint batches in which an example's place depends on that example alone."""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from flwr_mvu.per_example.ids import LASTING_TYPES, id_text
from flwr_mvu.per_example.isolation.reachable import is_tensor


def batch_of(identity: object, batches: int) -> int:
    """Return the batch of the example with this id. Privacy does not need it to be secret.

    Ledgers rely on it. Any change that can move an example needs a new `spend.BATCH_RULE`.
    """
    digest = hashlib.sha256(id_text(identity).encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:8]) % batches


def content_id(example: object) -> str:
    """Return an id made from an example's values. Ledgers rely on it staying the same."""
    digest = hashlib.sha256()
    for part in _bytes(example, outermost=True):
        digest.update(part)
    return digest.hexdigest()


def _bytes(value: Any, outermost: bool = False) -> Iterator[bytes]:
    is_numbers = isinstance(value, list | tuple) and all(isinstance(v, Real) for v in value)
    if isinstance(value, Mapping):
        for key in sorted(value):
            yield from _bytes(value[key])
    elif isinstance(value, list | tuple) and (outermost or not is_numbers):
        for part in value:
            yield from _bytes(part)
    elif is_tensor(value):
        yield value.detach().cpu().double().numpy().tobytes()
    elif (array := np.asarray(value)).dtype.kind in "biuf":
        is_python = array.dtype.kind == "f" and not hasattr(value, "dtype")
        yield (array.astype(np.float32) if is_python else array).astype(np.float64).tobytes()
    elif array.ndim:
        yield from _bytes(array.tolist())
    elif value is None or isinstance(value, LASTING_TYPES):
        yield str(value).encode()
    else:
        raise ValueError(f"A {type(value).__name__} cannot decide an example's batch. Pass ids.")
