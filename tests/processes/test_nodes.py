"""What the node promises, with real processes on loopback."""

import itertools
import json
import ssl
import subprocess
import sys
import threading

import httpx
import pytest
import tomli_w
from flwr.proto.control_pb2 import ListRunsRequest

from experiments.support.relay import Relay
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.deploy.adapter import Control, Rejected
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import RunFailed, run_on
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.deploy.node.service import Service
from flwr_mvu.deploy.node.site import node_config_for
from tests.browser import rendered
from tests.deploy.helpers import LACKS_APPROVAL, NOT_APPROVED, STUDY, cli, federation_in, raw_app
from tests.processes.faults import kill, kill_superlink, once_each, soon


def study(folder, sites, rounds):
    settings = {"num-nodes": sites, "mvu-rounds": rounds, "mvu-secure-sum": True, "timeout": 200}
    return Bundle.build(STUDY, settings | {"output": str(folder / "out")})


def assert_it_ended_rightly(local, rounds):
    metrics = json.loads((local.logs.parent / "out/metrics.json").read_text())
    assert (metrics["rounds"], metrics["sites"]) == (rounds, len(local.sites))
    assert metrics["sites_evaluated"] == len(local.sites)
    assert metrics["auc"] is None or metrics["auc-low"] <= metrics["auc"] <= metrics["auc-high"]
    for site in local.sites:
        statement = site.statement()
        reports = {entry.scheme.share: entry.reports for entry in statement.entries}
        assert reports == {"statistics": 1, "training": rounds, "evaluation": 1}
        assert statement.epsilon == pytest.approx(metrics["epsilon"])
        assert 0.99 < statement.epsilon <= 1
        assert sum(event.spend for event in site.records.audit()) == pytest.approx(
            statement.epsilon
        )


def test_nothing_runs_that_is_not_approved(tmp_path):
    def printed_by(bundle):
        lines = []
        try:
            run_on(local.federation, bundle, lines.append)
        except RunFailed as error:
            lines.append(f"FAILED {error}")
        return "".join(lines)

    def runs():
        return set(local.federation.control()._call("ListRuns", ListRunsRequest()).run_dict)

    def assert_refused(bundle):
        printed = printed_by(bundle)
        assert LACKS_APPROVAL in printed.partition("FAILED")[2], printed
        assert "got" not in printed.split()
        assert not mark.exists()
        assert not any(site.statement().entries for site in local.sites)

    app, mark = raw_app(tmp_path)
    with federation_in(tmp_path, **{"mvu-block-metrics": False}) as local:
        local.start_all()
        assert_refused(raw := Bundle.build(app, {}))
        local.approve(raw), local.approve(study(tmp_path, 2, 2))
        with (app / "raw_client.py").open("a") as file:
            file.write(" ")
        assert_refused(changed := Bundle.build(app, {}))
        assert_refused(Bundle.read(raw.content, {"rate": 2}))
        assert_refused(study(tmp_path, 2, 3))
        north = local.sites[0].folder
        waiting = json.loads(cli("node", "status", north, "--json"))["waiting"]
        assert (len(waiting), waiting[0]["id"]) == (3, changed.id)

        invitation, earlier_runs = local.federation.invitation, runs()
        with pytest.raises(Rejected, match="serves nodes alone"):
            Control(invitation.port, invitation.authority.encode()).submit(raw.content, {})
        trust = ssl.create_default_context(cadata=invitation.authority)
        with httpx.Client(verify=trust, trust_env=False) as client:
            for path, code in {
                "/v1/fleet/%2e%2e/control/start-run": 403,
                "/v1/control/list-runs?/v1/fleet/get-run": 403,
                "/v1/runtime/pull-messages": 403,
                "/v1/fleet/register-node": 403,
                "/v1/fleet/pull-messages": 401,
            }.items():
                kind = {"content-type": "application/protobuf"}
                answer = client.post(f"https://{invitation.address}{path}", headers=kind)
                assert answer.status_code == code, answer.text
        assert runs() == earlier_runs
        assert not mark.exists()

        # The same app does run as it was approved, and the officer is told.
        assert printed_by(raw).count("got ") == 2
    cli("ledger", north, "--report", tmp_path / "north.html")
    text = rendered(tmp_path / "north.html")["text"]
    assert "in 1 reply that flwr-mvu did not make private" in " ".join(text.split())
    assert text.count(NOT_APPROVED) == 4


