import numpy as np
import pytest
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM

from flwr_mvu import GaussianMechanism, MVUMod, MVUStrategy
from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.flower.sgd import array_names
from tests.flower.fakes import NEARLY_EXACT, Grid, after_the_hello, client_app, record

MODEL = {"a/b.c": np.zeros(3, np.float32), "state": np.array(2)}


def run(path, rounds, inner=None, grid=None, model=MODEL, mechanism=NEARLY_EXACT):
    strategy = MVUStrategy(inner or FedAvg(fraction_evaluate=0.0), mechanism, checkpoint=path)
    return strategy.start(grid or Grid([client_app(MVUMod(mechanism))] * 2), record(model), rounds)


@pytest.mark.parametrize(("kind", "options"), [(FedAvgM, {"server_momentum": 0.9}), (FedAdam, {})])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, kind, options):
    whole = run(None, 4, kind(fraction_evaluate=0.0, **options))
    for rounds in (2, 4):
        resumed = run(tmp_path / "server.npz", rounds, kind(fraction_evaluate=0.0, **options))
    assert resumed.arrays["a/b.c"].numpy() == pytest.approx(
        whole.arrays["a/b.c"].numpy(), rel=0.005
    )
    assert resumed.train_metrics_clientapp == whole.train_metrics_clientapp


def test_a_round_cut_short_counts_as_spent(tmp_path):
    def crash(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "server.npz", 1, grid=Grid([after_the_hello(crash)] * 2))
    epsilon = run(tmp_path / "server.npz", 1).train_metrics_clientapp[1]["mvu-epsilon"]
    assert epsilon == NEARLY_EXACT.epsilon(1e-5, 2, dimension=3)


def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "server.npz"
    run(path, 1)
    content = path.read_bytes()
    for change in ({"mechanism": GaussianMechanism(1.0)}, {"model": {"w": np.zeros(3)}}):
        with pytest.raises(ValueError, match="another model"):
            run(path, 2, **change)
    assert path.read_bytes() == content
    for damaged in (b"", content[:300], content.replace(b"rounds", b"Rounds")):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="Cannot read"):
            run(path, 2)
        assert path.read_bytes() == damaged


def test_an_app_can_read_the_names_of_the_stored_model(tmp_path):
    assert array_names(tmp_path / "server.npz") == array_names(tmp_path) == []
    run(tmp_path / "server.npz", 1)
    assert array_names(tmp_path / "server.npz") == list(MODEL)


def test_a_dry_run_leaves_a_checkpoint_alone(tmp_path, monkeypatch):
    path = tmp_path / "server.npz"
    run(path, 1)
    content = path.read_bytes()
    monkeypatch.setattr("flwr_mvu.aggregation.checkpoint.is_dry_run", lambda: True)
    checkpoint = Checkpoint(path)
    assert not checkpoint.load()
    checkpoint.save()
    checkpoint.delete()
    assert path.read_bytes() == content
