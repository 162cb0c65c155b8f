"""Files written by each format version must keep opening. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAdam

from flwr_mvu import (
    Budget,
    DiscreteGaussianMechanism,
    IndexMechanism,
    MVUMechanism,
    MVUMod,
    MVUStrategy,
    Table,
)
from tests.flower.fakes import Grid, add_one, client_app, context, record, request
from tests.flower.studies import STUDY, Study
from tests.study.sites import Federation

V1 = Path(__file__).parent / "v1"
BUDGET = Budget(4)
MECHANISM = MVUMechanism.for_budget(BUDGET, reports=3)
LEDGERS = {"ledger.db": BUDGET, "tight-ledger.db": Budget(4, accountant="tight")}
PAYLOADS = {
    "rotated": (5000, {}),
    "two-bit": (5000, {"bits": 2}),
    "sketched": (300_000, {"max_bytes": 512}),
}


def wave(dimension):
    return np.sin(np.arange(dimension)) / np.sqrt(dimension / 2)


def resume(path, rounds):
    strategy = MVUStrategy(FedAdam(fraction_evaluate=0.0), MECHANISM, BUDGET, checkpoint=path)
    return strategy.start(
        Grid([client_app(MVUMod(MECHANISM))] * 2), record({"w": np.zeros(3)}), rounds
    )


def test_table():
    assert Table.load(V1 / "table.json").variances.mean() == pytest.approx(0.146523, abs=1e-6)


@pytest.mark.parametrize(("name", "budget"), LEDGERS.items())
def test_ledger_with_two_of_three_reports_spent(name, budget, tmp_path):
    mechanism = MVUMechanism.for_budget(budget, reports=3)
    mod = MVUMod(mechanism, budget, ledger=shutil.copy(V1 / name, tmp_path))
    assert [mod(request(), context(), add_one).has_content() for _ in "12"] == [True, False]


def test_checkpoint_after_two_of_three_rounds(tmp_path):
    metrics = resume(shutil.copy(V1 / "checkpoint.npz", tmp_path), 9).train_metrics_clientapp
    assert list(metrics) == [1, 2, 3]


@pytest.mark.parametrize("name", PAYLOADS)
def test_payload(name):
    dimension, options = PAYLOADS[name]
    mechanism = MVUMechanism.for_budget(Budget(300), adjacency="zero-out", **options)
    decoded = mechanism.decode((V1 / f"{name}.payload").read_bytes(), dimension=dimension)
    assert decoded @ wave(dimension) == pytest.approx(1, abs=0.2)


def test_index_payload():
    decoded = IndexMechanism(300.0).decode((V1 / "index.payload").read_bytes(), dimension=5000)
    assert decoded @ wave(5000) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", ["auto-checkpoint.npz", "auto-ledger.db"])
def test_a_run_under_auto_goes_on_with_its_mechanism_and_its_spend(name, tmp_path):
    """Two of three rounds are done. For so small a model, auto now prefers another mechanism."""
    for each in ("auto-checkpoint.npz", name):
        shutil.copy(V1 / each, tmp_path)
    config = {"mvu-mechanism": "auto", "mvu-epsilon": 4.0, "mvu-rounds": 3, "mvu-examples": 500}
    config["mvu-checkpoint"] = str(tmp_path / "auto-checkpoint.npz")
    study = Study(config, nodes=2, ledger=tmp_path / "auto-ledger.db")
    metrics = study.train(9).train_metrics_clientapp
    assert [each["mvu-upload-bytes"] for each in metrics.values()] == [2 * 33] * 3
    assert 3.9 < metrics[3]["mvu-epsilon"] <= 4


def test_a_checkpoint_and_a_ledger_after_statistics_and_two_of_four_rounds(tmp_path):
    for path in (V1.parent / "v2").glob("study.*"):
        shutil.copy(path, tmp_path)
    config = STUDY | {"mvu-checkpoint": str(tmp_path / "study.npz")}
    study = Study(config, ledger=tmp_path / "study.db")
    assert study.statistics()["age"].mean == pytest.approx(50, abs=5)
    assert not study.grid.asked
    assert 2.97 < study.train().evaluate_metrics_clientapp[4]["mvu-epsilon"] <= 3


def test_discrete_payload():
    mechanism = DiscreteGaussianMechanism.for_budget(Budget(300), adjacency="zero-out")
    decoded = mechanism.decode((V1 / "discrete.payload").read_bytes(), dimension=500)
    assert decoded @ wave(500) == pytest.approx(1, abs=0.2)


@pytest.mark.usefixtures("no_waiting")
def test_a_study_whose_server_died_with_two_of_three_replies_to_round_two(tmp_path):
    """The third is in its site's ledger."""
    sites = Federation(tmp_path, sites=3, persons=40, mvu_rounds=2)
    shutil.copytree(V1.parent / "v3", tmp_path, dirs_exist_ok=True)
    metrics = sites.run()
    assert (metrics["rounds"], metrics["sites_evaluated"]) == (2, 3)
    assert sites.reports() == [{"statistics": 1, "training": 2, "evaluation": 1}] * 3
