"""What a run's copy of the app holds, and what makes stored runs stale."""

import pytest

from flwr_mvu.check.app import App
from flwr_mvu.compare import snapshot
from flwr_mvu.compare.snapshot import Snapshot
from tests.compare.apps import write_app

BEFORE = 'import helper\nopen(f"../shared/site{1}.csv"), open("here.csv"), open(f"part{1}.txt")'
FILES = [
    *("app/helper.py", "app/data/rows.csv", "app/part1.txt", "shared/site1.csv", "here.csv"),
    *("whole.csv", "images/one.png"),
]
OTHER_FILES = [
    *("app/README.md", "app/nohup.out", "app/mine.py", "app/outputs/model.npz", "unrelated.csv"),
    *("app/.venv/lib.py", "app/env/pyvenv.cfg", "app/old/compare-runs/lock", "app/old/compare.csv"),
]


@pytest.fixture
def take(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = f'output = "outputs/model.npz"\nsave-dir = "{tmp_path}/saved"\n'
    settings += f'table = "{tmp_path}/whole.csv"\nimages = "{tmp_path}/images"\n'
    folder = write_app(tmp_path / "app", BEFORE, settings)
    for name in [*FILES, *OTHER_FILES]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("1")

    def take(overrides=None, linked=()):
        app = App.read(folder, overrides or {})
        return Snapshot.take(app, {}, linked, tmp_path / "snapshot.tar")

    return take


def unpacked(taken, tmp_path):
    with (tmp_path / "snapshot.tar").open("rb") as archive:
        return taken.unpack(archive, tmp_path / "root")


def test_a_run_reads_copies_of_the_data_and_writes_to_no_original(take, tmp_path):
    (tmp_path / "app/linked").symlink_to(tmp_path / "shared")
    (tmp_path / "app/loop").symlink_to(tmp_path)
    app = unpacked(take(), tmp_path)
    config = app.run_config
    for name in ["data/rows.csv", "../shared/site1.csv", "here.csv", "linked/site1.csv"]:
        assert (app.folder / name).read_text() == "1"
        (app.folder / name).write_text("2")
    assert (app.folder / config["table"]).read_text() == "1"
    assert not any((app.folder / name).exists() for name in (".venv", "env", config["output"]))
    for key in ("output", "save-dir", "table"):
        (app.folder / config[key]).write_text("2")
    assert config["images"] == str(tmp_path / "images")
    assert {(tmp_path / name).read_text() for name in [*FILES, *OTHER_FILES]} == {"1"}
    assert not (tmp_path / "saved").exists()


def test_only_code_data_and_settings_change_the_fingerprint(take, tmp_path):
    seen = {take().fingerprint}
    for name in OTHER_FILES:
        (tmp_path / name).write_text("22")
        assert take().fingerprint in seen, name
    for name in FILES:
        (tmp_path / name).write_text("22")
        assert take().fingerprint not in seen, name
        seen.add(take().fingerprint)
    assert take({"num-server-rounds": 3}).fingerprint not in seen


def test_large_data_is_refused_until_it_is_linked(take, tmp_path):
    with (tmp_path / "app/data/large.bin").open("wb") as file:
        file.truncate(snapshot.MAX_BYTES)
    with pytest.raises(ValueError, match=r"large\.bin.*--link"):
        take()
    app = unpacked(take(linked=["data"]), tmp_path)
    assert (app.folder / "data").resolve() == tmp_path / "app/data"
    with pytest.raises(ValueError, match="writes its results"):
        take(linked=["data", "outputs"])
