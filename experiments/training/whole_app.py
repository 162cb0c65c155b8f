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


def limit(epsilon: float, ledger: Path) -> dict[str, Any]:
    """Return the node config of an operator who protects each example."""
    return {"mvu-epsilon": epsilon, "mvu-unit": "example", "mvu-ledger": str(ledger)}


class OneProcess:
    """A grid whose nodes answer in turn. With `ledgers`, a folder, each has an operator's limit."""

    def __init__(
        self, client: Any, config: dict[str, Any], nodes: int, ledgers: Path | None = None
    ) -> None:
        TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
        node_configs: list[dict[str, Any]] = [
            {"partition-id": n, "num-partitions": nodes} for n in range(nodes)
        ]
        for n, own in enumerate(node_configs) if ledgers else ():
            own |= limit(config["mvu-epsilon"], Path(ledgers or "", f"{n}.db"))
        self._client, self._contexts = (
            client,
            {
                node: Context(1, node, dict(own), RecordDict(), config)
                for node, own in enumerate(node_configs, start=2)
            },
        )

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def send_and_receive(self, messages: Iterable[Message], timeout: Any = None) -> list[Message]:
        return [self._client(each, self._contexts[each.metadata.dst_node_id]) for each in messages]


def run_here(folder: Path, config: dict[str, Any], nodes: int, ledgers: Path | None = None) -> None:
    """Run the app in this folder."""
    client, server = map(App.read(folder, {}).load, ("clientapp", "serverapp"))
    server(OneProcess(client, config, nodes, ledgers), Context(1, 1, {}, RecordDict(), config))


def run_ready_app(name: str, overrides: str, data: str, limited: bool = False) -> Row:
    """Return the run's metrics.json."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as output:
        folder, config = prepare(name, overrides.split(), data, Path(output))
        run_here(folder, config, config["num-nodes"], Path(output) if limited else None)
        return dict(json.loads((Path(output) / "metrics.json").read_text()))
