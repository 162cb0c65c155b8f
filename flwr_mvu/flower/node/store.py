"""Where a node keeps its spend: in a ledger, or else in the run's state."""

import logging
import os
import sys
import tomllib
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from flwr.app import ConfigRecord, Context

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.accounting.ledger import WHOLE_NODE, Balance, open_ledger
from flwr_mvu.accounting.spend import Account
from flwr_mvu.log import log_once
from flwr_mvu.plans.limits import NodeLimits

app_name: ContextVar[str | None] = ContextVar("app_name", default=None)
"""The running app's name, where the node knows it."""
question_name: ContextVar[str] = ContextVar("question_name", default="")
"""The name of the last question that the node has admitted, for its audit log."""

_SPEND_KEY = "mvu-spend"
_SAID_KEY = "mvu-said"
_NOTES_VERSION = 1
_LONGEST_APP_NAME = 200


class Store(NamedTuple):
    """A node's ledger, if it has one, and the name of its account there."""

    context: Context
    ledger: Path | None
    account: str
    limit: Budget | None
    """The operator's limit, which the ledger notes with each run."""

    @classmethod
    def choose(cls, context: Context, limits: NodeLimits, apps_ledger: str | None) -> "Store":
        """Return the store of a node. The operator's ledger comes before the app's."""
        path = limits.ledger or apps_ledger
        ledger = Path(path).expanduser().absolute() if path else None
        if limits.ledger:
            account = WHOLE_NODE
        else:
            # Simulated nodes share the app's path. Their ids change each run, and partitions last.
            account = str(context.node_config.get("partition-id", WHOLE_NODE))
        return cls(context, ledger, account, limits.budget)

    def open(
        self, session: str = "", requests: Collection[str] = (), writes: bool = True
    ) -> AbstractContextManager[Balance]:
        """Return a block that holds the node's balance, and stores it if the block succeeds.

        Parameters
        ----------
        session : str
            The server's id of the run, under which a ledger keeps a reservation and a reply.
        requests : collection of str
            The ids and contexts to look up among those that were answered.
        writes : bool
            If False, changes are thrown away, and no ledger is made.
        """
        if not self.ledger:
            return _balance_in_state(self.context, requests, writes)
        if not (writes or os.path.lexists(self.ledger)):
            _check_can_be_created(self.ledger)
            return nullcontext(Balance())
        run = _run_key(self.context)
        return open_ledger(self.ledger, self.account, run, session, requests, self._notes, writes)

    def _notes(self) -> dict[str, object]:
        """Return what the ledger notes of a run, for the operator's report."""
        notes: dict[str, object] = {"version": _NOTES_VERSION}
        name = app_name.get() or _app_name_on_the_import_path()
        if name:
            notes["app"] = name
        if self.limit:
            notes["limit"] = [self.limit.epsilon, self.limit.delta, self.limit.accountant]
        return notes


def record_in_state(context: Context, key: str) -> Mapping[str, Any]:
    """Return a ConfigRecord of the run's state, or nothing. `config_records` would copy all."""
    record = context.state.get(key)
    return record if isinstance(record, ConfigRecord) else {}


def say_once_a_run(context: Context, topic: str, text: str, warn: bool = True) -> None:
    """Log one text on a topic, although a stock SuperNode has a new process for each message."""
    said = record_in_state(context, _SAID_KEY)
    if topic not in said:
        context.state[_SAID_KEY] = ConfigRecord({**said, topic: True})
        log_once(text, logging.WARNING if warn else logging.INFO)


def _check_can_be_created(ledger: Path) -> None:
    nearest_folder = next(folder for folder in ledger.parents if folder.exists())
    if not (nearest_folder.is_dir() and os.access(nearest_folder, os.W_OK)):
        raise LedgerError(f"Cannot create {ledger}. Choose a folder that is writable.")


def _run_key(context: Context) -> str:
    """Return a run's name in the ledger: Flower's id, and a checksum of its `mvu-*` keys."""
    settings = [(key, value) for key, value in context.run_config.items() if key.startswith("mvu-")]
    checksum = zlib.crc32(repr(sorted(settings)).encode())
    return f"{context.run_id}/{checksum:08x}"


def _app_name_on_the_import_path() -> str | None:
    """Return the running app's name. A context lacks it, but Flower imports from its folder."""
    for folder in sys.path:
        with suppress(OSError, ValueError, KeyError, TypeError):
            pyproject = tomllib.loads(Path(folder, "pyproject.toml").read_text("utf-8"))
            publisher = pyproject["tool"]["flwr"]["app"]["publisher"]
            project = pyproject["project"]
            return f"{publisher}/{project['name']} {project['version']}"[:_LONGEST_APP_NAME]
    return None


@contextmanager
def _balance_in_state(
    context: Context, requests: Collection[str], writes: bool
) -> Iterator[Balance]:
    """Yield the balance of a node without a ledger. It lasts for one run, as the state does."""
    stored = record_in_state(context, _SPEND_KEY)
    account = Account.from_text(str(stored.get("entries", "[]")))
    contexts = str(stored.get("contexts", ""))  # To split it would take longer with each round.
    answered_before = {request for request in requests if f" {request} " in f" {contexts} "}
    balance = Balance(account, run=account, answered=set(answered_before))
    yield balance
    if writes:
        contexts += "".join(f" {request}" for request in balance.answered - answered_before)
        context.state[_SPEND_KEY] = ConfigRecord(
            {"entries": account.to_text(), "contexts": contexts}
        )
