"""LocalGrid beside Flower's simulation: `python -m experiments.benchmarks.local_grid`."""

import argparse
import contextlib
import io
import json
import logging
import re
import runpy
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import tomli_w
from flwr.serverapp.strategy import FedAvg

from experiments.benchmarks import timed_app
from experiments.support.results import RESULTS, Row, read_rows, save_rows
from flwr_mvu import LocalGrid, MVUStrategy
from flwr_mvu.check.app import App
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.progress import track

README = RESULTS.parent / "README.md"
README_SILOS = 2
_LOCAL_RUNS = 20
_MOST_DEVIATIONS = 3
_TIMED_NODES = 200
_TIMED_ROUNDS = 4
_FEW_NODES = 5000
_MANY_NODES = 50_000
_APPS = {"plain": "plain app", "private": "MVUMod and MVUStrategy"}


def write_readmes_app(folder: Path) -> None:
    """Write the README's two files into a new folder."""
    folder.mkdir()
    for language, name in (("python", "private.py"), ("toml", "pyproject.toml")):
        [code] = re.findall(rf"```{language}\n(.*?)```", README.read_text("utf-8"), re.DOTALL)
        (folder / name).write_text(code, "utf-8")


def printed_accuracy(text: str) -> float:
    """Return the accuracy that the README's app has printed."""
    return float(re.findall(r"Accuracy: ([\d.]+)", text)[-1])


def local_accuracies(folder: Path, runs: int) -> list[float]:
    """Return the accuracy of each run of the README's app on a LocalGrid, each from a new model."""
    run_config = App.read(folder, {}).run_config
    accuracies = []
    for _ in range(runs):
        app = runpy.run_path(str(folder / "private.py"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            LocalGrid(app["client"], README_SILOS, run_config).run_app(app["server"])
        accuracies.append(printed_accuracy(printed.getvalue()))
    return accuracies


def accuracy(folder: Path) -> list[Row]:
    """Compare the README's app under `flwr run` with its spread on a LocalGrid."""
    app = folder / "app"
    write_readmes_app(app)
    with Simulation(folder / "logs") as flower:
        flower.run(app, README_SILOS, {})
    simulated = printed_accuracy((folder / "logs/run.log").read_text("utf-8"))
    local = local_accuracies(app, _LOCAL_RUNS)
    mean = statistics.fmean(local)
    deviation = statistics.stdev(local)
    return [
        _row(
            "accuracy",
            f"the README's app: percent in {_LOCAL_RUNS} runs, beside one by flwr run",
            (100 * mean, 100 * simulated),
            "gap in deviations of one run",
            abs(mean - simulated) / deviation,
            target=f"<= {_MOST_DEVIATIONS}",
        )
    ]


def speed(folder: Path) -> list[Row]:
    """Compare the messages a second on the clock. The first round warms up, and is left out."""
    output = folder / "seconds.json"
    config = timed_app.RUN_CONFIG | {
        "mvu-rounds": _TIMED_ROUNDS,
        "nodes": _TIMED_NODES,
        "output": str(output),
    }
    _write_timed_app(folder / "app", config)
    with Simulation(folder / "logs") as flower:
        flower.run(folder / "app", _TIMED_NODES, {})
    simulated = json.loads(output.read_text())
    LocalGrid(timed_app.client, _TIMED_NODES, config).run_app(timed_app.server)
    local = json.loads(output.read_text())

    rows = []
    for kind, name in _APPS.items():
        ours = _TIMED_NODES / statistics.median(local[kind][1:])
        flowers = _TIMED_NODES / statistics.median(simulated[kind][1:])
        what = f"{name}: messages a second, beside Flower's simulation"
        rows.append(_row("speed", what, (ours, flowers), "ratio", ours / flowers, target=">= 10"))
    return rows


def scale(folder: Path) -> list[Row]:
    """Compare the processor's time for a first round, in which each node is also greeted."""
    _first_round_seconds(_TIMED_NODES)  # It fills the caches.
    few = _first_round_seconds(_FEW_NODES)
    many = _first_round_seconds(_MANY_NODES)
    what = f"{_APPS['private']}: seconds for a round of {_MANY_NODES}, beside {_FEW_NODES} nodes"
    return [_row("scale", what, (many, few), "ratio", many / few, target="<= 12")]


def _first_round_seconds(nodes: int) -> float:
    config = timed_app.RUN_CONFIG | {"mvu-rounds": 1}
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    grid = LocalGrid(timed_app.private, nodes, config)
    [seconds] = timed_app.round_seconds(strategy, grid, 1, time.process_time)
    return seconds


def _write_timed_app(folder: Path, config: dict[str, object]) -> None:
    folder.mkdir()
    shutil.copy(timed_app.__file__, folder / "timed_app.py")
    components = {"serverapp": "timed_app:server", "clientapp": "timed_app:client"}
    app = {"publisher": "local", "components": components, "config": config}
    project = {"project": {"name": "timed", "version": "0.1.0"}, "tool": {"flwr": {"app": app}}}
    (folder / "pyproject.toml").write_text(tomli_w.dumps(project), "utf-8")


def _row(
    part: str, what: str, pair: tuple[float, float], measure: str, figure: float, *, target: str
) -> Row:
    return {
        "part": part,
        "what": what,
        "local_grid": round(pair[0], 2),
        "beside": round(pair[1], 2),
        "measure": measure,
        "figure": round(figure, 2),
        "target": target,
    }


PARTS: dict[str, Callable[[Path], list[Row]]] = {
    "accuracy": accuracy,
    "speed": speed,
    "scale": scale,
}


def main() -> None:
    """Run the chosen parts, and replace their rows in local_grid.csv."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    logging.getLogger("flwr").setLevel(logging.ERROR)
    path = RESULTS / "local_grid.csv"
    rows = [row for row in read_rows(path) if row["part"] not in chosen] if path.exists() else []
    for name in track(chosen, "Measuring"):
        with tempfile.TemporaryDirectory() as folder:
            rows += PARTS[name](Path(folder))
    rows.sort(key=lambda row: list(PARTS).index(row["part"]))
    save_rows(path, rows, show=True)


if __name__ == "__main__":
    main()
