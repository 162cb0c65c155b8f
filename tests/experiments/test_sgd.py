import csv
import importlib
import json
import secrets
import sys
from dataclasses import replace

import numpy as np
import pytest

from experiments import train as command
from experiments.paper import private_sgd
from experiments.support.jobs import Study
from experiments.training.sgd import Run, train
from experiments.training.tuning import frontier, paper_grid
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from strategies.demo import prepare
from tests.flower.fakes import Grid, context


@pytest.mark.parametrize(
    ("app", "options"),
    [
        ("cross_device", {"epsilon": 8.0, "step_size": 0.1}),
        ("cross_silo", {"epsilon": 1e4, "step_size": 0.6, "nodes": 2, "mechanism": "gaussian"}),
    ],
)
def test_the_loop_and_the_flower_app_take_the_same_steps(app, options, tmp_path, monkeypatch):
    """Two rounds, momentum included: the same MVU bits, or for silos next to no noise."""
    settings = ["num-nodes=2", "mvu-batches=2"]
    if app == "cross_device":
        fixed = np.random.default_rng(0).integers(-(2**31), 2**31, 39_700, dtype=np.int32)
        monkeypatch.setattr(SecretStream, "integers", lambda self, count, dtype: fixed)
        monkeypatch.setattr("secrets.randbits", lambda bits: 5)
    else:
        settings += ["mvu-batch-size=1000", "mvu-mechanism=gaussian", "mvu-epsilon=1e4"]
    folder, config = prepare(app, settings, "mlxtend", tmp_path)
    monkeypatch.syspath_prepend(folder)
    client, server = (
        importlib.import_module(f"{app}.{side}_app").app for side in ("client", "server")
    )
    server(Grid([client] * 2, config), context(run_config=config))

    figures, weights = train(Run("mlxtend", batches=2, **options))
    through_flower = np.column_stack(list(np.load(tmp_path / "model.npz").values())).ravel()
    assert np.linalg.norm(through_flower - weights) < 0.02 * np.linalg.norm(weights)
    saved = json.loads((tmp_path / "metrics.json").read_text())
    assert all(saved[key] == figures[key] for key in ("epsilon", "adjacency", "bytes_per_report"))


@pytest.mark.parametrize("mechanism", ["gaussian", "signsgd", "mvu"])
def test_simulated_noise_has_the_size_of_the_real_noise(mechanism):
    run = Run("mlxtend", mechanism=mechanism, epsilon=2, batches=2)
    real, simulated = (train(replace(run, simulated=flag))[1] for flag in (False, True))
    assert real.std() == pytest.approx(simulated.std(), rel=0.035)  # Seven deviations.


@pytest.mark.parametrize(
    ("options", "adjacency", "size"),
    [
        (["--max-bytes", "512"], "zero-out", 512),
        (["--unit", "example", "--nodes", "2", "--model", "convnet"], "add-remove", 3284),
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
    study = Study(tmp_path, tmp_path / "store", {}, workers=1)
    first = study.run("Drawing", secrets.token_hex, [(16,), (17,)])
    next(study.store.iterdir()).unlink()
    second = study.run("Drawing", secrets.token_hex, [(16,), (17,)])
    assert sorted(a == b for a, b in zip(first, second, strict=True)) == [False, True]


def test_the_papers_grids_and_their_frontier():
    assert len(set(paper_grid(Run("", "mnist")))) == 5 * 7 * 3 * 6
    assert len(set(paper_grid(Run("", "cifar10", mechanism="signsgd")))) == 6 * 5 * 3 * 6
    assert frontier([(2, 0.5), (1, 0.4), (2, 0.6), (3, 0.55), (4, 0.7)]) == [1, 2, 4]


def test_the_full_sweep_tests_its_validation_frontier_and_draws_it(tmp_path, monkeypatch):
    def two_points(run):
        return [replace(run, noise=noise, batches=4) for noise in (0.5, 3)]

    monkeypatch.setattr("experiments.training.tuning.paper_grid", two_points)
    monkeypatch.setattr(private_sgd, "EPSILONS", {("mnist", "scatter"): ()})
    monkeypatch.setattr(Study, "run", lambda self, title, work, jobs: [work(*job) for job in jobs])
    private_sgd.reproduce(Study(tmp_path, tmp_path, {"mnist": "mlxtend"}, "full"))
    rows = list(csv.DictReader((tmp_path / "private_sgd.csv").read_text().splitlines()))
    assert {row["mechanism"] for row in rows} == set(private_sgd.PAPER_ARMS)
    assert all(float(row["deviation"]) > 0 for row in rows)
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "private_sgd.png",
        "accuracy_bytes.png",
    }
