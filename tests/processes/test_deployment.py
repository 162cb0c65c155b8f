"""Training on real nodes, with TLS and authentication, through a series of faults."""

import json
from pathlib import Path

from experiments.benchmarks.nodes import start_supernode
from flwr_mvu.accounting.bounds.renyi import to_epsilon
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.local import LocalFederation
from tests.processes.faults import kill_superlink, once_each

APP = Path(__file__).parent / "app"
NODES, REPORTS = 3, 5
LIMIT = {"mvu-epsilon": 8.0, "mvu-block-metrics": False}
"""Each test begins with a run without privacy."""


def run(local, config, on_line=lambda line: None):
    output = local.logs / "out.json"
    local.approve(bundle := Bundle.build(APP, config | {"output": str(output)}))
    run_on(local.federation, bundle, on_line)
    return json.loads(output.read_text())


def test_the_budget_survives_a_killed_node_a_killed_server_and_a_second_run(tmp_path):
    def reports():
        return [sum(entry.reports for entry in site.statement().entries) for site in local.sites]

    def restart_node():
        local.kill("site-1")
        local.start_node(local.sites[0])

    with LocalFederation(tmp_path, [LIMIT] * NODES) as local:
        local.start_federation()
        local.start_node(local.sites[0]), local.start_node(local.sites[1])
        start_supernode(local, local.sites[2])
        plain = run(local, {"private": False, "rounds": 1})

        # Flower's own node ends with a SuperLink that has forgotten it.
        local.kill("site-3")
        kill_superlink(local)
        local.start_node(local.sites[2])
        config = {"mvu-reports": REPORTS, "rounds": 3, "mvu-checkpoint": str(tmp_path / "s.npz")}
        faults = {"[ROUND 2/": lambda: kill_superlink(local), "Resuming after": restart_node}
        resumed = run(local, config, once_each(faults))
        assert not faults
        assert [each["mvu-payloads"] for each in resumed["rounds"]] == reports() == [3, 3, 3]

        # A new run knows nothing of the past, and asks for everything again.
        second = run(local, {"mvu-reports": REPORTS, "rounds": REPORTS})
        assert reports() == [REPORTS] * NODES
        assert sum(r["mvu-payloads"] for r in second["rounds"]) == NODES * (REPORTS - 3)

    for site in local.sites:
        assert 7.84 <= to_epsilon(total_cost(site.statement().entries).rdp, 1e-5) <= 8
    assert 30 * max(resumed["reply_bytes"]) < min(plain["reply_bytes"])


def test_a_secure_sum_goes_on_without_a_member_that_has_left(tmp_path):
    config = {"mvu-secure-sum": True, "mvu-reports": 5, "rounds": 4, "nodes": 2, "timeout": 40}
    with LocalFederation(tmp_path, [LIMIT] * NODES) as local:
        local.start_federation()
        local.start_node(local.sites[0]), local.start_node(local.sites[1])
        start_supernode(local, local.sites[2])
        run(local, {"private": False, "rounds": 1})  # It waits for all three.
        leave = {"[ROUND 2/": lambda: local.federation.remove(["site-3"])}
        rounds = run(local, config, once_each(leave))["rounds"]

    assert [each["mvu-payloads"] for each in rounds] == [3, 0, 2, 2]
    for site in local.sites:
        cost = total_cost(site.statement().entries)
        assert cost.epsilon(1e-5) <= rounds[-1]["mvu-epsilon"] <= 8
        assert cost.epsilon(1e-5) < cost.local.epsilon(1e-5) <= rounds[-1]["mvu-local-epsilon"]
    assert "follows the protocol" not in (tmp_path / "fed/logs/run.log").read_text()
