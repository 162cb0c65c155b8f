"""Where the mod stands in its ClientApp.

Flower tells a mod nothing of this, so it is read from the call stack and from the closures in
which Flower nests mods. If a later Flower changes those, the placement is unknown.
"""

import inspect
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from flwr.clientapp import ClientApp


class Placement(NamedTuple):
    outer: list[str]
    """The names of the mods that run around this one."""
    inner: list[str]
    """And of those that run inside it."""
    unguarded: list[str]
    """The app's handlers, such as "evaluate.default", whose messages never reach the mod."""
    is_known: bool
    handlers: Collection[str] = ()


def placement(mod: object, call_next: object) -> Placement:
    """Describe the place of `mod`, which must be among the callers."""
    running, frame = [], inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "new_ffn" and "_mod" in frame.f_locals:
            running.append(frame.f_locals["_mod"])
        elif frame.f_code is ClientApp.__call__.__code__:
            break
    inner = _names(_mods_in(call_next))
    handlers = getattr(frame and frame.f_locals["self"], "_registered_funcs", None)
    if not running or handlers is None:
        return Placement(_names(running[1:]), inner, [], is_known=False)
    # The nearest may be the app's own function, which calls the mod.
    unguarded = [
        name
        for name, handler in handlers.items()
        if not any(each is running[0] or isinstance(each, type(mod)) for each in _mods_in(handler))
    ]
    is_known = not handlers or len(unguarded) < len(handlers)  # One of them has called the mod.
    return Placement(
        _names(running[1:]), inner, unguarded if is_known else [], is_known, [*handlers]
    )


def _mods_in(handler: Any) -> Iterator[Any]:
    """Yield the mods that Flower has wrapped around a handler, the outermost first."""
    while getattr(handler, "__name__", "") == "new_ffn":
        nested = inspect.getclosurevars(handler).nonlocals
        yield nested.get("_mod")
        handler = nested.get("_ffn")


def _names(mods: Iterable[object]) -> list[str]:
    return [getattr(mod, "__name__", type(mod).__name__) for mod in mods]
