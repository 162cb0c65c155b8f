"""`flwr-mvu demo` with no app: MVU in Flower's simulation, beside the paper's two baselines.

The baselines run the same app on a `LocalGrid` meanwhile, each in a process of its own. Flower's
simulation would spend most of its time on moving the Gaussian mechanism's 9.5 GB.
"""

import json
import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_mvu.accounting.adjacency import ZERO_OUT
from flwr_mvu.accounting.spend import DEVICE
from flwr_mvu.check.app import App, AppFailed, Finish
from flwr_mvu.cli import ready_apps
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.local_dp import epsilon_under_replace, explain_both_epsilons
from flwr_mvu.compare.comparison import CSV_NAME, PLOT_NAME, Comparison
from flwr_mvu.compare.measuring import measure
from flwr_mvu.compare.rows import Guarantee, Row, Run
from flwr_mvu.flower.sgd import planned_rounds
from flwr_mvu.mechanisms.by_name import GAUSSIAN, MVU, SIGNSGD
from flwr_mvu.outputs import check_writable, set_aside
from flwr_mvu.plots import save_figure
from flwr_mvu.progress import say, track
from flwr_mvu.protocol.rounding import FLOAT32_BYTES, download_bytes
from flwr_mvu.reports.terminal import paragraph
from flwr_mvu.spawning import environment
from flwr_mvu.vision import datasets

DEVICES = "cross_device"
SILOS = "cross_silo"
_BASELINES = (GAUSSIAN, SIGNSGD)
_SAMPLE_SETTINGS = ["mvu-epsilon=3.0"]
_KEYS_OF_MVU = ("mvu-bits", "mvu-max-bytes", "mvu-rotate")
_UNDER_REPLACE = "epsilon_under_replace"
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
"""Three runs at once keep the cores busy."""
_REUSE_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}
"""Else glibc asks the system anew for each copy of a pool's 48 MB, which takes most of the time."""
_POLL_SECONDS = 0.2
_ACCURACY_MARGIN = 0.05
_Config = dict[str, Any]


def compare_on_images(pairs: list[str], data: str, output: Path) -> None:
    """Train with each mechanism, print the table, and save it with its plot.

    Each run's own results are in the folder of its mechanism's name.

    Parameters
    ----------
    pairs : list of str
        Overrides of the app's run config, each as `key=value`.
    data : str
        The source of the images. If it is empty, they are searched for as `datasets.locate` does.
    output : Path
        The folder for all results. Earlier ones are set aside together.

    Raises
    ------
    ValueError
        If a run fails. After a baseline has failed, the others are still shown and saved.
    """
    output = output.absolute()
    check_writable(output)
    app, config = prepare(pairs, data, output / MVU)
    os.environ["HF_HUB_OFFLINE"] = "1"  # `prepare` has fetched all that the runs need.
    set_aside(*(output / name for name in (CSV_NAME, PLOT_NAME, MVU, *_BASELINES)))
    setting = _describe_setting(app.name, config)
    say(setting)

    rows = _train_all(app, config, output)
    comparison = Comparison(rows, metric="accuracy")
    _save(comparison, output)
    paragraph(setting)
    print()
    comparison.show()
    _explain(comparison)
    print(f"\nThe table, the plot and each model are in {output}")
    if comparison.failed:
        names = " and ".join(row.run.mechanism for row in comparison.failed)
        raise ValueError(f"The comparison is not whole, as {names} failed. The cause is above.")


def prepare(pairs: list[str], data: str, output: Path) -> tuple[Path, _Config]:
    """Return the app that suits the images at hand, and its run config.

    The sample's 4,000 training images are too few to learn as devices, so they become silos.
    """
    apps = bundled("strategies")
    all_keys = ready_apps.app_config(apps / SILOS, []) | ready_apps.app_config(apps / DEVICES, [])
    wanted = ready_apps.with_overrides(all_keys, pairs)
    if wanted["mvu-secure-sum"]:
        raise ValueError(f"A secure sum has its own noise. Run `flwr-mvu demo {SILOS}` for it.")

    source = datasets.locate(wanted["dataset"], data or wanted["data"], or_sample=True)
    if source == datasets.SAMPLE:
        return ready_apps.prepare(SILOS, [*_SAMPLE_SETTINGS, *pairs], source, output)
    return ready_apps.prepare(DEVICES, pairs, source, output)


def _describe_setting(app_name: str, config: _Config) -> str:
    if app_name == DEVICES:
        return f"Each training image is a device, as in the paper. The data is {config['dataset']}."
    return (
        f"This is a sample of 5,000 MNIST images, held by {config['num-nodes']} silos. With all of "
        "MNIST the demo has the paper's setting, one image a device."
    )


