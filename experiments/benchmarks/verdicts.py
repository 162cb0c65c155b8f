"""The verdict of `flwr-mvu plan`, on runs that played no part in fitting its rule."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, save_rows
from experiments.training import tuning
from experiments.training.sgd import DeviceRun, build_mechanism, train
from experiments.training.silos import SiloRun, SiloSetup, silo_mechanism, train_silos
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.budget import RDP
from flwr_mvu.plans.noise import RunNoise
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets, strokes
from flwr_mvu.vision.datasets import SAMPLE

_ALLOWED_LOSS = 10
"""A run has learned if it is within this many points of the same run without noise."""
_NOISELESS_EPSILON = 1e6
_NOISELESS_STEPS = (0.3, 1)
_STEP_FACTORS = (0.1, 0.3, 1)
_DEVICES = [
    (SAMPLE, "mnist", None, (2, 8)),
    (SAMPLE, "mnist", strokes.WHITENING, (1, 8)),
    ("", "mnist", strokes.WHITENING, (0.25, 2, 6)),
    ("", "cifar10", None, (1, 6)),
]
"""The source, the data set, the stroke recipe and the epsilons, with one index from each device."""
_SILOS = [
    (SAMPLE, "mnist", "scatter", 10, (0.1, 0.4, 3, 8)),
    (SAMPLE, "mnist", "scatter", 50, (0.5, 8)),
    (SAMPLE, "mnist", "convnet", 3, (0.1, 8)),
    ("", "mnist", "scatter", 5, (0.005, 0.2)),
    ("", "cifar10", "scatter", 3, (0.02, 8)),
]
"""The source, the data set, the model, the silos and the epsilons."""
_TASK_PATTERNS = {
    "MNIST, linear": "strokes|mnist, scatter",
    "MNIST, ConvNet": "convnet",
    "CIFAR-10, linear": "cifar10",
}


def compare(data: str) -> None:
    """Write verdicts.csv and its figure. An interrupted comparison resumes."""
    runner = JobRunner.cached_in("verdict-jobs", workers=1)
    device_jobs = [(run,) for run in _device_runs(data)]
    silo_jobs = [(run,) for run in _silo_runs(data)]
    rows = runner.run("Devices", device_row, device_jobs) + runner.run("Silos", silo_row, silo_jobs)
    save_rows(RESULTS / "verdicts.csv", rows, show=True)
    _plot(rows)


def _device_runs(data: str) -> Iterator[DeviceRun]:
    for source, dataset, whitening, epsilons in _DEVICES:
        base = DeviceRun(
            datasets.locate(dataset, source or data),
            dataset,
            mechanism="index",
            accountant=RDP,
            adjacency=REPLACE,
            whitening=whitening,
        )
        for epsilon in epsilons:
            yield replace(base, epsilon=epsilon)


def _silo_runs(data: str) -> Iterator[SiloRun]:
    for source, dataset, model, nodes, epsilons in _SILOS:
        located = datasets.locate(dataset, source or data)
        for epsilon in epsilons:
            run = SiloRun(SiloSetup(located, dataset, model, epsilon, nodes=nodes), rounds=30)
            yield replace(run, optimiser="adam", momentum=0.7) if model == "convnet" else run


def device_row(run: DeviceRun) -> Row:
    """Tune the run's step and train, and return the verdict beside the outcome."""
    steps = [factor * tuning.default_step(run) for factor in _STEP_FACTORS]
    trial = replace(run, validation=True)
    best_step = max(steps, key=lambda step: _simulated_accuracy(trial, step))
    figures, weights = train(replace(run, step_size=best_step))
    noiseless_run = replace(run, mechanism="gaussian", epsilon=_NOISELESS_EPSILON)
    noiseless = max(_simulated_accuracy(noiseless_run, step) for step in _NOISELESS_STEPS)

    devices = _training_examples(run.dataset, run.data)
    task = f"{run.dataset}, {'strokes' if run.whitening else run.model}, {devices} devices"
    noise = RunNoise(build_mechanism(run), len(weights), devices, 1)
    return _row(task, noise, figures, noiseless)


def silo_row(run: SiloRun) -> Row:
    """Train, and return the verdict beside the outcome."""
    setup = run.setup
    figures, weights = train_silos(run)
    noiseless_setup = replace(setup, epsilon=_NOISELESS_EPSILON)
    noiseless = _silo_accuracy(replace(run, mechanism="gaussian", setup=noiseless_setup))

    examples = _training_examples(setup.dataset, setup.data)
    task = f"{setup.dataset}, {setup.model}, {setup.nodes} silos of {examples // setup.nodes}"
    mechanism = silo_mechanism(run, examples, len(weights))
    noise = RunNoise(mechanism, len(weights), setup.nodes * run.rounds, 1)
    return _row(task, noise, figures, noiseless)


def _training_examples(dataset: str, source: str) -> int:
    images, _ = datasets.load(dataset, source)
    return len(images.labels)


def _simulated_accuracy(run: DeviceRun, step_size: float) -> float:
    figures, _ = train(replace(run, step_size=step_size, simulated=True))
    return float(figures["accuracy"])


@cache
def _silo_accuracy(run: SiloRun) -> float:
    figures, _ = train_silos(run)
    return float(figures["accuracy"])


def _row(task: str, noise: RunNoise, figures: Row, noiseless_accuracy: float) -> Row:
    accuracy = round(100 * figures["accuracy"], 1)
    noiseless = round(100 * noiseless_accuracy, 1)
    has_learned = noiseless - accuracy <= _ALLOWED_LOSS
    return {
        "task": task,
        "epsilon": round(figures["epsilon"], 3),
        "excess": round(noise.excess, 3),
        "accuracy": accuracy,
        "noiseless": noiseless,
        "verdict_learns": noise.learns,
        "right": noise.learns == has_learned,
    }


def _plot(rows: list[Row]) -> None:
    figure, axes = new_figure(1, 1, size=(6.5, 3.8))
    for label, pattern in _TASK_PATTERNS.items():
        chosen = [row for row in rows if re.search(pattern, row["task"])]
        lost = [row["noiseless"] - row["accuracy"] for row in chosen]
        axes.plot(column(chosen, "excess"), lost, "o", label=label)
    axes.axvline(1, color="k", linestyle="--", label="the verdict's limit")
    axes.axhline(_ALLOWED_LOSS, color="grey", linestyle=":", label="ten points")
    axes.set(xscale="log", xlabel="noise over the limit", ylabel="points of accuracy lost to noise")
    axes.legend()
    save_figure(figure, RESULTS / "verdicts.png")
