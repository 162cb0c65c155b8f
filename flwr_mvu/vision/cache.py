"""The private cache of decoded images. A real node starts afresh for each message."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from flwr_mvu.files import atomic_write, private_cache

DIGEST_LENGTH = 24


def files_digest(paths: Iterable[Path]) -> str:
    """Return a short text that changes whenever one of these files does."""
    stamps = [_stamp(path) for path in paths]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()[:DIGEST_LENGTH]


def cached_array(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Return the array that is cached under `name`. A missing or damaged one is computed anew."""
    path = private_cache("features") / f"{name}.npy"
    with suppress(FileNotFoundError, EOFError, ValueError):
        return np.load(path)
    array = compute()
    with atomic_write(path, private=True) as file:
        np.save(file, array)
    return array


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:  # Such as a broken link, which must cost no other file.
        return str(path)
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