def _train_all(app: Path, config: _Config, output: Path) -> list[Row]:
    """Return the row of MVU, and those of the baselines."""
    defaults = ready_apps.app_config(app, [])
    shared = config | {key: defaults[key] for key in _KEYS_OF_MVU if key in defaults}
    configs = {
        name: shared | {"mvu-mechanism": name, "output": str(output / name)} for name in _BASELINES
    }
    with _baselines_running(app, configs) as (futures, replies):
        start = time.perf_counter()
        ready_apps.simulate(app, config)
        rows = [_saved_row(config, seconds=time.perf_counter() - start)]

        all_replies = len(futures) * planned_rounds(config) * config["num-nodes"]
        for awaited in track(range(all_replies), "Gaussian noise and signSGD"):
            while replies.value <= awaited and wait(futures.values(), _POLL_SECONDS).not_done:
                pass
        return rows + [_baseline_row(configs[name], future) for name, future in futures.items()]


@contextmanager
def _baselines_running(
    app: Path, configs: dict[str, _Config]
) -> Iterator[tuple[dict[str, Future[float]], Any]]:
    """Yield each run's future seconds, and the shared count of their nodes' replies.

    No process outlasts the `with` block.
    """
    others = set(multiprocessing.active_children())
    replies = multiprocessing.get_context("spawn").RawValue("q", 0)
    with environment(_ONE_THREAD | _REUSE_MEMORY), ThreadPoolExecutor(len(configs)) as threads:
        futures = {
            name: threads.submit(App.read(app, config).in_new_process, _run_baseline, replies)
            for name, config in configs.items()
        }
        try:
            yield futures, replies
        finally:
            while wait(futures.values(), _POLL_SECONDS).not_done:
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()


def _run_baseline(app: App, _: Finish, replies: Any) -> float:
    """Run an app on a `LocalGrid`, count its nodes' replies, and return its seconds."""
    config: _Config = app.run_config
    client = app.load("clientapp")

    def counting_client(message: Message, context: Context) -> Message:
        reply: Message = client(message, context)
        replies.value += 1  # Only a bar reads it, so it needs no lock.
        return reply

    run = Run(config["mvu-mechanism"], config["mvu-epsilon"])
    server = app.load("serverapp")
    row = measure(cast(ClientApp, counting_client), server, config["num-nodes"], config, run)
    return row.seconds


def _baseline_row(config: _Config, future: Future[float]) -> Row:
    try:
        seconds = future.result()
    except AppFailed as error:
        return Row(Run(config["mvu-mechanism"], config["mvu-epsilon"]), error=str(error))
    return _saved_row(config, seconds)


def _saved_row(config: _Config, seconds: float) -> Row:
    """Return a run's row from the metrics that its server has saved, on whichever grid it ran.

    Its bytes are those of one device or silo. A simulated node may stand for many devices.
    """
    saved = json.loads(Path(config["output"], "metrics.json").read_text())
    metrics = {"accuracy": saved["accuracy"]}
    if saved["adjacency"] == ZERO_OUT:
        metrics[_UNDER_REPLACE] = epsilon_under_replace(config)
    reports = config["mvu-reports"] if saved["unit"] == DEVICE else len(saved["rounds"])
    if saved["unit"] == DEVICE:  # Unlike the node that hosts it, a device has no copy of the model.
        parameters = saved["model_bytes"] // FLOAT32_BYTES
        bytes_down = reports * download_bytes(parameters, config["mvu-download-bits"])
    else:
        bytes_down = saved["download_bytes"] // config["num-nodes"]
    return Row(
        Run(config["mvu-mechanism"], config["mvu-epsilon"]),
        metrics=metrics,
        bytes_up=reports * saved["bytes_per_report"],
        bytes_down=bytes_down,
        seconds=round(seconds, 1),
        guarantee=Guarantee(
            saved["epsilon"], saved["delta"], saved["unit"], saved["adjacency"], saved["accountant"]
        ),
        dropped=sum(each["mvu-dropped"] for each in saved["rounds"]),
    )


def _save(comparison: Comparison, output: Path) -> None:
    """Save the table, and a plot whose axis is so wide that a gap by chance looks small."""
    comparison.save(output)
    accuracies = [row.metrics["accuracy"] for row in comparison.finished]
    low = max(min(accuracies) - _ACCURACY_MARGIN, 0)
    high = min(max(accuracies) + _ACCURACY_MARGIN, 1)
    figure = comparison.figure()
    figure.axes[0].set_ylim(low, high)
    save_figure(figure, output / PLOT_NAME)


def _explain(comparison: Comparison) -> None:
    """Print how the runs were made, and their epsilons under replace if they had zero-out."""
    guarantee = comparison.finished[0].guarantee
    assert guarantee is not None
    party = DEVICE if guarantee.unit == DEVICE else "silo"
    estimate = "A device's download is an estimate. " if party == DEVICE else ""
    paragraph(
        "MVU ran in Flower's simulation, and the two others on a LocalGrid, so their seconds do "
        f"not compare. For all three, the bytes are one {party}'s in its training rounds: payloads "
        f"up and the model down, without Flower's framing. {estimate}"
        "Each ran once, so a gap of a point or two may be chance."
    )
    if guarantee.adjacency == ZERO_OUT:
        epsilons = {row.run.mechanism: row.metrics[_UNDER_REPLACE] for row in comparison.finished}
        paragraph(explain_both_epsilons(epsilons, guarantee.accountant))
