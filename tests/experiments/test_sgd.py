import csv
import importlib
import json
import secrets
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from experiments import train as command
from experiments.paper import private_sgd
from experiments.support.jobs import JobRunner
from experiments.training.peer import PeerRun, train_peer
from experiments.training.sgd import DeviceRun, train
from experiments.training.silos import SiloRun, SiloSetup, train_silos
from experiments.training.tuning import frontier, paper_grid
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from tests.flower.fakes import Grid, context


def assert_same_as_the_app(app, settings, loop, folder, monkeypatch):
    path, config = prepare(app, ["num-nodes=2", *settings], "mlxtend", folder)
    monkeypatch.syspath_prepend(path)
    client, server = (
        importlib.import_module(f"{app}.{side}_app").app for side in ("client", "server")
    )
    torch.manual_seed(0)
    server(Grid([client] * 2, config), context(run_config=config))

    figures, weights = loop()
    arrays = list(np.load(folder / "model.npz").values())
    stacked = [np.column_stack(arrays)] if len(arrays) <= 2 else arrays
    through_flower = np.concatenate([each.ravel() for each in stacked])
    assert np.linalg.norm(through_flower - weights) < 0.02 * np.linalg.norm(weights)
    saved = json.loads((folder / "metrics.json").read_text())
    assert all(saved[key] == figures[key] for key in ("epsilon", "adjacency", "bytes_per_report"))


def test_the_loop_and_the_cross_device_app_take_the_same_steps(tmp_path, monkeypatch):
    """Two rounds, momentum included, with the same MVU bits."""
    fixed = np.random.default_rng(0).integers(-(2**31), 2**31, 39_700, dtype=np.int32)
    monkeypatch.setattr(SecretStream, "integers", lambda self, count, dtype: fixed)
    monkeypatch.setattr("secrets.randbits", lambda bits: 5)
    loop = partial(train, DeviceRun("mlxtend", accountant="tight", batches=2))
    assert_same_as_the_app("cross_device", ["mvu-batches=2"], loop, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("model", "optimiser", "rounds"), [("scatter", "momentum", 4), ("convnet", "adam", 2)]
)
def test_the_loop_and_the_cross_silo_app_take_the_same_steps(
    model, optimiser, rounds, tmp_path, monkeypatch
):
    """Centring and two batches included, with next to no noise."""
    settings = [f"model={model}", f"optimiser={optimiser}", f"mvu-rounds={rounds}", "mvu-batches=2"]
    settings += ["mvu-mechanism=gaussian", "mvu-epsilon=1e6"]
    setup = SiloSetup("mlxtend", model=model, epsilon=1e6, nodes=2)
    run = SiloRun(setup, rounds, optimiser=optimiser, batches=2, mechanism="gaussian")
    assert_same_as_the_app("cross_silo", settings, partial(train_silos, run), tmp_path, monkeypatch)


@pytest.mark.parametrize("stated", [200, 20_000])
def test_silos_of_another_size_than_stated_and_an_empty_one_still_train(
    stated, tmp_path, monkeypatch
):
    settings = ["num-nodes=3", "mvu-rounds=8", "mvu-epsilon=8", f"mvu-examples={stated}"]
    path, config = prepare("cross_silo", settings, "mlxtend", tmp_path)
    monkeypatch.syspath_prepend(path)
    client, server = (
        importlib.import_module(f"cross_silo.{side}_app") for side in ("client", "server")
    )
    silos = np.split(np.arange(4000), [2000, 4000])
    monkeypatch.setattr(client, "simulated_silos", lambda *_: silos)
    server.app(Grid([client.app] * 3, config), context(run_config=config))
    saved = json.loads((tmp_path / "metrics.json").read_text())
    assert saved["accuracy"] > 0.5
    assert {each["mvu-payloads"] for each in saved["rounds"]} == {3}


def test_the_peer_learns_and_spends_the_budget():
    setup = SiloSetup("mlxtend", epsilon=3.0, nodes=2)
    figures = train_peer(PeerRun(setup, 1.0, local_steps=2, rounds=5))
    assert 2.97 < figures["epsilon"] <= 3
    assert figures["accuracy"] > 0.8


@pytest.mark.parametrize("mechanism", ["gaussian", "signsgd", "mvu"])
def test_simulated_noise_has_the_size_of_the_real_noise(mechanism):
    run = DeviceRun("mlxtend", mechanism=mechanism, epsilon=2, batches=2)
    real, simulated = (train(replace(run, simulated=flag))[1] for flag in (False, True))
    assert real.std() == pytest.approx(simulated.std(), rel=0.035)  # Seven deviations.


@pytest.mark.parametrize(
    ("options", "adjacency", "size"),
    [
        (["--max-bytes", "512"], "zero-out", 512),
        (
            ["--unit", "example", "--nodes", "2", "--model", "convnet", "--rounds", "6"],
            "add-remove",
            3284,
        ),
    ],
)
def test_the_commands_last_line_is_json(options, adjacency, size, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train", "--data", "mlxtend", "--json", *options])
    command.main()
    result = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert (result["adjacency"], result["bytes_per_report"], result["delta"]) == (
        adjacency,
        size,
        1e-5,
    )
    assert 7.84 <= result["epsilon"] <= 8
    assert 0.2 < result["accuracy"] < 1


def test_a_sweep_resumes_without_repeating_finished_jobs(tmp_path):
    runner = JobRunner(tmp_path, tmp_path / "store", {}, workers=1)
    first = runner.run("Drawing", secrets.token_hex, [(16,), (17,)])
    next(runner.store.iterdir()).unlink()
    second = runner.run("Drawing", secrets.token_hex, [(16,), (17,)])
    assert sorted(a == b for a, b in zip(first, second, strict=True)) == [False, True]


def test_the_papers_grids_and_their_frontier():
    assert len(set(paper_grid(DeviceRun("", "mnist")))) == 5 * 7 * 3 * 6
    assert len(set(paper_grid(DeviceRun("", "cifar10", mechanism="signsgd")))) == 6 * 5 * 3 * 6
    assert frontier([(2, 0.5), (1, 0.4), (2, 0.6), (3, 0.55), (4, 0.7)]) == [1, 2, 4]


def test_the_full_sweep_tests_its_validation_frontier_and_draws_it(tmp_path, monkeypatch):
    def two_points(run):
        return [replace(run, noise=noise, batches=4) for noise in (0.5, 3)]

    monkeypatch.setattr("experiments.training.tuning.paper_grid", two_points)
    monkeypatch.setattr(private_sgd, "EPSILONS", {("mnist", "scatter"): ()})
    monkeypatch.setattr(
        JobRunner, "run", lambda self, title, work, jobs: [work(*job) for job in jobs]
    )
    private_sgd.reproduce(JobRunner(tmp_path, tmp_path, {"mnist": "mlxtend"}, "full"))
    rows = list(csv.DictReader((tmp_path / "private_sgd.csv").read_text().splitlines()))
    assert {row["mechanism"] for row in rows} == set(private_sgd.PAPER_ARMS)
    assert all(float(row["deviation"]) > 0 for row in rows)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "private_sgd.png",
    }
