"""All that the plugin uses of Flower's private API, and of its insides.

A new version of Flower may change any of it. tests/flower/test_flowers_internals.py holds each
reading against plain Flower.
"""

import inspect
import traceback
from typing import Any, NamedTuple

from flwr.clientapp import ClientApp

_MOD_WRAPPER = "new_ffn"
"""The closure in which Flower nests one mod, `_mod`, around the next function, `_ffn`."""
_SIMULATION_ENGINE = "flwr.simulation.ray_transport.ray_actor"
_SUPERNODE = ("flwr.supernode.", "flwr.compat.client.app")
_SHORT_BACKOFF_SECONDS = 0.05


class RunningApp(NamedTuple):
    """What the call stack shows of the ClientApp that is handling a message."""

    app: ClientApp | None
    """None if no ClientApp is among the callers."""
    mods: list[Any]
    """The mods that have been called and have not returned, the innermost first."""


def running_app() -> RunningApp:
    """Return the nearest ClientApp among the callers, and the mods between it and here.

    Flower tells a mod nothing of its surroundings.
    """
    mods = []
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == _MOD_WRAPPER and "_mod" in frame.f_locals:
            mods.append(frame.f_locals["_mod"])
        elif frame.f_code is ClientApp.__call__.__code__:
            return RunningApp(frame.f_locals["self"], mods)
    return RunningApp(None, mods)


def mods_around(handler: Any) -> list[Any]:
    """Return the mods that Flower has wrapped around a handler, the outermost first."""
    mods = []
    while getattr(handler, "__name__", "") == _MOD_WRAPPER:
        nested = inspect.getclosurevars(handler).nonlocals
        mods.append(nested.get("_mod"))
        handler = nested.get("_ffn")
    return mods


def mods_by_handler(client: object) -> dict[str, list[Any]] | None:
    """Return the mods around each of a ClientApp's handlers, or None if they cannot be seen.

    A handler's name is its type of message and its action, such as "evaluate.default".
    """
    registered = getattr(client, "_registered_funcs", None)
    if registered is None:
        return None
    return {name: mods_around(handler) for name, handler in registered.items()}


def handlers(client: object) -> list[str]:
    """Return the names of a ClientApp's handlers, as far as they can be seen."""
    return list(mods_by_handler(client) or ())


def is_called_by_a_supernode() -> bool:
    """Return whether one of Flower's real nodes is among the callers."""
    return any(module.startswith(_SUPERNODE) for module in _calling_modules())


def is_called_by_the_simulation_engine() -> bool:
    """Return whether an actor of Flower's simulation engine is among the callers."""
    return _SIMULATION_ENGINE in _calling_modules()


def _calling_modules() -> set[str]:
    stack = traceback.walk_stack(inspect.currentframe())
    return {str(frame.f_globals.get("__name__")) for frame, _ in stack}


def set_identity(run: int, node: int) -> None:
    """Tell Flower which run and node this process is. No message can be made without that."""
    from flwr.supercore.task_identity import TaskIdentity

    TaskIdentity.run_id = run
    TaskIdentity.task_id = 1
    TaskIdentity.node_id = node


def hasten(grid: Any) -> bool:
    """Return whether to poll a grid oneself, as its `send_and_receive` looks only every 3 s.

    An app's own wrapper around that method is respected. Whoever polls often meets replies that
    are half uploaded, for which Flower would sleep a whole second, so that sleep is shortened.
    """
    if getattr(grid.send_and_receive, "__qualname__", "") != "HttpGrid.send_and_receive":
        return False
    try:
        from flwr.supercore.inflatable import inflatable_utils
    except ImportError:  # This Flower differs. Its public way still works.
        return False
    defaults = inflatable_utils.pull_objects.__kwdefaults__ or {}
    if "initial_backoff" in defaults:
        defaults["initial_backoff"] = _SHORT_BACKOFF_SECONDS
    return True
