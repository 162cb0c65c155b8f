"""Mistakes that people make, on a stock SuperNode and on `flwr-mvu node`, with no setting."""

import json
import shutil
from pathlib import Path

import pytest

from experiments.benchmarks.nodes import start_supernode
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import RunFailed, run_on
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.deploy.local import LocalFederation
from tests.deploy.helpers import cli
from tests.flower.node.test_real_nodes import reports

APP = Path(__file__).parent / "mistakes"
LIMIT = {"mvu-epsilon": 30.0, "mvu-adjacency": "add-remove", "partition-id": 0}


def app_with(folder, client, server="train"):
    """Return a copy of the app with these components."""
    app = shutil.copytree(APP, folder / f"{client}-{server}")
    project = (app / "pyproject.toml").read_text()
    project = project.replace("CLIENT", client).replace("SERVER", server)
    (app / "pyproject.toml").write_text(project.replace("FOLDER", folder.as_posix()))
    return app


class Nodes(LocalFederation):
    """Ours, a stock one with a limit, and later a stock one with nothing in its config."""

    def __init__(self, folder):
        super().__init__(folder, [LIMIT] * 3)
        self.folder, self.environment["MISTAKES_FOLDER"] = folder, str(folder)

    def run(self, app, **config):
        self.approve(bundle := Bundle.build(app, config))
        run_on(self.federation, bundle, lambda line: None)

    def refusal(self, app, **config):
        """Return why the run has failed. It has added to no ledger."""
        before = self.reports()
        with pytest.raises(RunFailed) as failure:
            self.run(app, **config)
        assert self.reports() == before
        return str(failure.value)

    def reports(self):
        return [reports(site.ledger) for site in self.sites[:2]]


def names_both(refusal):
    return "site-1" in refusal and "site-2" in refusal


def test_no_mistake_leaks_or_spends_on_real_nodes(tmp_path):
    with Nodes(tmp_path) as nodes:
        nodes.start_federation()
        nodes.start_node(nodes.sites[0])
        start_supernode(nodes, nodes.sites[1])

        refusal = nodes.refusal(app_with(tmp_path, "forgotten"))
        assert "ClientApp(mods=[...])" in refusal
        assert names_both(refusal)
        assert not (tmp_path / "got-a-model").exists()

        refusal = nodes.refusal(app_with(tmp_path, "on_one_handler"))
        assert "does not see the messages of evaluate.default" in refusal
        assert names_both(refusal)

        refusal = nodes.refusal(app_with(tmp_path, "behind_another"))
        assert "logging_mod runs around MVUMod" in refusal
        assert names_both(refusal)

        refusal = nodes.refusal(app_with(tmp_path, "ordinary", "ask_and_train"))
        assert "mvu-allow-noisy" in refusal
        exact = json.loads((tmp_path / "exact.json").read_text())
        assert len(exact) == 4
        assert all("this node blocks metrics" in each for each in exact)

        refusal = nodes.refusal(app_with(tmp_path, "batch_norm"), **{"mvu-examples": 1000})
        assert "BatchNorm mixes examples" in refusal

        cli("new", devices := tmp_path / "devices", "--devices", "--no-torch")
        real = {"mvu-allow-noisy": True, "simulated-devices": 0, "num-server-rounds": 1}
        real |= {"mvu-mechanism": "mvu", "mvu-delta": 1e-5}  # The last run adds to its ledgers.
        nodes.run(devices, **real)
        paid_for = (devices / "model.npz").read_bytes()
        assert nodes.reports() == [1, 1]
        refusal = nodes.refusal(devices, **real)
        assert "Nothing was trained" in refusal
        assert names_both(refusal)
        assert (devices / "model.npz").read_bytes() == paid_for

        start_supernode(nodes, nodes.sites[2], {"partition-id": 2, "num-partitions": 3})
        in_code = {"nodes": 3, "mvu-on-top": True, "mvu-allow-noisy": True}
        refusal = nodes.refusal(app_with(tmp_path, "relative_ledger", "in_code"), **in_code)
        assert "site-3: this node is not simulated, so it needs a ledger" in refusal
        assert """--node-config 'mvu-ledger="/""" in (nodes.logs / "site-3.log").read_text()

        nodes.run(app_with(tmp_path, "nobody_over_100", "in_code"), **in_code)
        assert [*nodes.reports(), reports(tmp_path / "in-code.db")] == [2, 2, 1]
        for site in nodes.sites:
            assert (
                "hidden from the server" in (nodes.logs / f"{site.settings.name}.log").read_text()
            )


def test_the_same_apps_need_no_set_up_in_flowers_simulation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Simulation(tmp_path / "logs") as flower:
        flower.run(app_with(tmp_path, "ordinary", "ask_and_train"), 2, {})
    assert json.loads((tmp_path / "exact.json").read_text()) == ["0.25"] * 4
    assert json.loads((tmp_path / "result.json").read_text())["mvu-payloads"] == 2
    with Simulation(tmp_path / "logs") as flower:
        flower.run(app_with(tmp_path, "relative_ledger", "in_code"), 2, {})
    assert reports(tmp_path / "spend.db") == 2
