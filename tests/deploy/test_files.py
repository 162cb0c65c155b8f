"""The TOML files and the lock of a node's and a federation's folders."""

import sqlite3
from contextlib import closing

import pytest

from flwr_mvu.deploy.folders import is_running, only_process
from flwr_mvu.deploy.node.site import NodeSettings

CONFIG = {
    "data": "C:\\Größe\\export.csv",
    "separator": "\t",
    "headings.days in hospital": 'The "stay"\nin days',
    "mvu-epsilon": 3.0,
    "mvu-block-metrics": True,
}


def test_settings_are_written_for_people_and_come_back_as_they_were(tmp_path):
    settings = NodeSettings(name="north", config=CONFIG)
    settings.write(tmp_path / "node.toml")
    lines = (tmp_path / "node.toml").read_text("utf-8").splitlines()
    assert lines[:3] == ["# This is a node's settings.", "version = 1", 'name = "north"']
    assert {"[config]", 'separator = "\\t"', "mvu-epsilon = 3.0"} <= set(lines)
    assert NodeSettings.read(tmp_path / "node.toml") == settings


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('version = "2"', "has version 2. Upgrade"),
        ('tick = "soon"', "tick: Input should be a valid number"),
        ("tick = 0,5", "line 3"),
    ],
)
def test_a_wrong_line_in_a_pasted_file_is_named(line, cause, tmp_path):
    (tmp_path / "node.toml").write_text(f'```toml\nname = "north"\n{line}\n[config]\n```\n')
    with pytest.raises(ValueError, match=cause):
        NodeSettings.read(tmp_path / "node.toml")


def test_a_number_in_quotes_is_a_number(tmp_path):
    (tmp_path / "node.toml").write_text('version = "1"\nname = "north"\ntick = "2.5"\n[config]')
    assert NodeSettings.read(tmp_path / "node.toml").tick == 2.5


def test_a_name_is_the_same_however_its_accents_are_stored():
    assert NodeSettings(name="su\u0308d", config={}).name == "s\u00fcd"


def test_one_process_serves_a_folder_whatever_its_lock_file_holds(tmp_path):
    with closing(sqlite3.connect(tmp_path / "running.lock")) as stored:
        stored.execute("PRAGMA user_version = 1")
    assert not is_running(tmp_path)
    with only_process(tmp_path):
        assert is_running(tmp_path)
        with pytest.raises(BlockingIOError, match="running already"), only_process(tmp_path, 0):
            pass
    assert not is_running(tmp_path)
