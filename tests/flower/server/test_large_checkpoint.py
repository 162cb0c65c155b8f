"""A checkpoint whose rows have outgrown it, and lie in the file beside it."""

import shutil

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import GaussianMechanism, MVUMod, MVUStrategy
from flwr_mvu.aggregation.checkpoint import Checkpoint
from tests.flower.fakes import Grid, client_app, record

MECHANISM = GaussianMechanism(4.0)


@pytest.fixture(autouse=True)
def few_recent_rows(monkeypatch):
    monkeypatch.setattr("flwr_mvu.aggregation.checkpoint._MAX_RECENT_BYTES", 500)


def run(path, rounds, between=None):
    strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), MECHANISM, checkpoint=path)
    grid = Grid([client_app(MVUMod(MECHANISM))] * 3)
    result = strategy.start(grid, record({"w": np.zeros(3)}), rounds, evaluate_fn=between)
    return [each["mvu-epsilon"] for each in result.train_metrics_clientapp.values()]


@pytest.fixture
def killed(tmp_path):
    """The folder as a server leaves it that is killed after its fifth round."""

    def copy(number, _):
        if number == 5:
            shutil.copytree(tmp_path / "live", tmp_path / "killed")

    run(tmp_path / "live/run.npz", 6, copy)
    return tmp_path / "killed"


def test_a_killed_run_resumes_from_two_files_and_a_finished_one_leaves_one(killed):
    with (killed / "run.npz.rows").open("ab") as file:
        file.write(b'[["nodes","half of a line')
    counted = [MECHANISM.epsilon(reports=reports, dimension=3) for reports in range(1, 10)]
    stated = run(killed / "run.npz", 8)
    assert stated == counted[:8]
    assert [path.name for path in killed.iterdir()] == ["run.npz"]
    assert run(killed / "run.npz", 9) == [*stated, counted[8]]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data.replace(b"1", b"0")])
def test_a_checkpoint_without_its_rows_is_refused(killed, damage):
    rows = killed / "run.npz.rows"
    rows.write_bytes(damage(rows.read_bytes()))
    with pytest.raises(ValueError, match=r"run\.npz\.rows, which belongs beside it, is missing or"):
        run(killed / "run.npz", 8)


def test_a_save_writes_no_more_for_the_rows_that_it_has_written_before(tmp_path):
    written = []
    for known in (100, 10_000):
        checkpoint = Checkpoint(tmp_path / f"{known}.npz")
        for node in range(known):
            checkpoint.rows.put("nodes", str(node), [1, 1])
        checkpoint.save()
        filed = checkpoint.rows.filed
        checkpoint.rows.put("nodes", "7", [2, 2])
        checkpoint.rows.put("nodes", "8", None)
        checkpoint.save()
        assert checkpoint.rows.filed == filed
        written.append(checkpoint.path.stat().st_size)

        again = Checkpoint(checkpoint.path)
        again.load()
        assert again.rows.tables == checkpoint.rows.tables
    assert written[0] == written[1]


@pytest.mark.parametrize("content", [b"", b"epsilon = 1\n", b"PK\x03\x04 and no more"])
def test_a_file_that_is_no_checkpoint_is_refused_and_left_alone(tmp_path, content):
    path = tmp_path / "notes.txt"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"Cannot read the checkpoint.*not a zip file") as raised:
        run(path, 1)
    assert "pickle" not in str(raised.value)
    assert path.read_bytes() == content
