"""Memory over many rounds, with no garbage collector: `python -m experiments.benchmarks.memory`.

A real federation trains a million parameters on one real node, with a download of two bits and a
checkpoint. The server's app, the node's worker and its service each have the collector off.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from experiments.support.results import RESULTS, Row, draw_lines, legend_below, save_rows
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.plots import new_figure, save_figure

APP = Path(__file__).with_name("memory_app")
PROCESSES = ("server", "worker", "service")
PARAMETERS = 1_000_000
MODEL_BYTES = 4 * PARAMETERS
WARM_UP = 10
"""The rounds in which a process imports, calibrates, and lets its heap reach its working size."""
SPAN = 100
WINDOW = 10
"""A size is the median of so many rounds, as the allocator returns free memory now and then."""
ROUNDS = 160
"""In the last quarter, `FedAutoStep` also holds the mean of its models. That is measured apart."""
_MEGABYTE = 1e6
_WITHOUT_THE_COLLECTOR = (
    "import gc, runpy; gc.disable(); runpy.run_module('flwr_mvu.cli', run_name='__main__')"
)


def resident_bytes(folder: Path, rounds: int = ROUNDS) -> dict[str, list[int]]:
    """Run the app, and return the size of each process in each round."""
    config = {"output": str(folder), "parameters": PARAMETERS, "mvu-rounds": rounds}
    bundle = Bundle.build(APP, config | {"mvu-checkpoint": str(folder / "checkpoint.npz")})
    with LocalFederation(folder, [{"mvu-epsilon": 8.0}]) as local, live_report() as show:
        [site] = local.sites
        local.approve(bundle)
        local.start_federation()
        command = [sys.executable, "-c", _WITHOUT_THE_COLLECTOR, "node", "start", site.folder]
        local.start(site.settings.name, command)
        run_on(local.federation, bundle, show)
    sizes = {name: list(map(int, (folder / name).read_text().split())) for name in PROCESSES}
    if any(len(each) != rounds for each in sizes.values()):
        raise RuntimeError(f"Not every process has taken part in all {rounds} rounds.")
    return sizes


def summary(name: str, sizes: list[int]) -> Row:
    """Return how much a process has grown in `SPAN` rounds, after the warm-up."""
    early = statistics.median(sizes[WARM_UP:][:WINDOW])
    late = statistics.median(sizes[WARM_UP + SPAN :][:WINDOW])
    return {
        "process": name,
        "first_round_mb": round(sizes[0] / _MEGABYTE, 1),
        "early_mb": round(early / _MEGABYTE, 1),
        "late_mb": round(late / _MEGABYTE, 1),
        "end_mb": round(statistics.median(sizes[-WINDOW:]) / _MEGABYTE, 1),
        "largest_mb": round(max(sizes) / _MEGABYTE, 1),
        "growth_in_models": round((late - early) / MODEL_BYTES, 2),
    }


def plot(sizes: dict[str, list[int]]) -> None:
    """Write memory.png."""
    points = [
        {"process": name, "round": number, "resident_MB": size / _MEGABYTE}
        for name, series in sizes.items()
        for number, size in enumerate(series, start=1)
    ]
    figure, axes = new_figure(1, 1, size=(6.0, 3.6))
    draw_lines(axes, points, x="round", y="resident_MB", label="process", size=2)
    axes.set(ylim=(0, None), title="A model of 4 MB, with the garbage collector off")
    legend_below(figure, columns=len(sizes))
    save_figure(figure, RESULTS / "memory.png")


def main() -> None:
    """Write memory.csv and its figure."""
    with tempfile.TemporaryDirectory() as folder:
        sizes = resident_bytes(Path(folder))
    save_rows(RESULTS / "memory.csv", [summary(*each) for each in sizes.items()], show=True)
    plot(sizes)


if __name__ == "__main__":
    main()
