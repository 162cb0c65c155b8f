"""The one rule that tells a simulated node from a real one.

A simulation gets a fresh budget, visible failures and exact metrics. A real node gets none of
them, so a node is real unless it can show otherwise. No message and no run config has a say.
"""

import inspect
import os
import traceback
from collections.abc import Mapping
from contextvars import ContextVar

OPERATORS_KEYS = {"mvu-ledger", "mvu-epsilon", "mvu-key", "mvu-members"}
_ENGINE = "flwr.simulation.ray_transport.ray_actor"
_SUPERNODE = ("flwr.supernode.", "flwr.compat.client.app")
_strategy_processes: set[int] = set()
in_a_check: ContextVar[bool] = ContextVar("in_a_check", default=False)
"""Set by `flwr-mvu check`, which acts as a real node and sends nothing."""


def note_strategy() -> None:
    """Record that a strategy asks nodes from this process. To build one is not enough."""
    _strategy_processes.add(os.getpid())


def is_simulated(node_config: Mapping[str, object]) -> bool:
    """Tell whether the node that is handling a message just now is simulated.

    It is if it runs in Flower's simulation engine or in the strategy's own process, and its node
    config names no ledger, limit or key. A `partition-id` shows nothing: real nodes have one too.
    """
    if in_a_check.get() or node_config.keys() & OPERATORS_KEYS:
        return False
    frames = traceback.walk_stack(inspect.currentframe())
    callers = {str(frame.f_globals.get("__name__")) for frame, _ in frames}
    if any(module.startswith(_SUPERNODE) for module in callers):
        return False
    return _ENGINE in callers or os.getpid() in _strategy_processes
