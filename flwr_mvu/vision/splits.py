"""Sharing a public data set among simulated silos."""

import hashlib

import numpy as np

from flwr_mvu import checks


def image_ids(pixels: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return a 63-bit id for each labelled image, which depends on no other image."""
    digests = (
        hashlib.sha256(image.tobytes() + bytes([label])).digest()[:8]
        for image, label in zip(pixels, labels.tolist(), strict=True)
    )
    return (np.frombuffer(b"".join(digests), "<u8") >> 1).astype(np.int64)


def silo_rows(
    labels: np.ndarray,
    nodes: int,
    split: str = "even",
    alpha: float = 0.5,
    ids: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return each silo's rows. "dirichlet" deals classes out unevenly, more so at small alpha.

    With `image_ids`, an example's silo depends on that example alone. Without them it depends on
    its position, which suits only public data.
    """
    checks.integer("num-nodes", nodes)
    is_even = checks.choice("split", split, ("even", "dirichlet")) == "even"
    if is_even and ids is None:
        return np.array_split(np.arange(len(labels)), nodes)
    rng, owners = np.random.default_rng(0), np.empty(len(labels), int)
    concentration = np.full(nodes, checks.number("dirichlet-alpha", alpha, 1e-3))
    for label in range(labels.max(initial=0) + 1):
        rows = np.flatnonzero(labels == label)
        shares = np.full(nodes, 1 / nodes) if is_even else rng.dirichlet(concentration)
        draws = rng.random(len(rows)) if ids is None else ids[rows] / 2**63
        owners[rows] = shares.cumsum()[:-1].searchsorted(draws, "right")
    return [np.flatnonzero(owners == node) for node in range(nodes)]
