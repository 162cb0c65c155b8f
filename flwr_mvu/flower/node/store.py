"""Where a node keeps its spend: in a ledger, or else in the run's state."""

import json
import logging
import os
import sys
import tomllib
import zlib
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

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


class Store(NamedTuple):
    """A node's ledger, if it has one, and the name of its account there."""

    context: Context
    ledger: Path | None
    account: str
    limit: Budget | None

    @classmethod
    def choose(cls, context: Context, limits: NodeLimits, apps_ledger: str | None) -> "Store":
        """Prefer the operator's ledger to the app's."""
        path = limits.ledger or apps_ledger
        # Simulated nodes share the app's path. Their node ids change each run; partitions do not.
        partition = str(context.node_config.get("partition-id", WHOLE_NODE))
        ledger = Path(path).expanduser().absolute() if path else None
        return cls(context, ledger, WHOLE_NODE if limits.ledger else partition, limits.budget)

    def open(
        self, session: str = "", requests: Collection[str] = (), writes: bool = True
    ) -> AbstractContextManager[Balance]:
        """The arguments are those of `open_ledger`. Reading makes no ledger."""
        if not self.ledger:
            return _in_state(self.context, writes)
        if not (writes or os.path.lexists(self.ledger)):
            folder = next(filter(Path.exists, self.ledger.parents))
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise LedgerError(f"Cannot create {self.ledger}. Choose a folder that is writable.")
            return nullcontext(Balance())
        settings = sorted(p for p in self.context.run_config.items() if p[0].startswith("mvu-"))
        run = f"{self.context.run_id}/{zlib.crc32(repr(settings).encode()):08x}"
        return open_ledger(self.ledger, self.account, run, session, requests, self._notes, writes)

    def _notes(self) -> dict[str, object]:
        notes: dict[str, object] = {"version": 1}
        if name := app_name.get() or _name_on_the_path():
            notes["app"] = name
        if limit := self.limit:
            notes["limit"] = [limit.epsilon, limit.delta, limit.accountant]
        return notes


def _name_on_the_path() -> str | None:
    """A context does not name its app, but Flower puts the app's folder on the import path."""
    for folder in sys.path:
        with suppress(OSError, ValueError, KeyError, TypeError):
            file = tomllib.loads(Path(folder, "pyproject.toml").read_text("utf-8"))
            publisher, project = file["tool"]["flwr"]["app"]["publisher"], file["project"]
            return f"{publisher}/{project['name']} {project['version']}"[:200]
    return None


def say_once_a_run(context: Context, topic: str, text: str, warn: bool = True) -> None:
    """Log one text on a topic, although a stock SuperNode has a new process for each message."""
    said = context.state.config_records.get("mvu-said", ConfigRecord())
    if topic not in said:
        context.state["mvu-said"] = ConfigRecord({**said, topic: True})
        log_once(text, logging.WARNING if warn else logging.INFO)


@contextmanager
def _in_state(context: Context, writes: bool) -> Iterator[Balance]:
    """The state lasts for one run, so its account is the run's too."""
    stored = context.state.config_records.get("mvu-spend", ConfigRecord({"entries": "[]"}))
    account = Account.from_json(json.loads(str(stored["entries"])))
    yield (balance := Balance(account, account, 0, set(str(stored.get("contexts", "")).split())))
    if writes:
        entries, answered = json.dumps(account.to_json()), " ".join(balance.answered)
        context.state["mvu-spend"] = ConfigRecord({"entries": entries, "contexts": answered})
