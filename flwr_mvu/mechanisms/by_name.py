"""Choosing a mechanism by the name that run configs and command lines use.

"auto" chooses among MVU, the index mechanism and the discrete Gaussian, once the model's size is
known. It takes the smallest payload whose error is within 8% of the least, and passes over MVU
where sums would saturate it. With no name, MVU wins if its error is within 20% of the least. Where
the discrete Gaussian wins, it is rounded to a few bits, unless the model is tiny.

Any other name is looked up among the subclasses of `CustomMechanism` that the process has already
defined. Nothing is ever imported for a name.
"""

import warnings
from collections.abc import Sequence
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.custom import SUBCLASSES, CustomMechanism, full_name
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms.index import IndexMechanism, suits_index
from flwr_mvu.mechanisms.mvu import MVUMechanism
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.mechanisms.rounded import RoundedGaussianMechanism

MVU = "mvu"
INDEX = "index"
DISCRETE = "discrete-gaussian"
ROUNDED = "rounded-gaussian"
GAUSSIAN = "gaussian"
SIGNSGD = "signsgd"
AUTO = "auto"
NONE = "none"
"""The baseline without noise. It has no budget, so nothing is calibrated for it."""
DEFAULT = ""
"""No name: MVU wherever that is near the least error, and elsewhere what "auto" picks."""
KINDS: dict[str, Any] = {
    MVU: MVUMechanism,
    INDEX: IndexMechanism,
    DISCRETE: DiscreteGaussianMechanism,
    ROUNDED: RoundedGaussianMechanism,
    GAUSSIAN: GaussianMechanism,
    SIGNSGD: SignMechanism,
}
NAMES = (*KINDS, AUTO)
MUST_BE_BUILT_IN = f"mechanism must be one of {', '.join(map(repr, NAMES))}"

TYPICAL_DIMENSION = 2**16
NEAR = 1.2
"""By default, MVU wins if its error is within this factor of the least."""
_CLOSE_ENOUGH = 1.08
"""A smaller payload wins if its error is within this factor of the least."""
_WORTH_ROUNDING = 256
"""A smaller model's exact payload has under 1 kB, which is less than a message around it."""


def mechanism_for_budget(
    name: str, budget: Budget, *, dimension: int = TYPICAL_DIMENSION, **options: Any
) -> Mechanism:
    """Return the named mechanism, or for "auto" the best one for a model of this size.

    `options` are the keyword arguments of `MVUMechanism.for_budget`.
    """
    mechanisms = candidate_mechanisms(name, budget, **options)
    return best(mechanisms, dimension, options.get("max_bytes"), prefers_mvu=name == DEFAULT)


def candidate_mechanisms(
    name: str,
    budget: Budget,
    *,
    bits: int = 1,
    max_bytes: int | None = None,
    rotate: bool = True,
    **shared: Any,
) -> list[Mechanism]:
    """Return the mechanisms that a name may stand for: one, or for "auto" those to choose among.

    Parameters
    ----------
    name : str
        One of `NAMES`, `DEFAULT`, or the name of a subclass of `CustomMechanism`.
    budget : Budget
        What each is calibrated to.
    bits, max_bytes, rotate
        As in `MVUMechanism.for_budget`.
    **shared
        The arguments that every `for_budget` takes.
    """
    if name == DEFAULT:
        asks_for_a_table = bits != 1 or not rotate
        name = MVU if asks_for_a_table else AUTO
    if not is_custom(name):
        checks.choice("mechanism", name, NAMES)
    if name not in (MVU, AUTO):
        return [_other_than_mvu(name, budget, shared, bits=bits, max_bytes=max_bytes)]

    is_sum = shared.get("adjacency") == ADD_REMOVE
    if name == AUTO and budget.delta == 0 and not is_sum:
        return [_other_than_mvu(INDEX, budget, shared, max_bytes=max_bytes)]

    mvu = MVUMechanism.for_budget(budget, bits=bits, max_bytes=max_bytes, rotate=rotate, **shared)
    mechanisms: list[Mechanism] = [mvu]
    if name == AUTO:
        if not is_sum and suits_index(budget, shared.get("reports", 1)):
            mechanisms.append(IndexMechanism.for_budget(budget, **shared))
        mechanisms.append(DiscreteGaussianMechanism.for_budget(budget, **shared))
        mechanisms.append(RoundedGaussianMechanism.for_budget(budget, **shared))
    return mechanisms


