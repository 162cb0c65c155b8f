"""Choosing a mechanism by the name that configs and command lines use."""

import warnings
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms.index import IndexMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism

NAMES = ("mvu", "index", "auto", "gaussian", "signsgd")
_TYPICAL_DIMENSION = 2**16
"""Where "auto" compares, as both sides must choose before they see the model."""


def mechanism_for_budget(
    name: str,
    budget: Budget,
    *,
    bits: int = 1,
    max_bytes: int | None = None,
    rotate: bool = True,
    **shared: Any,
) -> Mechanism:
    """Call `for_budget` of the named mechanism. `shared` holds the arguments that all take."""
    options: dict[str, Any] = {"bits": bits, "max_bytes": max_bytes, "rotate": rotate, **shared}
    if checks.choice("mechanism", name, NAMES) == "mvu" or (
        name == "auto" and shared.get("adjacency") == ADD_REMOVE
    ):
        return MVUMechanism.for_budget(budget, **options)
    if name in ("gaussian", "signsgd"):
        if bits != 1 or max_bytes is not None:
            raise ValueError(f"bits and max_bytes do not apply to {name}. Leave them out.")
        kind = GaussianMechanism if name == "gaussian" else SignMechanism
        return kind.for_budget(budget, **shared)
    if name == "index" and bits != 1:
        raise ValueError("bits does not apply to index. Leave it out.")
    index = IndexMechanism.for_budget(budget, **shared)
    size = index.payload_bytes(dimension=1)
    is_small_enough = max_bytes is None or size <= checks.integer("max_bytes", max_bytes)
    if name == "auto" and budget.delta:
        mvu = MVUMechanism.for_budget(budget, **options)
        return min((index, mvu), key=_error) if is_small_enough else mvu
    if not is_small_enough:
        raise ValueError(f"This budget takes payloads of {size:,} bytes. Raise max_bytes.")
    return index


def _error(mechanism: Mechanism) -> float:
    with warnings.catch_warnings(action="ignore"):  # It is not this dimension that will run.
        return mechanism.expected_error(dimension=_TYPICAL_DIMENSION)
