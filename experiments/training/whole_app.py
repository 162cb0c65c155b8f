"""A ready app inside this process: its real server, mod and nodes, without Flower's transport."""

import json
import logging
import tempfile
from pathlib import Path
from typing import Any

from flwr.app import Context, RecordDict

from experiments.support.results import Row
from flwr_mvu import LocalGrid
from flwr_mvu.check.app import App
from flwr_mvu.cli.ready_apps import prepare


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


def run_here(folder: Path, config: dict[str, Any], nodes: int, ledgers: Path | None = None) -> None:
    """Run the app in this folder on a `LocalGrid`. With `ledgers`, a folder, its nodes are real."""
    node_configs = []
    for partition in range(nodes):
        node_config = {"partition-id": partition, "num-partitions": nodes}
        if ledgers:
            node_config |= limited_node_config(config["mvu-epsilon"], ledgers / f"{partition}.db")
        node_configs.append(node_config)
    app = App.read(folder, {})
    LocalGrid(app.load("clientapp"), node_configs, config).run_app(app.load("serverapp"))


def run_ready_app(name: str, overrides: str, data: str, *, limited: bool = False) -> Row:
    """Return the run's metrics.json. If it is `limited`, each node has a limit and a ledger."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as temporary:
        output = Path(temporary)
        folder, config = prepare(name, overrides.split(), data, output)
        run_here(folder, config, config["num-nodes"], ledgers=output if limited else None)
        return dict(json.loads((output / "metrics.json").read_text()))
