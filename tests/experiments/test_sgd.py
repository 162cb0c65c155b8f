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
from experiments.paper import sgd_modes
from experiments.support.jobs import JobRunner
from experiments.support.results import read_rows
from experiments.training.peer import PeerRun, train_peer
from experiments.training.sgd import MOMENTUM, DeviceRun, train
from experiments.training.silos import SiloRun, SiloSetup, train_silos
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config, prepare
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from tests.flower.fakes import Grid, context


def assert_same_as_the_app(app, settings, loop, folder, monkeypatch):
    path, config = prepare(app, ["num-nodes=2", *settings], "mlxtend", folder)
    config["mvu-download-bits"] = 0  # The loop has no download to round.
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
    loop = partial(train, DeviceRun("mlxtend", batches=2))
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
            [
                "--unit",
                "example",
                "--nodes",
                "2",
                "--model",
                "convnet",
                "--rounds",
                "6",
                "--epsilon",
                "8",
            ],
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
    assert result["accountant"] == "tight"
    assert 7.84 <= result["epsilon"] <= 8
    assert 0.2 < result["accuracy"] < 1


def test_the_commands_defaults_are_the_ready_apps(monkeypatch):
    def app_defaults(name, keys):
        config = app_config(bundled("strategies") / name, [])
        return {key: config[key] for key in keys}

    def shared_by_both(setup, run):
        return {
            "dataset": setup.dataset,
            "step-size": run.step_size,
            "mvu-mechanism": run.mechanism,
            "mvu-epsilon": setup.epsilon,
            "mvu-delta": setup.delta,
            "mvu-accountant": run.accountant,
            "mvu-clip-norm": run.clip_norm,
            "mvu-batches": run.batches,
        }

    monkeypatch.setattr(sys, "argv", ["train", "--data", "mlxtend"])
    device = command.device_run_from(command.parse_arguments())
    defaults = shared_by_both(device, device) | {
        "momentum": MOMENTUM,
        "mvu-adjacency": device.adjacency,
        "mvu-reports": device.passes,
        "mvu-rotate": device.rotate,
    }
    assert defaults == app_defaults("cross_device", defaults)

    sys.argv += ["--unit", "example"]
    silo = command.silo_run_from(command.parse_arguments())
    defaults = shared_by_both(silo.setup, silo) | {
        "num-nodes": silo.setup.nodes,
        "momentum": silo.momentum,
        "centre-rounds": silo.centre_rounds,
        "mvu-rounds": silo.rounds,
        "mvu-sample-rate": silo.sample_rate,
    }
    assert defaults == app_defaults("cross_silo", defaults)


def test_the_modes_are_tuned_on_held_out_rows_and_tested_with_real_payloads(tmp_path, monkeypatch):
    runs = []

    def scored_by_step(self, title, work, jobs):
        runs.extend(run for (run,) in jobs)
        fixed = dict.fromkeys(("delta", "adjacency", "accountant", "bytes_per_report"), 0)
        return [fixed | {"epsilon": run.epsilon, "accuracy": run.step_size} for (run,) in jobs]

    monkeypatch.setattr(sgd_modes, "EPSILONS", {("mnist", "scatter"): (8,)})
    monkeypatch.setattr(JobRunner, "run", scored_by_step)
    sgd_modes.reproduce(JobRunner(tmp_path, tmp_path, {"mnist": "mlxtend"}))
    tested = [run for run in runs if not run.validation]
    assert {(run.mechanism, run.simulated) for run in tested} == {
        ("gaussian", True),
        ("mvu", False),
    }
    rows = {row["mechanism"]: row for row in read_rows(tmp_path / "sgd_modes.csv")}
    assert rows["MVU, rotated"]["step_size"] == max(run.step_size for run in runs)
    assert (tmp_path / "sgd_modes.png").exists()


def test_a_sweep_resumes_without_repeating_finished_jobs(tmp_path):
    runner = JobRunner(tmp_path, tmp_path / "store", {}, workers=1)
    first = runner.run("Drawing", secrets.token_hex, [(16,), (17,)])
    next(runner.store.iterdir()).unlink()
    second = runner.run("Drawing", secrets.token_hex, [(16,), (17,)])
    assert sorted(a == b for a, b in zip(first, second, strict=True)) == [False, True]
