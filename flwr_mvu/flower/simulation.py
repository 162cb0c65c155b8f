"""The one rule that tells a simulated node from a real one.

A simulation gets a fresh budget, visible failures and exact metrics. A real node gets none of
them, so a node is real unless it can show otherwise. No message and no run config has a say.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from flwr_mvu.flower import adapter
from flwr_mvu.trial import is_trial

OPERATORS_KEYS = {"mvu-ledger", "mvu-epsilon", "mvu-key", "mvu-members"}
"""Any of these in a node config makes the node real."""
in_a_check: ContextVar[bool] = ContextVar("in_a_check", default=False)
"""Set by `flwr-mvu check`, which acts as a real node and sends nothing."""

_in_a_local_grid: ContextVar[bool] = ContextVar("in_a_local_grid", default=False)
_strategy_processes: set[int] = set()
"""It holds process ids, so that a process forked from the strategy's does not count."""


def note_strategy() -> None:
    """Record that a strategy asks nodes from this process. To build one is not enough."""
    _strategy_processes.add(os.getpid())


@contextmanager
def under_a_local_grid() -> Iterator[None]:
    """Record that a `LocalGrid` calls its nodes within the block, in this thread."""
    token = _in_a_local_grid.set(True)
    try:
        yield
    finally:
        _in_a_local_grid.reset(token)


def is_simulated(node_config: Mapping[str, object]) -> bool:
    """Return whether the node that is handling a message at this moment is simulated.

    It is if it runs in Flower's simulation engine, under a `LocalGrid` or in the strategy's own
    process, and its node config names no ledger, limit or key. A `partition-id` shows nothing:
    real nodes have one too.
    """
    if in_a_check.get() or node_config.keys() & OPERATORS_KEYS:
        return False
    if adapter.is_called_by_a_supernode():
        return False
    if _in_a_local_grid.get() or os.getpid() in _strategy_processes:
        return True
    return adapter.is_called_by_the_simulation_engine()


def is_under_a_local_grid(node_config: Mapping[str, object]) -> bool:
    """Return whether the node that is handling a message is a simulated node of a `LocalGrid`."""
    return _in_a_local_grid.get() and is_simulated(node_config)


def ignores_apps_ledger(node_config: Mapping[str, object]) -> bool:
    """Return whether this node leaves aside a ledger that the mod was given in code."""
    return is_trial() and is_under_a_local_grid(node_config)
