"""The commands of docs/deployment.md, as they stand, each party in a folder of its own.

To try another installation, set FLWR_MVU_BIN to the folder that has its `flwr-mvu`.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path

import pytest
import tomli_w

from flwr_mvu.cli.new_study import SITES, write_study
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.processes import Processes, family, free_port
from tests.browser import rendered
from tests.deploy.helpers import LACKS_APPROVAL

GUIDE = (Path(__file__).parents[2] / "docs/deployment.md").read_text("utf-8")


def commands(heading):
    return re.findall(r"```sh\n(.*?)```", GUIDE.split(f"## {heading}\n")[1].split("\n## ")[0], re.S)


def shortened(study):
    """Leave a study only its prediction, in two rounds of a secure sum."""
    project = tomllib.loads((study / "pyproject.toml").read_text("utf-8"))
    config = project["tool"]["flwr"]["app"]["config"]
    del config["analyses"]
    config |= {"mvu-rounds": 2, "mvu-secure-sum": True, "mvu-on-top": True}
    (study / "pyproject.toml").write_text(tomli_w.dumps(project), "utf-8")
    return study


def test_both_walk_throughs(tmp_path):
    processes, port = Processes(tmp_path / "flower", tmp_path / "logs"), free_port()
    environment, new_port = processes.environment, free_port()
    if other := os.environ.get("FLWR_MVU_BIN"):
        environment["PATH"] = os.pathsep.join([other, os.defpath])

    def own(text, party):
        text = text.replace("study.example.org --port 8443", f"localhost --port {port}")
        text = text.replace("new.example.org --port 9443", f"127.0.0.1 --port {new_port}")
        return text if party == "coordinator" else text.replace("north", party)

    def do(party, text, code=0):
        done = subprocess.run(
            ["bash", "-ec", own(text, party)], cwd=tmp_path / party, env=environment, text=True,
            input="y\n", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=400,
        )  # fmt: skip
        assert done.returncode == code, done.stdout
        return done.stdout

    def start(party, text):
        return processes.start(party, ["bash", "-c", f"exec {own(text, party)}"], tmp_path / party)

    def stop(running):
        for process in reversed(running):
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == int(re.findall(r"SuccessExitStatus=(\d+)", GUIDE)[0])
        assert not family({"FLWR_HOME": str(coordinator / "fed/flower")})

    def withdraw_and_move():
        """A short study with a secure sum is approved by all. Then one site thinks again."""
        withdraw, run_with_two, remove = commands("A site withdraws")
        move_server, move_node = commands("The server moves")
        bundle = Bundle.build(shortened(coordinator / "visits"), {})
        for site in SITES:
            with NodeFolder(tmp_path / site / site).approving(bundle):
                pass
        do("east", withdraw.replace("ID", bundle.short_id))
        do("coordinator", move_server)
        running = [start("coordinator", serve)]
        for site in SITES:
            shutil.copy(coordinator / "fed/invitation.toml", tmp_path / site)
            do(site, move_node)
            running.append(start(site, connect))
        assert f"east has {LACKS_APPROVAL}" in do("coordinator", run, code=1)
        assert "part of the run: east." in do("coordinator", run_with_two)
        assert "2 sites" in do("coordinator", remove)

    found, add, serve, offer, run = commands("The coordinator")
    new, join, connect, status, approve, report = commands("A site")
    write_study(tmp_path / "exports", "exports")
    (coordinator := tmp_path / "coordinator").mkdir()
    do("coordinator", found)
    for site in SITES:
        (tmp_path / site).mkdir()
        shutil.copy(tmp_path / f"exports/sites/{site}.csv", tmp_path / site / "export.csv")
        shutil.copy(coordinator / "fed/invitation.toml", tmp_path / site)
        do(site, new)
        shutil.copy(tmp_path / site / site / f"{site}-card.toml", coordinator)
    do("coordinator", add)
    try:
        running = [start("coordinator", serve)]
        for site in SITES:
            shutil.copy(coordinator / "fed/members.txt", tmp_path / site)
            do(site, join)
            running.append(start(site, connect))
        refused = do("coordinator", offer, code=1)
        assert all(part in refused for part in (LACKS_APPROVAL, *SITES))
        assert "Traceback" not in refused
        for site in SITES:
            [waiting] = re.findall(r"waiting:.*?\b([0-9a-f]{12})\b", do(site, status), re.S)
            assert waiting in refused
            assert "No code comes from the coordinator" in do(site, approve.replace("ID", waiting))
        assert "Round 48 of 48" in do("coordinator", run)
        stop(running)
    finally:
        processes.kill()

    metrics = json.loads((coordinator / "visits/outputs/metrics.json").read_text())
    assert (metrics["sites_with_limits"], metrics["rounds"]) == (3, 30)
    spent = json.loads(do("north", status.strip() + " --json"))["epsilon"]
    assert 0.99 < spent <= 1
    do("north", report)
    page = rendered(tmp_path / "north/north.html")
    events = [row[1].split()[0] for row in page["tables"]["audit"][1:]]
    assert events[:4] == ["offer", "refusal", "approval", "offer"]
    assert set(events[4:]) == {"reply"}
    for analysis in metrics["analyses"]:  # The log names each question.
        assert f"{analysis} (" in str(page["tables"]["audit"])

    try:
        withdraw_and_move()
    finally:
        processes.kill()
    metrics = json.loads((coordinator / "visits/outputs/metrics.json").read_text())
    assert (metrics["sites"], metrics["sites_with_limits"], metrics["rounds"]) == (2, 2, 2)
    now = {site: NodeFolder(tmp_path / site / site).statement().epsilon for site in SITES}
    assert now["east"] == pytest.approx(spent)
    assert now["north"] == pytest.approx(metrics["epsilon"])
    assert now["north"] == pytest.approx(now["south"])
    assert now["north"] > spent
