"""A federation that 0.3.0 set up runs the study that its sites approved then."""

import json
import subprocess
import sys

import pytest

from flwr_mvu.deploy.processes import Processes, free_port
from tests.formats.archives import unpacked

SITES = ("north", "south")
STORED_PORT = "port = 23917"


def test_the_stored_approvals_keys_and_tables_serve_a_run(tmp_path):
    """Its server's certificate has expired, and renews itself."""
    folder = unpacked("0.3.0", "federation", tmp_path)
    port = f"port = {free_port()}"
    for invitation in folder.glob("*/invitation.toml"):
        invitation.write_text(invitation.read_text().replace(STORED_PORT, port))
    for party in ("fed", *SITES):
        (folder / party).chmod(0o700)  # Unpacking sets no folder's mode.
    processes = Processes(tmp_path / "flower", tmp_path / "logs")
    command = [sys.executable, "-m", "flwr_mvu.cli"]

    def output_of(*words):
        done = subprocess.run(
            [*command, *words],
            cwd=folder,
            env=processes.environment,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    try:
        processes.start("fed", [*command, "federation", "start", "fed"], folder)
        for site in SITES:
            processes.start(site, [*command, "node", "start", site], folder)
        output_of("run", "visits", "--federation", "fed")
    finally:
        processes.kill()

    metrics = json.loads((folder / "fed/outputs/metrics.json").read_text())
    assert metrics["sites_with_limits"] == 2
    assert metrics["analyses"].keys() == {"baseline", "main", "prediction"}
    for site in SITES:
        status = json.loads(output_of("node", "status", site, "--json"))
        assert 0 < status["epsilon"] == pytest.approx(metrics["epsilon"])
        assert status["epsilon"] <= 1
        assert [each["id"][:12] for each in status["approved"]] == ["abadb2f1cd49"]
