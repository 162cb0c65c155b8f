"""What a message costs a node as its ledger grows. `experiments.benchmarks.growth` runs it."""

import itertools
import json
import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp

from experiments.benchmarks import timed_app
from flwr_mvu import LocalGrid, MVUMod
from flwr_mvu.accounting import integrity, rows
from flwr_mvu.accounting.database import transaction
from flwr_mvu.flower.records import with_request
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.protocol.messages import RESERVES, Request

Step = Callable[[], float]
"""Does the next piece of work, and returns its seconds of CPU."""

_PLANNED_REPORTS = 2000
_RUN_CONFIG = timed_app.RUN_CONFIG | {"mvu-rounds": _PLANNED_REPORTS}
_MODEL = ArrayRecord([np.zeros(timed_app.PARAMETERS, np.float32)])
_TABLES_BY_ACCOUNT = ("spend", "runs", "run_notes", "sessions", "replies")


class Nodes:
    """Nodes on a LocalGrid, which get the messages that a strategy would send."""

    def __init__(self, nodes: int | list[dict[str, float | str]], ledger: Path | None) -> None:
        client = ClientApp(mods=[MVUMod(ledger=ledger)])
        client.train()(timed_app.train)
        self.grid = LocalGrid(client, nodes, _RUN_CONFIG)
        self.ids = list(self.grid.contexts)
        self.run = "run"
        self._requests = itertools.count()
        note_strategy()

    def greet(self, node: int) -> None:
        """Have a node reserve a few reports for the run."""
        plan = {"training": 1}
        self._send(node, Request(hello=RESERVES, run=self.run, plan=plan), RecordDict())

    def ask(self, node: int) -> float:
        """Have a node report, and return the seconds of CPU that the message takes."""
        request = Request(run=self.run, request=f"{next(self._requests):016x}")
        return self._send(node, request, RecordDict({"arrays": _MODEL}))

    def _send(self, node: int, request: Request, content: RecordDict) -> float:
        message = Message(with_request(content, request), node, "train")
        began = time.process_time()
        [reply] = self.grid.send_and_receive([message])
        seconds = time.process_time() - began
        if reply.has_error():
            raise RuntimeError(f"A node has refused, so the times mean nothing: {reply.error}")
        return seconds


def among(count: int, ledger: Path | None) -> Step:
    """Return a step that asks a random one of so many simulated nodes, which have all reported.

    The first node really has, and the others get copies of its state and of its rows.
    """
    nodes = Nodes(count, ledger)
    first = nodes.ids[0]
    nodes.greet(first)
    nodes.ask(first)
    contexts = nodes.grid.contexts
    for context in contexts.values():
        context.state = contexts[first].state
    share_of_a_check = 0.0
    if ledger:
        _copy_first_account(ledger, count)
        share_of_a_check = _seconds_of_checking_for_each_write(ledger)
    rng = random.Random(0)
    return lambda: nodes.ask(rng.choice(nodes.ids)) + share_of_a_check


def after(reports: int, ledger: Path, *, each_in_a_new_run: bool) -> Step:
    """Return a step that asks one real node, which has sent so many reports."""
    nodes = Nodes([{"mvu-epsilon": 8.0, "mvu-ledger": str(ledger)}], ledger=None)
    [node] = nodes.ids
    nodes.greet(node)
    runs = itertools.count()

    def step() -> float:
        if each_in_a_new_run:
            nodes.grid.run_app(lambda grid, context: None)
            nodes.run = f"run {next(runs)}"
        return nodes.ask(node)

    for _ in range(reports):
        step()
    return step


def _copy_first_account(ledger: Path, count: int) -> None:
    with transaction(ledger, writes=True) as connection:
        by_account = {table: rows.read(connection, table) for table in _TABLES_BY_ACCOUNT}
        [(key, *bounds)] = rows.read(connection, "bounds")
        [_, *scheme] = json.loads(key)
        [(context,)] = rows.read(connection, "contexts")
        for account in map(str, range(1, count)):
            for table, [(_, *values)] in by_account.items():
                rows.write(connection, table, account, *values)
            rows.write(connection, "bounds", json.dumps([account, *scheme]), *bounds)
            rows.write(connection, "contexts", account + context.removeprefix("0"))


def _seconds_of_checking_for_each_write(ledger: Path) -> float:
    """Return a write's share of the whole file's check, which is too rare to be sampled."""
    with closing(sqlite3.connect(ledger)) as connection:
        began = time.process_time()
        integrity.check_file(connection)
        return (time.process_time() - began) / integrity.writes_between_checks(connection)
