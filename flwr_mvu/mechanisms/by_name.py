"""Choosing a mechanism by the name that configs and command lines use."""

import warnings
from collections.abc import Sequence
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms.index import IndexMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism

AUTO, DISCRETE = "auto", "discrete-gaussian"
DEFAULT = ""
"""No name: MVU wherever that is near the least error, and elsewhere what "auto" picks."""
KINDS: dict[str, Any] = {
    "mvu": MVUMechanism,
    "index": IndexMechanism,
    DISCRETE: DiscreteGaussianMechanism,
    "gaussian": GaussianMechanism,
    "signsgd": SignMechanism,
}
NAMES = (*KINDS, AUTO)
TYPICAL_DIMENSION = 2**16
_CLOSE_ENOUGH = 1.08
"""A smaller payload wins if its error is within this factor of the least."""
NEAR = 1.2
"""By default, MVU wins if its error is within this factor of the least."""


def mechanism_for_budget(
    name: str, budget: Budget, *, dimension: int = TYPICAL_DIMENSION, **options: Any
) -> Mechanism:
    """Return the named mechanism, or for "auto" the best for a model of this size."""
    found = options_for(name, budget, **options)
    return best(found, dimension, options.get("max_bytes"), prefers_mvu=name == DEFAULT)


def _named(
    name: str,
    budget: Budget,
    *,
    bits: int = 1,
    max_bytes: int | None = None,
    rotate: bool = True,
    **shared: Any,
) -> Mechanism:
    """Call `for_budget` of the named mechanism. `shared` holds the arguments that all take."""
    if name == "mvu":
        return MVUMechanism.for_budget(
            budget, bits=bits, max_bytes=max_bytes, rotate=rotate, **shared
        )
    if name != "index" and (bits != 1 or max_bytes is not None):
        raise ValueError(f"bits and max_bytes do not apply to {name}. Leave them out.")
    if bits != 1:
        raise ValueError("bits does not apply to index. Leave it out.")
    mechanism: Mechanism = KINDS[name].for_budget(budget, **shared)
    size = mechanism.payload_bytes(dimension=1)
    if max_bytes is not None and size > checks.integer("max_bytes", max_bytes):
        raise ValueError(f"This budget takes payloads of {size:,} bytes. Raise max_bytes.")
    return mechanism


def options_for(
    name: str,
    budget: Budget,
    *,
    bits: int = 1,
    max_bytes: int | None = None,
    rotate: bool = True,
    **shared: Any,
) -> list[Mechanism]:
    """Return the named mechanism, or for "auto" all among which `best` chooses."""
    own: dict[str, Any] = {"bits": bits, "max_bytes": max_bytes, "rotate": rotate}
    if name == DEFAULT:
        name = AUTO if bits == 1 and rotate else "mvu"  # Those two settings are the table's own.
    if checks.choice("mechanism", name, NAMES) != AUTO:
        return [_named(name, budget, **own, **shared)]
    is_sum = shared.get("adjacency") == ADD_REMOVE
    if not (budget.delta or is_sum):
        return [_named("index", budget, max_bytes=max_bytes, **shared)]
    mvu = _named("mvu", budget, **own, **shared)
    others = [DISCRETE] if is_sum else ["index", DISCRETE]
    return [mvu, *(_named(other, budget, **shared) for other in others)]


def best(
    options: Sequence[Mechanism],
    dimension: int,
    max_bytes: int | None = None,
    prefers_mvu: bool = False,
) -> Mechanism:
    """Return the option with the least error for this model, with few bytes as the second aim."""
    if len(options) == 1:
        return options[0]
    with warnings.catch_warnings(action="ignore"):  # Most of them are not going to run.
        sizes = {each: each.payload_bytes(dimension=dimension) for each in options}
        errors = {
            each: each.expected_error(dimension=dimension)
            for each in options
            if sizes[each] <= (max_bytes or sizes[each]) and not each.saturates(dimension)
        }
    least = min(errors.values())
    for each, error in errors.items():
        if prefers_mvu and isinstance(each, MVUMechanism) and error <= NEAR * least:
            return each
    good = [each for each in errors if errors[each] <= _CLOSE_ENOUGH * least]
    return min(good, key=sizes.__getitem__)


def name_of(mechanism: Mechanism) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(mechanism, kind))
