"""The one rule that tells a simulated node from a real one.

A simulation gets a fresh budget, visible failures and exact metrics. A real node gets none of
them, so a node is real unless it can show otherwise. No message and no run config has a say.
"""

import os
from collections.abc import Mapping
from contextvars import ContextVar

from flwr_mvu.flower import adapter

OPERATORS_KEYS = {"mvu-ledger", "mvu-epsilon", "mvu-key", "mvu-members"}
"""Any of these in a node config makes the node real."""
in_a_check: ContextVar[bool] = ContextVar("in_a_check", default=False)
"""Set by `flwr-mvu check`, which acts as a real node and sends nothing."""

_strategy_processes: set[int] = set()
"""It holds process ids, so that a process forked from the strategy's does not count."""


def note_strategy() -> None:
    """Record that a strategy asks nodes from this process. To build one is not enough."""
    _strategy_processes.add(os.getpid())


def is_simulated(node_config: Mapping[str, object]) -> bool:
    """Return whether the node that is handling a message at this moment is simulated.

    It is if it runs in Flower's simulation engine or in the strategy's own process, and its node
    config names no ledger, limit or key. A `partition-id` shows nothing: real nodes have one too.
    """
    if in_a_check.get() or node_config.keys() & OPERATORS_KEYS:
        return False
    if adapter.is_called_by_a_supernode():
        return False
    return os.getpid() in _strategy_processes or adapter.is_called_by_the_simulation_engine()
