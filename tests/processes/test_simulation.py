"""Flower's simulation engine, started as `make demo` starts it."""

import contextlib
import csv
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

from experiments.benchmarks import examples
from experiments.benchmarks.local_grid import local_accuracies
from flwr_mvu.cli.new import new
from flwr_mvu.deploy.coordinator.runs import RunFailed
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.deploy.processes import family

ROOT = Path(__file__).parents[2]
SMALL_APP = Path(__file__).parent / "app"
FEATURES = 3969
PARAMETERS = 10 * (FEATURES + 1)
ONE_BIT = 32 + PARAMETERS // 8 + 1


def run_and_watch(command, output):
    """Run a command, and return its exit code and every process that it was seen to start."""
    mark, seen, deadline = {"STARTED_BY": str(output)}, set(), time.monotonic() + 400
    with output.open("w") as file:
        demo = subprocess.Popen(command, cwd=ROOT, env=os.environ | mark, stdout=file, stderr=file)
    while demo.poll() is None:
        seen |= family(mark)
        time.sleep(1)
        if time.monotonic() > deadline:
            demo.terminate()
    return demo.returncode, seen | family(mark)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def run_demo(words, folder):
    """Run a demo on the sample, see that it leaves no process, and return what it has printed."""
    command = [sys.executable, "-m", "flwr_mvu.cli", "demo", *words, "--data", "mlxtend"]
    code, started = run_and_watch([*command, "--output", folder], folder / "printed")
    printed = (folder / "printed").read_text()
    assert code == 0, printed
    assert re.search(r"accuracy .*% +epsilon .* uploaded [1-9]", printed)
    assert len(started) > 4
    assert not any(map(is_alive, started))
    return " ".join(printed.split())


def check_saved_run(folder, unit, bytes_per_report):
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["accuracy"] > 0.4
    assert (metrics["unit"], metrics["bytes_per_report"]) == (unit, bytes_per_report)
    assert sum(array.size for array in np.load(folder / "model.npz").values()) == PARAMETERS
    assert (folder / "training.png").read_bytes().startswith(b"\x89PNG")
    return metrics


@pytest.mark.usefixtures("long_temporary_folder")
def test_the_device_demo_learns_and_prints_both_epsilons(tmp_path):
    printed = run_demo(["cross_device", "--set", "mvu-batches=20", "mvu-epsilon=30"], tmp_path)
    check_saved_run(tmp_path, "device", ONE_BIT)
    assert "at epsilon 30 for each device (zero-out" in printed
    under_replace = re.search(r"epsilon of (\S+) for mvu, by the tight accountant", printed)
    assert 60 < float(under_replace[1]) < 120  # Twice the distance costs two to four times as much.


@pytest.mark.usefixtures("long_temporary_folder")
def test_the_plain_demo_compares_three_mechanisms_and_keeps_earlier_results(tmp_path):
    (tmp_path / "gaussian").mkdir()
    earlier = ("compare.csv", "gaussian/model.npz")
    for name in earlier:
        (tmp_path / name).write_text("earlier")
    printed = run_demo(["--set", "num-nodes=2", "mvu-rounds=8", "split=dirichlet"], tmp_path)
    assert "a sample of 5,000 MNIST images, held by 2 silos" in printed
    assert "the two others on a LocalGrid" in printed
    assert "by the tight accountant" in printed

    with (tmp_path / "compare.csv").open() as file:
        rows = {row["mechanism"]: row for row in csv.DictReader(file)}
    sizes = {"mvu": ONE_BIT, "gaussian": 32 + 4 * PARAMETERS, "signsgd": ONE_BIT}
    assert list(rows) == list(sizes)
    for name, row in rows.items():
        metrics = check_saved_run(tmp_path / name, "example", sizes[name])
        assert float(row["accuracy"]) == metrics["accuracy"]
        assert 2.9 < float(row["epsilon_spent"]) <= float(row["epsilon"]) == 3
        training_rounds = 8
        assert int(row["bytes_up"]) == training_rounds * sizes[name]
        changes = (training_rounds - 1) * PARAMETERS * 3 // 8
        exact = training_rounds * 4 * (PARAMETERS + FEATURES)
        assert changes < int(row["bytes_down"]) < exact / 5
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    [aside] = tmp_path.glob("earlier-*")
    assert [(aside / name).read_text() for name in earlier] == ["earlier"] * 2


