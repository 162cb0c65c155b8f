"""An app from `flwr-mvu new`, in a process of its own that gets a signal."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from flwr_mvu.accounting.ledger import read_ledger

ROUNDS = 6
NODES = 2
PROGRAM = f"""
import signal, sys, time, tomllib
from pathlib import Path
from flwr_mvu import LocalGrid

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
sys.path.insert(0, ".")
from trial_app import client_app, server_app

ledgers, stop_after = Path(sys.argv[1]), int(sys.argv[2])

class Grid(LocalGrid):
    reports = 0

    def replies_to(self, message):
        replies = super().replies_to(message)
        self.reports += replies[0].has_content() and "payloads" in replies[0].content["mvu"]
        if self.reports == stop_after:
            print("in flight", flush=True)
            time.sleep(600)
        return replies

config = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
limit = {{"mvu-epsilon": 1.0, "mvu-adjacency": "add-remove"}}
nodes = [
    limit | {{"partition-id": node, "mvu-ledger": str(ledgers / f"{{node}}.db")}}
    for node in range({NODES})
]
Grid(client_app.app, nodes, config | {{"num-server-rounds": {ROUNDS}}}).run_app(server_app.app)
"""


def start(app, ledgers, stop_after=-1):
    command = [sys.executable, "-c", PROGRAM, ledgers, str(stop_after)]
    return subprocess.Popen(
        command, cwd=app, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def stop_in_flight(process, stop):
    with process:
        try:
            assert "in flight\n" in process.stdout
        finally:
            process.send_signal(stop)
        process.communicate()
    assert process.returncode == -stop


@pytest.mark.skipif(os.name != "posix", reason="It sends signals.")
def test_ctrl_c_and_a_kill_lose_nothing(command, tmp_path, checkpoints):
    app = tmp_path / "trial_app"
    command("new", app, "--no-torch")
    stop_in_flight(start(app, tmp_path, stop_after=3), signal.SIGINT)
    stop_in_flight(start(app, tmp_path, stop_after=6), signal.SIGKILL)

    edited = shutil.copytree(app, tmp_path / "edited")
    with (edited / "trial_app/data.py").open("a") as file:
        file.write("CLASSES = 3\n")
    log, _ = start(edited, tmp_path).communicate()
    assert "has another version of the app's code" in log
    assert "Final accuracy" not in log

    moved = app.rename(tmp_path / "moved")
    log, _ = start(moved, tmp_path).communicate()
    [checkpoint] = checkpoints.glob("*.npz")
    assert f"Resuming after round 3 from {checkpoint}" in log
    assert "at epsilon 1\n" in log
    assert log.count("'mvu-payloads': 2") == ROUNDS - 3
    for node in range(NODES):
        [entry] = read_ledger(tmp_path / f"{node}.db")[""].values()
        assert entry.reports == ROUNDS
