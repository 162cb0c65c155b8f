"""The study app through real Flower processes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flwr_mvu.accounting.ledger import read_runs
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.study.site.folders import site_files
from tests.browser import rendered

TUTORIAL = Path(__file__).parents[2] / "docs/tutorial.md"
pytestmark = pytest.mark.usefixtures("long_temporary_folder")


def test_the_tutorial(tmp_path):
    """Its commands run as they stand. Each line of output that it quotes must appear."""
    blocks = re.findall(r"```(sh|text|toml)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL)
    printed = ""
    with Simulation(tmp_path / "logs") as flower:
        for language, text in blocks:
            if language == "sh":
                done = subprocess.run(
                    ["bash", "-ec", text], cwd=tmp_path, env=flower.environment, text=True,
                    stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=600,
                )  # fmt: skip
                printed = done.stdout
                assert done.returncode == ("flwr-mvu check" in text), printed
            else:
                whole = (
                    printed
                    if language == "text"
                    else (tmp_path / "visits/pyproject.toml").read_text()
                )
                for line in text.splitlines():
                    parts = [" ".join(part.split()) for part in line.split("...")]
                    assert all(part in " ".join(whole.split()) for part in parts), (line, whole)
    metrics = json.loads((tmp_path / "visits/outputs/metrics.json").read_text())
    assert (metrics["unit"], 0.99 < metrics["epsilon"] <= 1, metrics["rounds"]) == (
        "person",
        True,
        30,
    )
    assert "smoker: yes against no" in rendered(tmp_path / "visits/outputs/report.html")["text"]
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) > 3000


def test_the_demo_on_real_nodes_with_pinned_keys(tmp_path):
    sites = tmp_path / "sites"
    sites.mkdir()
    for path in site_files("")[:2]:
        shutil.copy(path, sites)
    command = [sys.executable, "-m", "flwr_mvu.cli", "demo", "study", "--deploy", "--data", sites]
    command += ["--output", tmp_path, "--set", "mvu-rounds=2", "mvu-epsilon=4"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["colluders"], metrics["sites_with_limits"], metrics["rounds"]) == (1, 2, 2)
    ledgers = sorted(tmp_path.glob("federation-*/site-*/ledger.db"), reverse=True)
    assert len(ledgers) == 2
    for ledger in ledgers:
        [run] = read_runs(ledger)
        assert run.spend.spent.epsilon(1e-5, "tight") == pytest.approx(metrics["epsilon"])
        assert metrics["epsilon"] <= run.notes["limit"][0] == 4
        assert (run.notes["app"], run.exact_replies) == ("flwr-mvu/study 0.1.0", 0)
    assert str(ledger.parent) in done.stdout
