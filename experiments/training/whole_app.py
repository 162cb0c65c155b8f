"""A ready app inside this process: its real server, mod and nodes, without Flower's transport."""

import json
import logging
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.supercore.task_identity import TaskIdentity

from experiments.support.results import Row
from flwr_mvu.check.app import App
from flwr_mvu.cli.ready_apps import prepare

_SERVER_ID = 1


def limited_node_config(epsilon: float, ledger: Path) -> dict[str, Any]:
    """Return the node config of an operator who protects each example."""
    return {"mvu-epsilon": epsilon, "mvu-unit": "example", "mvu-ledger": str(ledger)}


def new_context(
    run_config: dict[str, Any], node_config: dict[str, Any] | None = None, node_id: int = 1
) -> Context:
    """Return a Flower context with an empty state."""
    return Context(
        run_id=1,
        node_id=node_id,
        node_config=dict(node_config or {}),
        state=RecordDict(),
        run_config=dict(run_config),
    )


def allow_messages() -> None:
    """Give this process the identity without which Flower lets it make no message."""
    TaskIdentity.run_id = 1
    TaskIdentity.task_id = 1
    TaskIdentity.node_id = _SERVER_ID


class InProcessGrid:
    """A grid whose nodes answer in turn. With `ledgers`, a folder, each has an operator's limit."""

    def __init__(
        self, client: Any, config: dict[str, Any], nodes: int, ledgers: Path | None = None
    ) -> None:
        allow_messages()
        self._client = client
        self._contexts = {}
        for partition in range(nodes):
            node_config = {"partition-id": partition, "num-partitions": nodes}
            if ledgers:
                ledger = ledgers / f"{partition}.db"
                node_config |= limited_node_config(config["mvu-epsilon"], ledger)
            node_id = _SERVER_ID + 1 + partition
            self._contexts[node_id] = new_context(config, node_config, node_id)

    def get_node_ids(self) -> list[int]:
        """Return the ids of all nodes."""
        return list(self._contexts)

    def send_and_receive(self, messages: Iterable[Message], timeout: Any = None) -> list[Message]:
        """Return each node's reply to its message."""
        return [
            self._client(message, self._contexts[message.metadata.dst_node_id])
            for message in messages
        ]


def run_here(folder: Path, config: dict[str, Any], nodes: int, ledgers: Path | None = None) -> None:
    """Run the app in this folder on an `InProcessGrid`."""
    app = App.read(folder, {})
    client = app.load("clientapp")
    server = app.load("serverapp")
    server(InProcessGrid(client, config, nodes, ledgers), new_context(config))


def run_ready_app(name: str, overrides: str, data: str, *, limited: bool = False) -> Row:
    """Return the run's metrics.json. If it is `limited`, each node has a limit and a ledger."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as temporary:
        output = Path(temporary)
        folder, config = prepare(name, overrides.split(), data, output)
        run_here(folder, config, config["num-nodes"], ledgers=output if limited else None)
        return dict(json.loads((output / "metrics.json").read_text()))
