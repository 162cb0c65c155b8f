"""Where the mod stands in its ClientApp, and whether a node can keep its promise from there.

Flower tells a mod nothing of this, so it is read from the call stack and from the closures in
which Flower nests mods. If a later Flower changes those, the placement is unknown.
"""

import inspect
import traceback
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from flwr.clientapp import ClientApp

from flwr_mvu.log import log_once
from flwr_mvu.protocol.refusals import Refusal

_SECURE_AGGREGATION = {"secaggplus_mod", "secagg_mod"}
_SIZE_LOGGERS = {"message_size_mod", "arrays_size_mod"}
"""Flower's mods that are known to pass every reply on as it is."""
_UNKNOWN = (
    "this node cannot see where MVUMod stands among the app's mods. List it first in "
    "ClientApp(mods=[...]). If it is, this version of Flower differs: upgrade flwr-mvu."
)


class Placement(NamedTuple):
    outer: list[Any]
    """The mods that run around this one."""
    inner: list[Any]
    """And those that run inside it."""
    unguarded: list[str]
    """The app's handlers, such as "evaluate.default", whose messages never reach the mod."""
    is_known: bool
    handlers: Collection[str] = ()

    @property
    def needs_exceptions(self) -> bool:
        """Whether a mod around this one crashes on an error reply. An exception passes it."""
        return bool((_SIZE_LOGGERS | _SECURE_AGGREGATION).intersection(_names(self.outer)))

    def check(self, is_real: bool, blocks_metrics: bool) -> None:
        """Refuse an app in which another mod or handler could break what the node promises.

        A simulated node only says what a real one would refuse, unless it is to block metrics.
        """
        if _SECURE_AGGREGATION.intersection(_names(self.outer + self.inner)):
            raise Refusal(
                "secaggplus_mod cannot be combined with MVUMod, which sends bits. Remove it."
            )
        if fault := self._fault():
            if is_real or (blocks_metrics and self.unguarded):
                raise Refusal(fault)
            log_once(f"A real node would refuse this app: {fault}")

    def _fault(self) -> str:
        if not self.is_known:
            return _UNKNOWN
        if self.unguarded:
            return (
                f"MVUMod does not see the messages of {', '.join(self.unguarded)}, so their "
                "replies would leave unchecked. List it first in ClientApp(mods=[...]), not on a "
                "handler."
            )
        if others := _names(mod for mod in self.outer if not _is_harmless(mod)):
            return (
                f"{', '.join(others)} runs around MVUMod, so it could add to a private reply or "
                "spoil it. List MVUMod first in ClientApp(mods=[...]), and other mods after it."
            )
        return ""


def placement(mod: object, call_next: object) -> Placement:
    """Describe the place of `mod`, which must be among the callers."""
    running, app = [], None
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == "new_ffn" and "_mod" in frame.f_locals:
            running.append(frame.f_locals["_mod"])
        elif frame.f_code is ClientApp.__call__.__code__:
            app = frame.f_locals["self"]
            break
    outer = running[1:]
    inner = list(_mods_in(call_next))
    if app is None and not running:  # It is called as a function, so it has no surroundings.
        return Placement(outer, inner, [], is_known=True)
    handlers = getattr(app, "_registered_funcs", None)
    if not running or handlers is None:
        return Placement(outer, inner, [], is_known=False)
    # The nearest may be the app's own function, which calls the mod.
    unguarded = [
        name
        for name, handler in handlers.items()
        if not any(each is running[0] or isinstance(each, type(mod)) for each in _mods_in(handler))
    ]
    is_known = not handlers or len(unguarded) < len(handlers)  # One of them has called the mod.
    return Placement(outer, inner, unguarded if is_known else [], is_known, [*handlers])


def _mods_in(handler: Any) -> Iterator[Any]:
    """Yield the mods that Flower has wrapped around a handler, the outermost first."""
    while getattr(handler, "__name__", "") == "new_ffn":
        nested = inspect.getclosurevars(handler).nonlocals
        yield nested.get("_mod")
        handler = nested.get("_ffn")


def _is_harmless(mod: object) -> bool:
    is_flowers = str(getattr(mod, "__module__", "")).startswith("flwr.")
    return is_flowers and getattr(mod, "__name__", "") in _SIZE_LOGGERS


def _names(mods: Iterable[object]) -> list[str]:
    return [getattr(mod, "__name__", type(mod).__name__) for mod in mods]
