"""Refusing a subclass whose overrides a run would ignore, or could not account for.

A run encodes, decodes and charges through several methods that must agree. So a subclass may
replace only those that its base class names, and may add any of its own.
"""

from collections.abc import Collection

_CURE = (
    "Derive from flwr_mvu.CustomMechanism, and define only privatise, renyi_bound and estimate. "
    "Give its parameters as class attributes with names of their own. See docs/mechanisms.md."
)
_CHECKED_SPECIAL_NAMES = {"__init__", "__new__", "__repr__", "__getattribute__"}
_SET_ON_INSTANCES = {"accountant", "sample_rate", "colluders", "members", "bits", "mask"}


def check_class(kind: type, may_override: Collection[str]) -> None:
    """Raise ValueError if a class overrides anything else of the library's, or lacks a method."""
    if not _is_the_librarys(kind):
        own = {name for each in kind.__mro__ if _is_the_users(each) for name in vars(each)}
        _refuse(kind, (own & _librarys_names(kind)) - set(may_override))
    missing = sorted(getattr(kind, "__abstractmethods__", ()))
    if missing:
        raise ValueError(f"{kind.__name__} does not define {' and '.join(missing)}. {_CURE}")


def check_instance(mechanism: object) -> None:
    """Raise ValueError if a method was replaced on the object itself."""
    kind = type(mechanism)
    _refuse(kind, (vars(mechanism).keys() & _librarys_names(kind)) - _SET_ON_INSTANCES)


def _refuse(kind: type, overridden: Collection[str]) -> None:
    if overridden:
        raise ValueError(
            f"{kind.__name__} overrides {', '.join(sorted(overridden))}, so a run's noise and its "
            f"epsilon might not match. {_CURE}"
        )


def _librarys_names(kind: type) -> set[str]:
    """Return what the library's own base classes define, without Python's bookkeeping."""
    names = {name for each in kind.__mro__ if _is_the_librarys(each) for name in vars(each)}
    ordinary = {name for name in names if not name.startswith(("__", "_abc_"))}
    return ordinary | _CHECKED_SPECIAL_NAMES


def _is_the_librarys(kind: type) -> bool:
    return kind.__module__.startswith("flwr_mvu.mechanisms.")


def _is_the_users(kind: type) -> bool:
    return kind is not object and not _is_the_librarys(kind)
