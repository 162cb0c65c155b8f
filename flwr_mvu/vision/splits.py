"""Dealing a public data set out to simulated silos."""

import hashlib

import numpy as np

from flwr_mvu import checks

_ID_RANGE = 2**63
_MIN_ALPHA = 1e-3


def image_ids(pixels: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a 63-bit id for each labelled image, which depends on no other image."""
    digests = [
        hashlib.sha256(image.tobytes() + bytes([label])).digest()[:8]
        for image, label in zip(pixels, labels.tolist(), strict=True)
    ]
    unsigned = np.frombuffer(b"".join(digests), "<u8")
    return (unsigned >> 1).astype(np.int64)


def silo_rows(
    labels: np.ndarray,
    nodes: int,
    split: str = "even",
    alpha: float = 0.5,
    ids: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return each silo's rows.

    Parameters
    ----------
    labels : numpy.ndarray
        Each example's class.
    nodes : int
        The number of silos.
    split : str
        "even", or "dirichlet", which deals each class out unevenly.
    alpha : float
        The Dirichlet distribution's concentration. The smaller it is, the more the silos differ.
    ids : numpy.ndarray, optional
        With `image_ids`, an example's silo depends on that example alone. Without them it depends
        on its position, which suits only public data.
    """
    checks.integer("num-nodes", nodes)
    is_even = checks.choice("split", split, ("even", "dirichlet")) == "even"
    if is_even and ids is None:
        return np.array_split(np.arange(len(labels)), nodes)
    concentration = np.full(nodes, checks.number("dirichlet-alpha", alpha, _MIN_ALPHA))
    rng = np.random.default_rng(0)
    silo_of_row = np.empty(len(labels), int)
    for label in range(labels.max(initial=0) + 1):
        rows = np.flatnonzero(labels == label)
        shares = np.full(nodes, 1 / nodes) if is_even else rng.dirichlet(concentration)
        uniform_draws = rng.random(len(rows)) if ids is None else ids[rows] / _ID_RANGE
        boundaries = shares.cumsum()[:-1]
        silo_of_row[rows] = boundaries.searchsorted(uniform_draws, side="right")
    return [np.flatnonzero(silo_of_row == silo) for silo in range(nodes)]
