"""Both ready apps on CIFAR-10 with a pretrained backbone, through Flower."""

from dataclasses import replace

from experiments.benchmarks import silos
from experiments.benchmarks.apps import measure
from experiments.paper.baselines.later import priv_unit_noise
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, picked, save_rows
from experiments.training import sweeps
from experiments.training.peer import PeerRun
from experiments.training.sgd import DeviceRun
from experiments.training.silos import SiloRun, SiloSetup
from flwr_mvu.vision import datasets
from flwr_mvu.vision.extractors import Backbone

_BACKBONE = Backbone("facebook/dinov2-small", pixels=98)
_STEP_FACTORS = (1.0, 2.0, 4.0)
_DEVICE_STEPS = (0.03, 0.1, 0.3, 1.0)
_DEVICE_EPSILON = 8.0
_COLUMNS = ("accuracy", "deviation", "epsilon", "upload", "settings")


def compare(data: str) -> None:
    """Write backbone.csv. An interrupted comparison resumes."""
    runner = JobRunner.cached_in("silo-jobs", workers=1)
    source = datasets.locate("cifar10", data)
    setup = SiloSetup(source, "cifar10", _BACKBONE)
    cases = {
        "Ten silos, secure sum": _silos(runner, setup),
        "Trusted curator, Opacus": _curator(runner, setup),
        "Devices, index mechanism": _devices(runner, source),
    }
    rows = [{"case": name, **picked(row, _COLUMNS)} for name, row in cases.items()]
    save_rows(RESULTS / "backbone.csv", rows, show=True)


def _silos(runner: JobRunner, setup: SiloSetup) -> Row:
    base = SiloRun(setup, rounds=60, sample_rate=0.1, secure_sum=True)
    candidates = [replace(base, step_factor=factor) for factor in _STEP_FACTORS]
    return silos.through_flower(silos.best(runner, candidates))


def _curator(runner: JobRunner, setup: SiloSetup) -> Row:
    pooled = replace(setup, nodes=1)
    candidates = [PeerRun(pooled, factor / 2, local_steps=10, rounds=6) for factor in _STEP_FACTORS]
    best = silos.best(runner, candidates)
    return silos.repeated(runner, best) | {"settings": f"60 steps, step-factor {best.step_factor}"}


def _devices(runner: JobRunner, source: str) -> Row:
    """The step is tuned with normal noise of PrivUnitG's variance, which the index nearly has."""
    base = DeviceRun(
        source,
        "cifar10",
        _BACKBONE,
        mechanism="gaussian",
        noise=priv_unit_noise(_DEVICE_EPSILON),
        validation=True,
        simulated=True,
    )
    trials = [(replace(base, step_size=step),) for step in _DEVICE_STEPS]
    scores = column(runner.run("Tuning", sweeps.figures, trials), "accuracy")
    step = _DEVICE_STEPS[scores.index(max(scores))]
    settings = {
        **silos.backbone_settings(_BACKBONE),
        "dataset": "cifar10",
        "mvu-mechanism": "index",
        "mvu-adjacency": "replace",
        "mvu-delta": 0,
        "step-size": step,
    }
    row = measure("cross_device", silos.as_overrides(settings), source)
    return row | {"upload": row["bytes_per_report"], "settings": f"step-size {step}"}
