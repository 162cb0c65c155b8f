"""Both kinds of real node keep the server's very copy of the model from one message to the next."""

import json
import shutil
from pathlib import Path

from experiments.benchmarks.nodes import start_supernode
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.protocol.rounding import change_bytes


def test_a_secure_sum_of_both_kinds_of_node_gets_changes_of_two_bits(tmp_path):
    """Masks cancel only if the members' copies are equal bit for bit."""
    app = shutil.copytree(Path(__file__).parent / "app", tmp_path / "app")
    with (app / "pyproject.toml").open("a") as file:
        file.write("mvu-download-bits = 2\n")
    output = tmp_path / "out.json"
    config = {"mvu-secure-sum": True, "rounds": 2, "nodes": 2, "output": str(output)}
    with LocalFederation(tmp_path, [{"mvu-epsilon": 8.0}] * 2) as local:
        local.start_federation()
        local.start_node(local.sites[0])
        start_supernode(local, local.sites[1])
        bundle = Bundle.build(app, config)
        local.approve(bundle)
        run_on(local.federation, bundle, lambda line: None)

    rounds = json.loads(output.read_text())["rounds"]
    assert [each["mvu-payloads"] for each in rounds] == [2, 2]
    assert rounds[1]["mvu-download-bytes"] == 2 * (1 + change_bytes(100_000, bits=2))
