"""This release beside the last one, which is taken from the repository's history."""

import io
import itertools
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from flwr_mvu.plans.settings import plan_from, run_settings
from tests.flower.fakes import context
from tests.flower.studies import STUDY, Study
from tests.releases.worker import call
from tests.study.sites import Federation

ROOT, RELEASE = Path(__file__).parents[2], "55e3fdf"
PLANNED = {"statistics": 1, "training": 3, "evaluation": 1}


class Earlier:
    def __init__(self, process):
        self.streams = process.stdout, process.stdin
        pickle.load(process.stdout)

    def run(self, function, *arguments, exchange=None):
        kind, value = call(*self.streams, (function, arguments))
        while kind == "messages":
            kind, value = call(*self.streams, exchange(value))
        if kind == "error":
            raise RuntimeError(value)
        return value

    def node(self, function):
        def answer(message, where):
            reply, changed = self.run(function, message, where)
            where.state = changed.state
            return reply

        return answer


def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"This copy lacks the commit {RELEASE}.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    command = [sys.executable, Path(__file__).with_name("worker.py")]
    options = {"env": os.environ | {"PYTHONPATH": str(folder)}, "stdin": -1, "stdout": -1}
    with subprocess.Popen(command, cwd=folder, **options) as process:
        yield Earlier(process)
        process.kill()


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    yield from started(tmp_path_factory)


@pytest.fixture(scope="module")
def earlier_site(tmp_path_factory):
    """A second process, which answers while the first one is the server."""
    yield from started(tmp_path_factory)


def federation(folder, secure):
    sites = Federation(folder, sites=3, persons=300, mvu_rounds=3, mvu_secure_sum=secure)
    del sites.config["mvu-checkpoint"]
    return sites.pin_keys() if secure else sites


def test_the_same_settings_give_the_same_mechanisms(earlier):
    shares = [{}, {"mvu-statistics-share": 0.1, "mvu-evaluation-share": 0.2}]
    silo = {"mvu-examples": 500, "mvu-mechanism": "auto"}
    kinds = [
        {"mvu-mechanism": "mvu"},
        {"mvu-mechanism": "auto"},
        {"mvu-mechanism": "auto", "mvu-delta": 0},
        silo,
    ]
    kinds += [silo | each for each in ({"mvu-sample-rate": 0.1}, {"mvu-secure-sum": True})]
    kinds += [silo | {"mvu-spent": 1, "mvu-batches": 2, "mvu-unit": "person"}]
    for share, kind, accountant in itertools.product(shares, kinds, ["rdp", "tight"]):
        config = {"mvu-epsilon": 3, "mvu-rounds": 10, "mvu-accountant": accountant} | share | kind
        plan = plan_from(run_settings(config))
        names = sorted(plan.shares, key=["training", "statistics", "evaluation"].index)
        parts = [plan.for_share(name, 30) for name in names]
        found = [(each.signature, each.entry(30).scheme.key) for each in parts]
        assert found == earlier.run("signatures", config, 30), config


def test_an_earlier_node_is_refused_with_the_cure(earlier, tmp_path):
    sites = federation(tmp_path, secure=False)
    (grid := sites.grid()).apps[10] = earlier.node("study_node")
    with pytest.raises(RuntimeError, match=r"nothing was spent. Node 10.*upgrade it"):
        sites.run(grid=grid)
    assert not any(sites.reports())


@pytest.mark.parametrize("secure", [False, True])
def test_an_earlier_releases_unfinished_study_can_be_resumed(
    earlier, earlier_site, secure, tmp_path
):
    sites, rounds = federation(tmp_path, secure), []
    grid = sites.grid(earlier_site.node("study_node"))

    def exchange(messages):
        rounds.extend(["weight"] * ("arrays" in messages[0].content))
        return None if len(rounds) == 3 else grid.send_and_receive(messages)

    arguments = list(grid.apps), context(run_config=sites.config)
    with pytest.raises(RuntimeError, match="KeyboardInterrupt"):
        earlier.run("study_server", *arguments, exchange=exchange)
    spelled = sites.config
    sites.config = spelled | {"mvu-epsilon": 8}
    with pytest.raises(ValueError, match=r"rename it to unfinished\.npz"):
        sites.run()
    sites.config = spelled
    sites.run()
    metrics = sites.results()
    assert (metrics["rounds"], metrics["sites_evaluated"]) == (2, 3)
    assert metrics["sites_with_limits"] == 3
    assert sites.spent() <= metrics["epsilon"] * (1 + 1e-9) <= 8.000001
    assert not list(sites.output.glob("unfinished*"))


def test_an_earlier_servers_study_is_refused_before_any_spend(earlier, tmp_path):
    sites = federation(tmp_path, secure=False)
    grid = sites.grid()
    arguments = list(grid.apps), context(run_config=sites.config)
    with pytest.raises(RuntimeError):
        earlier.run("study_server", *arguments, exchange=grid.send_and_receive)
    assert sites.reports() == [{}] * 3


@pytest.mark.parametrize("secure", [False, True])
def test_an_earlier_servers_app_runs_here(earlier, secure):
    study = Study(config := STUDY | {"mvu-secure-sum": secure})
    nodes, exchange = list(study.grid.apps), study.grid.send_and_receive
    metrics = earlier.run("app_server", nodes, config, exchange=exchange)
    assert (metrics["mvu-payloads"], 2.95 < metrics["mvu-epsilon"] <= 3) == (3, True)
