"""Finding the objects that a user's model, function or data set can reach and change."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from flwr_mvu.per_example.isolation.ownership import SEALED, Ownership, package_of

LARGE_CONTAINER = 1000
"""A longer container is taken for data, and its items are not visited."""
_ATOMS = (str, bytes, int, float, complex, type(None))


class Reference(NamedTuple):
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
        if not isinstance(item, _ATOMS) and id(item) not in found:
            found[id(item)] = item
            waiting.extend(_parts(item, ownership))
    return list(found.values())


def _parts(item: Any, ownership: Ownership) -> Iterator[object]:
    if isinstance(item, Reference):
        yield item.get()
    elif isinstance(item, FunctionType):
        yield from _function_parts(item, ownership)
    elif isinstance(item, MethodType | BuiltinMethodType):
        yield from (item.__self__, getattr(item, "__func__", None))
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, staticmethod | classmethod | property):
        yield item.fget if isinstance(item, property) else item.__func__
    elif isinstance(item, type):
        if ownership.is_apps(item.__module__):
            yield from item.__bases__
            for name, value in vars(item).items():
                is_code = hasattr(value, "__get__") or name.startswith("__")
                yield value if is_code else _attribute(item, name)
    elif not isinstance(item, ModuleType):
        if isinstance(item, dict | list | tuple | deque) and len(item) <= LARGE_CONTAINER:
            yield from item.values() if isinstance(item, dict) else item
        if package_of(type(item).__module__) not in SEALED and not is_tensor(item):
            yield from _attributes(item)


def _attributes(item: object) -> Iterator[object]:
    yield type(item)
    with suppress(TypeError):
        yield vars(item)
    for kind in type(item).__mro__:
        for name in vars(kind).get("__slots__", ()):
            if not name.startswith("__") and hasattr(item, name):
                yield _attribute(item, name)


def _function_parts(function: FunctionType, ownership: Ownership) -> Iterator[object]:
    if package_of(function.__module__) == "flwr_mvu":
        return
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # An empty cell.
            cell.cell_contents  # noqa: B018
            yield _attribute(cell, "cell_contents")
    if not ownership.is_apps(function.__globals__.get("__name__")):
        return
    names, spaces = _names(function.__code__), [function.__globals__]
    for space in spaces:  # `task.rng` names a module, and then a global of that module.
        for name in names & space.keys():
            yield Reference(partial(space.get, name), partial(space.__setitem__, name))
            module = space[name]
            is_apps = isinstance(module, ModuleType) and ownership.is_apps(module.__name__)
            if is_apps and not any(vars(module) is seen for seen in spaces):
                spaces.append(vars(module))


def _names(code: CodeType) -> set[str]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)


def _attribute(owner: object, name: str) -> Reference:
    return Reference(partial(getattr, owner, name, None), partial(setattr, owner, name))


def is_tensor(item: object) -> bool:
    """Tell whether `item` is a torch tensor, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, torch.Tensor)
