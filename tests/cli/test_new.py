import ast
import importlib
import re
import tomllib

import numpy as np
import pytest
from flwr.cli.build import build_fab_from_disk

import flwr_mvu
from flwr_mvu.compare import Run
from flwr_mvu.compare.measuring import measure


@pytest.mark.parametrize("unit", ["--silos", "--devices"])
@pytest.mark.parametrize("framework", ["--torch", "--no-torch"])
def test_each_app_learns_through_the_public_api(
    command, unit, framework, tmp_path, monkeypatch, capsys
):
    folder = tmp_path / f"My app {unit} {framework}"
    assert "flwr run" in command("new", folder, unit, framework)
    code = "\n".join(path.read_text() for path in folder.rglob("*.py"))
    assert ("torch" in code) == (framework == "--torch")
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("flwr_mvu"):
            assert node.module == "flwr_mvu"
            assert {alias.name for alias in node.names} <= set(flwr_mvu.__all__)
    app = tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["flwr"]["app"]
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(tmp_path)
    client, server = (
        importlib.import_module(app["components"][side].split(":")[0]).app
        for side in ("clientapp", "serverapp")
    )
    config = app["config"]
    if unit == "--devices":
        config |= {"simulated-devices": 500, "online": 0.2, "num-server-rounds": 10}
        config["mvu-epsilon"] = 12.0
    row = measure(client, server, 2, config, Run(config["mvu-mechanism"], config["mvu-epsilon"]))
    printed = capsys.readouterr().out
    accuracy = float(re.search(r"Final accuracy: (\S+)", printed)[1])
    assert accuracy > 0.8
    assert row.metrics["accuracy"] == pytest.approx(accuracy, abs=0.001)
    assert re.search(r"uploaded [1-9][\d,]* bytes, and downloaded [1-9]", printed)
    assert config["mvu-download-bits"] == 3
    if unit == "--devices":  # These are one device's bytes, and not those of a node's whole pool.
        assert 28 <= row.bytes_up <= 36
    assert set(np.load(folder / "model.npz")) == {"weight", "bias"}


@pytest.mark.parametrize("name", ["2026 trial", "json", "torch", "class", "学习", "a" * 80, "a.b"])
def test_any_folder_name_gives_an_app_that_flower_builds(command, name, tmp_path):
    command("new", tmp_path / name)
    [package] = [path.name for path in (tmp_path / name).iterdir() if path.is_dir()]
    assert importlib.util.find_spec(package) is None
    assert build_fab_from_disk(tmp_path / name)


def test_the_settings_keep_their_comments_and_any_path(command, tmp_path):
    folder = tmp_path / 'a "b" \\ $c é'
    command("new", folder)
    text = (folder / "pyproject.toml").read_text("utf-8")
    assert tomllib.loads(text)["tool"]["flwr"]["app"]["config"]["output"] == str(
        folder / "model.npz"
    )
    assert "# For each example, over the whole run." in text


def test_nothing_is_overwritten(command, tmp_path):
    (tmp_path / "pyproject.toml").write_text("mine")
    assert "not an empty folder" in command("new", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
