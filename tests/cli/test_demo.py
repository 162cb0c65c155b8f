import csv
import json
import math
import multiprocessing
import tomllib
from pathlib import Path

import numpy as np
import pytest
from rich.text import Text
from scipy.optimize import brentq
from scipy.stats import norm

from flwr_mvu import Budget, IndexMechanism
from flwr_mvu.check.app import App
from flwr_mvu.cli import ready_apps, side_by_side
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.cli.local_dp import cost_under_replace, epsilon_under_replace
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.compare import Run
from flwr_mvu.compare.measuring import measure
from tests.vision.test_datasets import write_idx


def test_the_help_lists_every_ready_app(command):
    text = Text.from_ansi(command("demo", "--help")).plain
    apps = [path.parent.name for path in bundled("strategies").glob("*/pyproject.toml")]
    assert len(apps) == 3
    assert all(app in text for app in apps)


def test_the_study_demo_writes_its_analyses_and_asks_for_a_secure_sum(tmp_path):
    app, config = prepare("study", ["mvu-epsilon=2"], "", tmp_path)
    project = tomllib.loads((app / "pyproject.toml").read_text("utf-8"))
    written = project["tool"]["flwr"]["app"]["config"]
    assert app == tmp_path / "app"
    assert list(written["analyses"]) == ["baseline", "use"]
    assert written["mvu-secure-sum"] is config["mvu-secure-sum"] is True
    assert config["mvu-epsilon"] == 2


@pytest.mark.parametrize("everything", [False, True])
def test_the_live_report_adds_up_the_upload_and_shows_a_warning_once(everything, capsys):
    spend = "INFO : {'mvu-epsilon': 0.5, 'mvu-upload-bytes': 600, 'mvu-download-bytes': 900}"
    warning = "WARNING : flwr-mvu: too noisy"
    with live_report(everything=everything) as read:
        for line in ("INFO : [ROUND 2/9]", spend, spend, warning, warning, "the app's own"):
            read(line)
        read("INFO : Server evaluation: {'accuracy': 0.25}")
    printed = capsys.readouterr().out
    assert "round    2  accuracy  25.0%  epsilon  0.50  uploaded 1,200 bytes" in printed
    assert "bytes, downloaded 1,800" in printed
    assert printed.count("too noisy") == 1
    assert ("the app's own" in printed) == everything


def gaussian_epsilon(mu, delta=1e-5):
    """The exact epsilon of two normal laws that are `mu` deviations apart."""

    def excess(epsilon):
        first = norm.cdf(mu / 2 - epsilon / mu)
        return first - math.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu) - delta

    return brentq(excess, 0, 100)


@pytest.mark.parametrize("reports", [1, 3])
@pytest.mark.parametrize("mechanism", ["gaussian", "signsgd", "discrete-gaussian", "mvu"])
def test_under_replace_the_same_noise_faces_twice_the_distance(mechanism, reports, tmp_path):
    np.savez(tmp_path / "model.npz", weights=np.zeros((10, 3970)))
    pairs = [f"mvu-mechanism={mechanism}", f"mvu-reports={reports}", f"output={tmp_path}"]
    config = ready_apps.app_config(bundled("strategies") / "cross_device", pairs)
    mu = brentq(lambda mu: gaussian_epsilon(mu) - config["mvu-epsilon"], 1, 3)
    exact = gaussian_epsilon(2 * mu)
    assert exact == pytest.approx(19.1, abs=0.05)
    assert epsilon_under_replace(config) == pytest.approx(exact, rel=0.01)


def test_under_replace_an_index_costs_the_ratio_of_its_two_probabilities():
    mechanism = IndexMechanism.for_budget(Budget(4.0, delta=0), adjacency="zero-out")
    levels = mechanism.selection.levels
    low = (1 - levels.probability) / levels.size
    high = low + levels.probability / levels.top
    epsilon = cost_under_replace(mechanism, 1000).epsilon(delta=0)
    assert epsilon == pytest.approx(math.log(high / low))
    assert epsilon > 4.1