def test_a_study_ends_rightly_although_its_processes_are_killed(tmp_path):
    def restart_node():
        local.kill("site-2")
        local.start_node(local.sites[1])

    def running():
        return json.loads(cli("node", "status", local.sites[0].folder, "--json"))["running"]

    def restart_federation():
        kill(local, "federation start")  # Its SuperLink is left behind.
        local.start_federation()

    with federation_in(tmp_path, 3) as local:
        local.start_all()
        local.approve(bundle := study(tmp_path, 3, 10))
        seen = []
        faults = {
            "[ROUND 2/": lambda: seen.extend(running()),
            "[ROUND 3/": lambda: kill(local, "spawn_main"),
            "[ROUND 5/": restart_node,
            "[ROUND 7/": lambda: kill_superlink(local),
            "[ROUND 9/": restart_federation,
        }
        run_on(local.federation, bundle, once_each(faults))
        soon(lambda: not running())
    assert (faults, [each["id"] for each in seen]) == ({}, [bundle.id])
    assert_it_ended_rightly(local, 10)


def test_answers_of_500_and_a_slow_line_that_breaks_lose_nothing(tmp_path, monkeypatch):
    """Every seventh call fails once the gateway has acted, and so does one that has a request."""
    calls, requests, lost = itertools.count(), itertools.count(), []

    def spoil(response):
        has_request = "poll" in response.url.path and "time" in response.headers
        if has_request and next(requests) == 3:
            lost.append(response)
        if response in lost or (not has_request and next(calls) % 7 == 0):
            response.status_code = 500

    for name, value in {"NO_PROXY": "fd00::/8", "ALL_PROXY": "socks4://127.0.0.1:1"}.items():
        monkeypatch.setenv(name, value)  # Flower's own clients fail on either.
    with (
        federation_in(tmp_path) as local,
        Relay(local.federation.invitation.port, bytes_per_second=20_000, break_seconds=1.3) as slow,
    ):
        slow.carry(local.sites[1])
        local.start_federation(), local.start_node(local.sites[1])
        local.approve(bundle := study(tmp_path, 2, 5))
        node = Service(local.sites[0])
        node._line._http.event_hooks["response"].append(spoil)
        (thread := threading.Thread(target=node.serve)).start()
        try:
            run_on(local.federation, bundle, lambda line: None)
        finally:
            node._stopped.set()
            local.kill("federation")
            thread.join()
    assert lost
    assert slow.breaks > 5
    assert_it_ended_rightly(local, 5)


def test_an_approved_torch_app_trains(tmp_path):
    def command(*words):
        whole = [sys.executable, "-m", "flwr_mvu.cli", *map(str, words)]
        done = subprocess.run(whole, capture_output=True, text=True, timeout=400, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    app, config = prepare(
        "cross_silo", ["num-nodes=2", "mvu-rounds=8", "mvu-epsilon=8"], "mlxtend", tmp_path
    )
    (settings := tmp_path / "settings.toml").write_text(tomli_w.dumps(config))
    limits = node_config_for(8.0, None, "")
    with LocalFederation(tmp_path, [limits | {"partition-id": n} for n in range(2)]) as local:
        shown = command("node", "approve", "site-1", app, "-c", settings, "--yes")
        assert "No findings" in shown, shown
        assert "Afterwards it will have spent 8" in " ".join(shown.split())
        with local.sites[1].approving(Bundle.build(app, config)):
            local.start_all()
        assert "Round 8 of 8" in command("run", app, "--federation", "fed", "-c", settings)
    assert json.loads((tmp_path / "metrics.json").read_text())["accuracy"] > 0.4
    assert all(7.8 < site.statement().epsilon <= 8 for site in local.sites)
