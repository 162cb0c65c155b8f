"""`flwr-mvu compare`, with real worker processes."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from flwr_mvu.compare import workers
from flwr_mvu.compare.store import locked
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.deploy.processes import free_port
from tests.compare.apps import OWN_MECHANISM, compare, read_rows, write_app

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    """Even the first run is forked, and no plot is rendered. Commands in a new process do both."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flwr_mvu.plots.save_figure", lambda figure, path: None)
    monkeypatch.setattr("flwr_mvu.deploy.processes.exit_on_signals", lambda: None)
    if sys.platform == "linux":
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([workers.__name__])
        forking = SimpleNamespace(get_context=lambda method: context)
        monkeypatch.setattr(workers, "multiprocessing", forking)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_runs_share_nothing_and_leave_the_apps_files_alone(tmp_path):
    before = """\
global calls
calls = globals().get("calls", 0) + 1
extra = {"calls": calls, "draw": np.random.rand(), "read": int(Path("count.txt").read_text())}
extra["threads"] = int(os.environ["OMP_NUM_THREADS"])
Path("count.txt").write_text("8")
Path(config["output"]).write_text("new")"""
    write_app(tmp_path, before, f'output = "{tmp_path}/model.npz"')
    Path("count.txt").write_text("7")
    Path("model.npz").write_text("paid for")
    assert compare(". --mechanisms mvu,none --epsilons 1,3 --repeats 2 --jobs 2") == 0
    rows = read_rows()
    settings = [("mvu", "1.0"), ("mvu", "3.0"), ("none", "inf")]
    assert [(row["mechanism"], row["epsilon"]) for row in rows] == settings * 2
    assert {(row["calls"], row["read"]) for row in rows} == {("1.0", "7.0")}
    assert len({row["draw"] for row in rows}) == 6
    assert {float(row["threads"]) for row in rows} == {workers.threads_for_each(2)}
    assert Path("count.txt").read_text() == "7"
    assert Path("model.npz").read_text() == "paid for"


def test_only_missing_and_stale_runs_are_done(tmp_path):
    write_app(tmp_path, "extra = {'process': os.getpid()}")

    def processes(arguments):
        assert compare(f". --epsilons 3 {arguments}") == 0
        return [row["process"] for row in read_rows()]

    [first] = processes("--mechanisms mvu --repeats 1")
    Path("mine.py").write_text(OWN_MECHANISM)
    more = processes("--mechanisms mvu,mine.py:Normal --repeats 2")
    assert more[0] == first
    assert len(set(more)) == 4
    assert not list(tmp_path.glob("outputs/compare/earlier-*"))

    Path("mine.py").write_text(OWN_MECHANISM.replace("/ 2", "/ 1.5"))
    kept, changed = processes("--mechanisms mvu,mine.py:Normal --repeats 1")
    assert kept == first
    assert changed not in more
    [earlier] = tmp_path.glob("outputs/compare/earlier-*")
    assert [row["process"] for row in read_rows(earlier)] == more
    assert processes("--mechanisms mvu --repeats 1 -c mvu-clip-norm=2.0") != [first]
    assert processes("--mechanisms mvu --repeats 1 --nodes 3") != [first]
    assert processes("--mechanisms mvu --repeats 1") == [first]


def test_failures_and_crashes_are_shown_and_the_rest_go_on(tmp_path, monkeypatch, capsys):
    before = """\
marker = Path(os.environ["MARKER"])
if config["mvu-mechanism"] == "gaussian": os.kill(os.getpid(), 9)
if config["mvu-mechanism"] == "signsgd": 1 / 0
if not marker.exists(): marker.touch(), os._exit(3)"""
    monkeypatch.setenv("MARKER", str(tmp_path / "crashed"))
    write_app(tmp_path / "app", before)
    assert compare("app --epsilons 3 --repeats 1") == 1
    mvu, gaussian, signs, baseline = read_rows()
    assert mvu["accuracy"]
    assert baseline["accuracy"] == "1.0"
    assert "by the signal 9" in gaussian["error"]
    assert "ZeroDivisionError: division by zero (small.py, line 30)" in signs["error"]
    assert gaussian["accuracy"] == gaussian["bytes_up"] == ""
    assert "FAILED: signsgd at epsilon 3" in capsys.readouterr().out