def test_a_failed_run_is_reported(tmp_path):
    with Simulation(tmp_path) as flower, pytest.raises(RunFailed, match="The run has failed"):
        flower.run(SMALL_APP, 2, {"mvu-epsilon": -1.0})


def test_a_thousand_nodes(tmp_path):
    config = {"nodes": 1000, "rounds": 5, "dimension": 1000, "mvu-reports": 2}
    with Simulation(tmp_path) as flower:
        flower.run(SMALL_APP, 1000, config | {"output": str(tmp_path / "out.json")})
    result = json.loads((tmp_path / "out.json").read_text())
    assert [each["mvu-payloads"] for each in result["rounds"]] == [1000, 1000]
    assert 7.84 <= result["rounds"][-1]["mvu-epsilon"] <= 8
    assert result["moved"] == pytest.approx(2, abs=0.6)  # Seven deviations.


def test_two_nodes_run_the_devices_of_a_new_app(tmp_path):
    new(tmp_path / "phones", devices=True, torch=False)
    config = {"simulated-devices": 400, "online": 0.5, "num-server-rounds": 5, "mvu-epsilon": 20.0}
    with Simulation(tmp_path / "logs") as flower:
        flower.run(tmp_path / "phones", 2, config)
    log = (tmp_path / "logs/run.log").read_text()
    payloads = list(map(int, re.findall(r"'mvu-payloads': (\d+)", log)))
    assert 160 < payloads[0] <= 200
    assert 320 < sum(payloads) < 400
    accuracy, epsilon = re.search(r"Final accuracy: (\S+) at epsilon ([\d.]+)", log).groups()
    assert (float(accuracy) > 0.7, epsilon) == (True, "20")


def test_the_pytorch_quickstart_needs_only_the_mod_and_the_wrapper(tmp_path):
    with Simulation(tmp_path) as flower:
        flower.run(ROOT / "examples/quickstart", 2, {"output": str(tmp_path / "model.pt")})
    log, state = (tmp_path / "run.log").read_text(), torch.load(tmp_path / "model.pt")
    assert log.count("'mvu-payloads': 2") == log.count("Server evaluation") - 1 == 3
    assert "Client evaluation" not in log
    assert log.count("noise will swamp") == 1
    assert state["1.weight"].tolist() != [1] * 6


def test_an_example_starts_to_learn_under_flwr_run():
    assert examples.accuracy("torch_cnn", **{"num-server-rounds": 8}) > 30


@pytest.mark.usefixtures("long_temporary_folder")
def test_the_readmes_example(tmp_path):
    readme, app = (ROOT / "README.md").read_text("utf-8"), tmp_path / "app"
    app.mkdir()
    for language, name in (("python", "private.py"), ("toml", "pyproject.toml")):
        [code] = re.findall(rf"```{language}\n(.*?)```", readme, re.DOTALL)
        (app / name).write_text(code)
    with Simulation(tmp_path / "logs") as flower:
        flower.run(app, 2, {})
    log = (tmp_path / "logs/run.log").read_text()
    printed = dict(re.findall(r"(Accuracy|Epsilon): ([\d.]+)", log))
    assert float(printed["Accuracy"]) > 0.85
    assert 0.98 <= float(printed["Epsilon"]) <= 1
    assert "deprecat" not in log.lower()
    [local] = local_accuracies(app, runs=1)
    assert local == pytest.approx(float(printed["Accuracy"]), abs=0.1)
