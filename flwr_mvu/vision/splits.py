"""Sharing a public data set among simulated silos."""

import numpy as np

from flwr_mvu import checks


def silo_rows(
    labels: np.ndarray, nodes: int, split: str = "even", alpha: float = 0.5
) -> list[np.ndarray]:
    """Return each silo's rows. "dirichlet" deals classes out unevenly, more so at small alpha."""
    checks.integer("num-nodes", nodes)
    if checks.choice("split", split, ("even", "dirichlet")) == "even":
        return np.array_split(np.arange(len(labels)), nodes)
    rng, owners = np.random.default_rng(0), np.empty(len(labels), int)
    concentration = np.full(nodes, checks.number("dirichlet-alpha", alpha, 1e-3))
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        owners[rows] = rng.choice(nodes, len(rows), p=rng.dirichlet(concentration))
    return [np.flatnonzero(owners == node) for node in range(nodes)]