def _other_than_mvu(
    name: str, budget: Budget, shared: dict[str, Any], *, bits: int = 1, max_bytes: int | None
) -> Mechanism:
    """Return the named mechanism, and refuse those of MVU's settings that it cannot follow."""
    if name != INDEX and (bits != 1 or max_bytes is not None):
        raise ValueError(f"bits and max_bytes do not apply to {name}. Leave them out.")
    if bits != 1:
        raise ValueError("bits does not apply to index. Leave it out.")
    kind = KINDS.get(name) or custom_class(name)
    mechanism: Mechanism = kind.for_budget(budget, **shared)
    if max_bytes is not None:
        size = mechanism.payload_bytes(dimension=1)  # An index has one size for all dimensions.
        if size > checks.integer("max_bytes", max_bytes):
            raise ValueError(f"This budget takes payloads of {size:,} bytes. Raise max_bytes.")
    return mechanism


def best(
    options: Sequence[Mechanism],
    dimension: int,
    max_bytes: int | None = None,
    prefers_mvu: bool = False,
) -> Mechanism:
    """Return the mechanism with the least error for this model, with few bytes as the second aim.

    Parameters
    ----------
    options : sequence of Mechanism
        From `candidate_mechanisms`. A single one is returned as it is.
    dimension : int
        The size of the model.
    max_bytes : int, optional
        Mechanisms with larger payloads are passed over.
    prefers_mvu : bool
        Whether MVU wins if its error is within `NEAR` of the least.
    """
    if len(options) == 1:
        return options[0]
    rounded = [option for option in options if isinstance(option, RoundedGaussianMechanism)]
    unrounded = [option for option in options if option not in rounded]
    winner = _winner(unrounded, dimension, max_bytes, prefers_mvu)
    # Rounding only ever stands in for the discrete Gaussian, whose cost it has. So it does not
    # change how a budget is split, on which the mechanism in a checkpoint depends.
    if rounded and isinstance(winner, DiscreteGaussianMechanism) and dimension >= _WORTH_ROUNDING:
        return rounded[0]
    return winner


def _winner(
    options: Sequence[Mechanism], dimension: int, max_bytes: int | None, prefers_mvu: bool
) -> Mechanism:
    """Return the smallest payload whose error is close to the least."""
    sizes = {}
    errors = {}
    with warnings.catch_warnings(action="ignore"):  # Most of them are not going to run.
        for option in options:
            sizes[option] = option.payload_bytes(dimension=dimension)
            is_too_large = max_bytes is not None and sizes[option] > max_bytes
            if not is_too_large and not option.saturates(dimension):
                errors[option] = option.expected_error(dimension=dimension)
    least_error = min(errors.values())

    if prefers_mvu:
        for option, error in errors.items():
            if isinstance(option, MVUMechanism) and error <= NEAR * least_error:
                return option
    close = [option for option, error in errors.items() if error <= _CLOSE_ENOUGH * least_error]
    return min(close, key=lambda option: sizes[option])


def is_custom(name: str) -> bool:
    """Return whether a name can only mean a subclass. A built-in name never does."""
    return name not in (*NAMES, NONE, DEFAULT)


def custom_class(name: str) -> type[CustomMechanism]:
    """Return the subclass of this name, which may have its module before it: "my_app:Laplace"."""
    found = {full: kind for full, kind in SUBCLASSES.items() if name in (full, kind.__name__)}
    if not found:
        raise ValueError(
            f"{MUST_BE_BUILT_IN} or {NONE!r}, not {name!r:.100}. For a subclass of "
            "CustomMechanism, import it in the modules of both the ClientApp and the ServerApp."
        )
    if len(found) > 1:
        raise ValueError(f"Several classes are named {name}. Give one of {', '.join(found)}.")
    [kind] = found.values()
    return kind


def name_of(mechanism: Mechanism | type[Mechanism]) -> str:
    """Return the value of `mvu-mechanism` that selects a class, or the class of a mechanism."""
    kind = mechanism if isinstance(mechanism, type) else type(mechanism)
    if issubclass(kind, CustomMechanism):
        return full_name(kind)
    for name, built_in in (KINDS | {NONE: NoNoise}).items():
        if kind is built_in:
            return name
    raise ValueError(
        f"No value of mvu-mechanism selects {kind.__name__}. Derive it from "
        "flwr_mvu.CustomMechanism, or give it to MVUMod and MVUStrategy in code."
    )
