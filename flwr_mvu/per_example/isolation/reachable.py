"""Finding the objects that an app's model, function or data set can reach and change."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from flwr_mvu.per_example.isolation.ownership import OPAQUE_PACKAGES, Ownership, package_of

LARGE_CONTAINER = 1000
"""A longer container is taken for data, and its items are not visited."""
_IMMUTABLE_TYPES = (str, bytes, int, float, complex, type(None))


class PythonVariable(NamedTuple):
    """A name outside any container: a global, a closure's cell, a slot or a class attribute."""

    get: Callable[[], Any]
    set: Callable[[Any], None]


def reachable(roots: Iterable[object]) -> list[Any]:
    """Return `roots` and all that they reach through items, attributes, closures and globals."""
    found: dict[int, object] = {}
    waiting = list(roots)
    ownership = Ownership(waiting)
    while waiting:
        item = waiting.pop()
        if not isinstance(item, _IMMUTABLE_TYPES) and id(item) not in found:
            found[id(item)] = item
            waiting.extend(_referents(item, ownership))
    return list(found.values())


def is_tensor(item: object) -> bool:
    """Return whether `item` is a torch tensor, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, torch.Tensor)


def _referents(item: Any, ownership: Ownership) -> Iterable[object]:
    """Return what `item` reaches in one step."""
    if isinstance(item, PythonVariable):
        return [item.get()]
    if isinstance(item, FunctionType):
        return _function_referents(item, ownership)
    if isinstance(item, MethodType | BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, type):
        return _class_referents(item) if ownership.is_app_module(item.__module__) else []
    if isinstance(item, ModuleType):  # Only the globals that a function names are followed.
        return []
    return _instance_referents(item)


def _class_referents(kind: type) -> Iterator[object]:
    yield from kind.__bases__
    for name, value in vars(kind).items():
        is_code = hasattr(value, "__get__") or name.startswith("__")
        yield value if is_code else _attribute(kind, name)


def _instance_referents(item: object) -> Iterator[object]:
    if isinstance(item, dict | list | tuple | deque) and len(item) <= LARGE_CONTAINER:
        yield from item.values() if isinstance(item, dict) else item
    if package_of(type(item).__module__) in OPAQUE_PACKAGES or is_tensor(item):
        return
    yield type(item)
    with suppress(TypeError):  # It has no `__dict__`.
        yield vars(item)
    for kind in type(item).__mro__:
        for name in vars(kind).get("__slots__", ()):
            if not name.startswith("__") and hasattr(item, name):
                yield _attribute(item, name)


def _function_referents(function: FunctionType, ownership: Ownership) -> Iterator[object]:
    if package_of(function.__module__) == "flwr_mvu":
        return
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        if _is_filled(cell):
            yield _attribute(cell, "cell_contents")
    if ownership.is_app_module(function.__globals__.get("__name__")):
        yield from _named_globals(function, ownership)


def _named_globals(function: FunctionType, ownership: Ownership) -> Iterator[PythonVariable]:
    """Yield the globals that a function names, also those of the app's modules that it names.

    `task.rng` names a module, and then a global of that module.
    """
    names = _names_in(function.__code__)
    namespaces = [function.__globals__]
    for namespace in namespaces:  # The list grows on the way.
        for name in names & namespace.keys():
            yield PythonVariable(partial(namespace.get, name), partial(namespace.__setitem__, name))
            value = namespace[name]
            is_module = isinstance(value, ModuleType) and ownership.is_app_module(value.__name__)
            if is_module and not any(vars(value) is seen for seen in namespaces):
                namespaces.append(vars(value))


def _names_in(code: CodeType) -> set[str]:
    """Return the names of the globals and attributes in this code, and in functions within it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
    return names


def _is_filled(cell: CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _attribute(owner: object, name: str) -> PythonVariable:
    return PythonVariable(partial(getattr, owner, name, None), partial(setattr, owner, name))
