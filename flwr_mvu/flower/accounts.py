"""Where a node keeps its spend: in a ledger, or else in the run's state."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from flwr.app import ConfigRecord, Context

from flwr_mvu.accounting.ledger import open_account
from flwr_mvu.accounting.spend import Entry, Scheme
from flwr_mvu.files import PathLike
from flwr_mvu.flower.log import warn_once

_STATE_KEY = "mvu-spend"
Entries = dict[Scheme, Entry]


def node_account(
    context: Context, operator_ledger: str | None, app_ledger: PathLike | None
) -> AbstractContextManager[Entries]:
    """Open the node's entries. Changes are stored when the block ends without an error."""
    if operator_ledger:
        return open_account(operator_ledger, "")
    if app_ledger:
        # Simulated nodes share the app's path. Their node ids change each run; partitions do not.
        return open_account(app_ledger, str(context.node_config.get("partition-id", "")))
    warn_once(
        "This node has no ledger, so its budget holds for this run only, and not over a restart. "
        "Set mvu-ledger in the node config."
    )
    return _state_account(context)


@contextmanager
def state_protected(context: Context) -> Iterator[None]:
    """Keep the stored spend even if the block clears or replaces the state."""
    saved = context.state.config_records.get(_STATE_KEY)
    try:
        yield
    finally:
        if saved is not None:
            context.state[_STATE_KEY] = saved


@contextmanager
def _state_account(context: Context) -> Iterator[Entries]:
    stored = context.state.config_records.get(_STATE_KEY, ConfigRecord({"entries": "[]"}))
    entries = {
        Scheme(*scheme): Entry(Scheme(*scheme), np.array(rdp), reports)
        for scheme, rdp, reports in json.loads(str(stored["entries"]))
    }
    yield entries
    rows = [(entry.scheme, entry.rdp.tolist(), entry.reports) for entry in entries.values()]
    context.state[_STATE_KEY] = ConfigRecord({"entries": json.dumps(rows)})
