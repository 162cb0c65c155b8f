"""Where the mod stands in its ClientApp, and whether a node can keep its promise from there.

The adapter reads that from Flower's insides. If a later Flower changes them, the placement is
unknown, and a real node refuses.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from flwr_mvu.flower import adapter
from flwr_mvu.log import log_once
from flwr_mvu.protocol.refusals import Refusal

_SECURE_AGGREGATION = {"secaggplus_mod", "secagg_mod"}
_SIZE_LOGGERS = {"message_size_mod", "arrays_size_mod"}
"""Flower's mods that are known to pass every reply on as it is."""
_WITH_SECURE_AGGREGATION = (
    "secaggplus_mod cannot be combined with MVUMod, which sends bits. Remove secaggplus_mod, and "
    "use mvu-secure-sum."
)
_UNKNOWN = (
    "this node cannot see where MVUMod stands among the app's mods. List it first in "
    "ClientApp(mods=[...]). If it is, this version of Flower differs: upgrade flwr-mvu."
)


@dataclass(frozen=True)
class Placement:
    """The mod's surroundings while it handles one message."""

    outer: list[Any]
    """The mods that run around this one."""
    inner: list[Any]
    """The mods that run inside it."""
    is_known: bool
    handlers: Collection[str] = ()
    """The app's handlers, such as "evaluate.default"."""
    unguarded: Collection[str] = ()
    """Those of them whose messages never reach the mod."""

    @property
    def needs_exceptions(self) -> bool:
        """Whether a mod around this one crashes on an error reply. An exception passes it."""
        crashing = _SIZE_LOGGERS | _SECURE_AGGREGATION
        return not crashing.isdisjoint(_names(self.outer))

    @property
    def sees_messages_first(self) -> bool:
        """Whether every message reaches the mod before any code that may use its model."""
        return not self._fault()

    def check(self, *, is_real: bool, blocks_metrics: bool) -> None:
        """Refuse an app in which another mod or handler could break what the node promises.

        A simulated node only says what a real one would refuse, unless it is to block metrics.
        """
        if not _SECURE_AGGREGATION.isdisjoint(_names(self.outer + self.inner)):
            raise Refusal(_WITH_SECURE_AGGREGATION)
        fault = self._fault()
        if not fault:
            return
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
        harmful = _names(mod for mod in self.outer if not _is_harmless(mod))
        if harmful:
            return (
                f"{', '.join(harmful)} runs around MVUMod, so it could add to a private reply or "
                "spoil it. List MVUMod first in ClientApp(mods=[...]), and other mods after it."
            )
        return ""


def placement_of(mod: object, call_next: object) -> Placement:
    """Return the place of `mod`, which must be among the callers."""
    app, running_mods = adapter.running_app()
    outer = running_mods[1:]
    inner = adapter.mods_around(call_next)
    if app is None and not running_mods:  # It is called as a function, and has no surroundings.
        return Placement(outer, inner, is_known=True)

    mods_by_handler = adapter.mods_by_handler(app)
    if not running_mods or mods_by_handler is None:
        return Placement(outer, inner, is_known=False)

    nearest = running_mods[0]  # The mod itself, or the app's own function that calls it.
    handlers = list(mods_by_handler)
    unguarded = [
        handler
        for handler, mods in mods_by_handler.items()
        if not any(each is nearest or isinstance(each, type(mod)) for each in mods)
    ]
    if handlers and unguarded == handlers:  # Yet one of them has called the mod.
        return Placement(outer, inner, is_known=False, handlers=handlers)
    return Placement(outer, inner, is_known=True, handlers=handlers, unguarded=unguarded)


def _is_harmless(mod: object) -> bool:
    is_flowers = str(getattr(mod, "__module__", "")).startswith("flwr.")
    return is_flowers and getattr(mod, "__name__", "") in _SIZE_LOGGERS


def _names(mods: Iterable[object]) -> list[str]:
    return [getattr(mod, "__name__", type(mod).__name__) for mod in mods]
