"""The verdict of `flwr-mvu plan`, on runs that played no part in fitting its rule."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training import tuning
from experiments.training.sgd import Run, build_mechanism, train
from experiments.training.silos import Federation, SiloRun, silo_mechanism, train_silos
from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.files import cache_dir
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.noise import RunNoise
from flwr_mvu.plots import new_figure, save_figure
from flwr_mvu.vision import datasets, strokes
from flwr_mvu.vision.datasets import SAMPLE

_ALLOWED_LOSS = 10
"""A run has learned if it is within this many points of the same run without noise."""
_NOISELESS: dict[str, Any] = {"mechanism": "gaussian", "epsilon": 1e6}
_STEP_FACTORS = (0.1, 0.3, 1)
_STROKES = strokes.WHITENING
_DEVICES = [
    (SAMPLE, "mnist", None, (2, 8)),
    (SAMPLE, "mnist", _STROKES, (1, 8)),
    ("", "mnist", _STROKES, (0.25, 2, 6)),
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


def device_run(run: Run) -> Row:
    def accuracy(each: Run, step: float) -> float:
        return float(train(replace(each, step_size=step, simulated=True))[0]["accuracy"])

    steps = [factor * tuning.default_step(run) for factor in _STEP_FACTORS]
    step = max(steps, key=lambda step: accuracy(replace(run, validation=True), step))
    figures, weights = train(replace(run, step_size=step))
    noiseless = max(accuracy(replace(run, **_NOISELESS), step) for step in (0.3, 1))
    devices = len(datasets.load(run.dataset, run.data)[0].labels)
    task = f"{run.dataset}, {'strokes' if run.whitening else run.model}, {devices} devices"
    return _row(task, build_mechanism(run), len(weights), devices, figures, noiseless)


def silo_run(run: SiloRun) -> Row:
    federation, (figures, weights) = run.federation, train_silos(run)
    quiet = replace(run, mechanism="gaussian", federation=replace(federation, epsilon=1e6))
    examples = len(datasets.load(federation.dataset, federation.data)[0].labels)
    silos = f"{federation.nodes} silos of {examples // federation.nodes}"
    task = f"{federation.dataset}, {federation.model}, {silos}"
    mechanism, payloads = silo_mechanism(run, examples, len(weights)), federation.nodes * run.rounds
    return _row(task, mechanism, len(weights), payloads, figures, _silo_accuracy(quiet))


@cache
def _silo_accuracy(run: SiloRun) -> float:
    return float(train_silos(run)[0]["accuracy"])


def _row(
    task: str, mechanism: Mechanism, dimension: int, payloads: int, figures: Row, noiseless: float
) -> Row:
    noise = RunNoise(mechanism, dimension, payloads, 1)
    accuracy, noiseless = (round(100 * each, 1) for each in (figures["accuracy"], noiseless))
    row = {
        "task": task,
        "epsilon": round(figures["epsilon"], 3),
        "excess": round(noise.excess, 3),
    }
    row |= {"accuracy": accuracy, "noiseless": noiseless, "verdict_learns": noise.learns}
    return row | {"right": noise.learns == (noiseless - accuracy <= _ALLOWED_LOSS)}


def compare(data: str) -> None:
    """Write verdicts.csv and its figure. An interrupted comparison resumes."""
    study = Study(RESULTS, cache_dir() / "verdict-jobs", {}, workers=1)
    index: dict[str, Any] = {"mechanism": "index", "adjacency": REPLACE}
    devices = [
        (Run(datasets.locate(name, source or data), name, epsilon=e, whitening=recipe, **index),)
        for source, name, recipe, epsilons in _DEVICES
        for e in epsilons
    ]
    silos = [
        (
            _with_optimiser(
                Federation(datasets.locate(name, source or data), name, model, e, nodes=n)
            ),
        )
        for source, name, model, n, epsilons in _SILOS
        for e in epsilons
    ]
    rows = study.run("Devices", device_run, devices) + study.run("Silos", silo_run, silos)
    save_rows(RESULTS / "verdicts.csv", rows, show=True)
    _plot(rows)


def _with_optimiser(federation: Federation) -> SiloRun:
    run = SiloRun(federation, rounds=30)
    return replace(run, optimiser="adam", momentum=0.7) if federation.model == "convnet" else run


def _plot(rows: list[Row]) -> None:
    figure, axes = new_figure(1, 1, (6.5, 3.8))
    for word, label in (
        ("strokes|mnist, scatter", "MNIST, linear"),
        ("convnet", "MNIST, ConvNet"),
        ("cifar10", "CIFAR-10, linear"),
    ):
        chosen = [row for row in rows if re.search(word, row["task"])]
        lost = [row["noiseless"] - row["accuracy"] for row in chosen]
        axes.plot([row["excess"] for row in chosen], lost, "o", label=label)
    axes.axvline(1, color="k", linestyle="--", label="the verdict's limit")
    axes.axhline(_ALLOWED_LOSS, color="grey", linestyle=":", label="ten points")
    axes.set(xscale="log", xlabel="noise over the limit", ylabel="points of accuracy lost to noise")
    axes.legend()
    save_figure(figure, RESULTS / "verdicts.png")
