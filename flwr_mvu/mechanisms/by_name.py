"""Choosing a mechanism by the name that configs and command lines use."""

from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism

NAMES = ("mvu", "gaussian", "signsgd")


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
    if checks.choice("mechanism", name, NAMES) == "mvu":
        return MVUMechanism.for_budget(
            budget, bits=bits, max_bytes=max_bytes, rotate=rotate, **shared
        )
    if bits != 1 or max_bytes is not None:
        raise ValueError(f"bits and max_bytes apply only to mvu. Leave them out with {name}.")
    return (GaussianMechanism if name == "gaussian" else SignMechanism).for_budget(budget, **shared)