def test_the_images_at_hand_decide_the_plain_demos_setting(tmp_path, monkeypatch):
    monkeypatch.setattr(ready_apps, "_prepare_images", lambda config, _: config)

    def setting(data, *pairs):
        app, config = side_by_side.prepare(list(pairs), data, tmp_path)
        return app.name, config["num-nodes"], config["mvu-epsilon"], config["mvu-adjacency"]

    assert setting(str(tmp_path)) == ("cross_device", 2, 8, "zero-out")
    assert setting("mlxtend") == ("cross_silo", 10, 3, "add-remove")
    assert setting("", "data=mlxtend", "mvu-epsilon=2") == ("cross_silo", 10, 2, "add-remove")
    with pytest.raises(ValueError, match="secure sum has its own noise"):
        setting("mlxtend", "mvu-secure-sum=true")


@pytest.fixture
def demo_of(tmp_path, monkeypatch, command):
    """Runs the plain demo on an app whose modules hold this code, with a stand-in for Flower."""

    def run(code, simulate):
        app = tmp_path / "app"
        app.mkdir()
        (app / "parts.py").write_text(code)
        (app / "pyproject.toml").write_text(
            '[tool.flwr.app]\ncomponents = { serverapp = "parts:app", clientapp = "parts:app" }\n'
            'config = { mvu-mechanism = "mvu", mvu-epsilon = 3.0, mvu-rounds = 1, num-nodes = 2, '
            'output = "" }'
        )
        config = ready_apps.app_config(app, [f"output={tmp_path / 'out/mvu'}"])
        monkeypatch.setattr(side_by_side, "prepare", lambda *_: (app, config))
        monkeypatch.setattr(ready_apps, "simulate", simulate)
        monkeypatch.setattr("flwr_mvu.deploy.processes.exit_on_signals", lambda: None)
        return command("demo", "--output", tmp_path / "out")

    return run


def test_a_failed_baseline_fails_the_demo_and_keeps_the_other_result(demo_of, tmp_path):
    def simulate(_, config):
        metrics = {"accuracy": 0.5, "epsilon": 3, "delta": 1e-5, "accountant": "tight"}
        metrics |= {"unit": "example", "adjacency": "add-remove", "rounds": [{"mvu-dropped": 0}]}
        metrics |= {"bytes_per_report": 40, "download_bytes": 256}
        Path(config["output"]).mkdir()
        Path(config["output"], "metrics.json").write_text(json.dumps(metrics))

    assert "gaussian and signsgd failed" in demo_of("raise MemoryError('too large')", simulate)
    with (tmp_path / "out/compare.csv").open() as file:
        mvu, *baselines = csv.DictReader(file)
    assert (mvu["accuracy"], mvu["error"]) == ("0.5", "")
    assert ["too large" in row["error"] for row in baselines] == [True, True]


def test_a_failed_simulation_ends_the_baselines_and_leaves_no_table(demo_of, tmp_path):
    def simulate(*_):
        raise ValueError("The run has failed.")

    (tmp_path / "out").mkdir()
    (tmp_path / "out/compare.csv").write_text("earlier")
    children = multiprocessing.active_children()
    assert "The run has failed" in demo_of("import time; time.sleep(3600)", simulate)
    assert multiprocessing.active_children() == children
    [table] = (tmp_path / "out").rglob("compare.csv")
    assert table.parent.name.startswith("earlier-")


@pytest.mark.parametrize("run", [Run("none", math.inf), Run("gaussian", 30.0)], ids=str)
def test_the_device_app_gives_a_comparison_its_accuracy(run, tmp_path):
    write_idx(tmp_path)
    folder, config = ready_apps.prepare("cross_device", ["mvu-batches=3"], str(tmp_path), tmp_path)
    app = App.read(folder, config)
    row = measure(app.load("clientapp"), app.load("serverapp"), 2, app.run_config, run)
    assert (
        row.metrics["accuracy"] == json.loads((tmp_path / "metrics.json").read_text())["accuracy"]
    )
    assert row.guarantee.spent == pytest.approx(run.epsilon, rel=0.01)
    assert np.load(tmp_path / "model.npz")["weights"].any()
