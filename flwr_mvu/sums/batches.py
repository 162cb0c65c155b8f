"""Disjoint batches in which an example's place depends on that example alone."""

import datetime
import hashlib
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from numbers import Real
from pathlib import PurePath
from typing import Any
from uuid import UUID

import numpy as np

from flwr_mvu.sums.isolation.reachable import is_tensor

_LASTING = (str, bytes, Real, Decimal, UUID, PurePath, datetime.date, np.datetime64)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def batch_of(identity: object, batches: int) -> int:
    """Return the batch of the example with this id. Privacy does not need it to be secret."""
    return int.from_bytes(hashlib.sha256(id_text(identity).encode()).digest()[:8]) % batches


def id_text(identity: object) -> str:
    """Return an id as text that is the same in every process."""
    text = str(identity)
    if not _is_lasting(identity) or _ADDRESS.search(text):
        raise ValueError(
            f"The id {text:.80} may read differently in another process, and move its example. "
            "Give ids that are whole numbers or text."
        )
    return text


def plain_id(identity: Any) -> object:
    """Return 7 for 7.0 or tensor(7): one missing id makes pandas read all others as floats."""
    value = identity.item() if getattr(identity, "ndim", None) == 0 else identity
    if value is None or "NAType" in type(value).__name__:
        return float("nan")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _is_lasting(identity: Any) -> bool:
    if isinstance(identity, tuple):
        return all(map(_is_lasting, identity))
    return isinstance(identity, _LASTING) or (is_tensor(identity) and identity.ndim == 0)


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
    elif value is None or isinstance(value, _LASTING):
        yield str(value).encode()
    else:
        raise ValueError(f"A {type(value).__name__} cannot decide an example's batch. Pass ids.")