def test_an_app_without_metrics_ends_the_comparison_after_one_run(tmp_path):
    code = write_app(tmp_path) / "small.py"
    code.write_text(code.read_text().replace(", evaluate_fn=evaluate", ""))
    assert "evaluate_fn" in compare(".")
    assert len(list(tmp_path.rglob("*.log"))) == 1


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ("nowhere", "holds no pyproject.toml"),
        ("study", "no model to compare"),
        (". --mechanisms gausian", "Give mvu, index"),
        (". --mechanisms gone.py:Normal", "Cannot find gone.py"),
        (". --mechanisms small:Normal", "Cannot import the mechanism"),
        (". --mechanisms pathlib:Path", "subclass of flwr_mvu.CustomMechanism"),
        (". --mechanisms ,", "at least one"),
        (". --epsilons 1;3", "finite number"),
        (". --epsilons nan", "finite number"),
        (". --epsilons 0", "above 0"),
        (". --repeats 0", "whole number"),
        (". --repeats 5000", "limit is 10,000"),
        (". --jobs 0", "--jobs"),
        (". --nodes 0", "--nodes"),
        (". -c mvu-epsilon=1", "--epsilons"),
        (". -c mvu-clip=1", "mvu-clip"),
        (". -c rounds=1", "'rounds' is not in"),
        (". --link gone", "--link takes"),
        (". --ray local", "HOST:PORT"),
    ],
)
def test_bad_input_is_refused_with_its_cure(arguments, cure, tmp_path):
    write_app(tmp_path)
    assert cure in compare(arguments)


def test_two_comparisons_do_not_share_a_folder(tmp_path):
    write_app(tmp_path)
    with locked(tmp_path / "out"):
        assert "Another comparison" in compare(". --output out")


def test_a_run_starts_only_if_all_can_grow_to_the_peak():
    assert workers.has_room(peak=100, in_use=[100], available=150)
    assert not workers.has_room(peak=100, in_use=[10], available=150)


def test_the_runs_share_the_cores(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 8)
    for wanted, expected in [("", [8, 2, 1]), ("4", [4, 2, 1])]:
        monkeypatch.setenv("OMP_NUM_THREADS", wanted)
        assert [workers.threads_for_each(jobs) for jobs in (1, 3, 16)] == expected


def test_the_template_for_devices_needs_no_option(command):
    command("new", "devices", "--devices")
    assert compare("devices --epsilons 4 --repeats 1 -c simulated-devices=50") == 0
    assert [row["unit"] for row in read_rows()] == ["client"] * 4
    assert not Path("devices/outputs").exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_a_stopped_command_leaves_no_worker_and_resumes(stop, tmp_path):
    before = """\
if config["mvu-mechanism"] == "none" and "MARKER" in os.environ:
    Path(os.environ["MARKER"]).write_text(f"{os.getpid()} {os.getcwd()}")
    __import__("time").sleep(600)"""
    write_app(tmp_path / "app", before)
    marker = tmp_path / "waiting"
    arguments = "app --mechanisms mvu,none --epsilons 3 --repeats 1 --jobs 1"
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    start += "; from flwr_mvu.cli import main; main()"
    line = [sys.executable, "-c", start, "compare", *arguments.split()]
    with subprocess.Popen(line, env=os.environ | {"MARKER": str(marker)}) as process:
        try:
            wait_until(lambda: marker.exists() and marker.read_text())
        finally:
            process.send_signal(stop)
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    worker, copy = marker.read_text().split(" ", 1)

    def has_ended():
        try:
            return psutil.Process(int(worker)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
    assert not Path(copy).exists()
    [stored] = tmp_path.rglob("*.row")
    written = stored.stat().st_mtime_ns
    assert compare(arguments) == 0
    assert len(read_rows()) == 2
    assert stored.stat().st_mtime_ns == written


def test_an_address_without_a_cluster_is_refused_at_once(tmp_path):
    write_app(tmp_path)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        port = not_listening.getsockname()[1]
        assert "No Ray cluster answers" in compare(f". --ray 127.0.0.1:{port}")


def test_a_ray_cluster_gets_the_code_and_the_data(tmp_path):
    before = """\
if config["mvu-mechanism"] == "none": os._exit(1)
extra = {"read": int(Path("count.txt").read_text()), "process": os.getpid()}
extra["on-ray"] = int("RAY_JOB_ID" in os.environ)"""
    app = write_app(tmp_path / "app", before)
    (app / "count.txt").write_text("7")
    Path("mine.py").write_text(OWN_MECHANISM)
    port = free_port()
    with Simulation(tmp_path / "logs") as processes:  # It keeps Ray on loopback, and ends it.
        processes.environment["TMPDIR"] = str(tmp_path)  # A crashed worker leaves its copy.
        head = ["ray", "start", "--head", "--node-ip-address=127.0.0.1", f"--port={port}"]
        head += ["--num-cpus=1", "--include-dashboard=false", "--object-store-memory=100000000"]
        assert processes.start("ray", head, ROOT).wait(120) == 0
        line = [sys.executable, "-m", "flwr_mvu.cli", "compare", "app", "--epsilons=3"]
        line += ["--repeats=1", "--mechanisms=mvu,none,mine:Normal", f"--ray=127.0.0.1:{port}"]
        status = processes.start("compare", line, tmp_path).wait(300)
    assert status == 1, (tmp_path / "logs/compare.log").read_text()
    mvu, own, crashed = read_rows()
    assert (mvu["read"], mvu["on-ray"], own["mechanism"]) == ("7.0", "1.0", "mine:Normal")
    assert own["process"] not in ("", mvu["process"])
    assert "Ray's worker failed" in crashed["error"]
    assert Path("outputs/compare/compare.png").read_bytes().startswith(b"\x89PNG")
