"""Private SGD: tune on a validation split, then report test accuracy over three runs."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from experiments.paper import sgd_figures
from experiments.support.jobs import Study
from experiments.support.results import save_rows
from experiments.training import tuning
from experiments.training.sgd import Run
from experiments.training.sweeps import Named, figures, tested, tuned

EPSILONS = {
    ("mnist", "scatter"): (2, 4, 8, 16),
    ("cifar10", "scatter"): (4, 8, 16),
    ("mnist", "convnet"): (2, 4, 8),
}
PAPER_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian": {"mechanism": "gaussian"},
    "signSGD": {"mechanism": "signsgd"},
    "MVU, paper": {"rotate": False},
}
ONE_PASS_ARMS: dict[str, dict[str, Any]] = {
    "MVU, rotated": {},
    "MVU, 512 bytes": {"max_bytes": 512},
}
RECIPE_ARMS: dict[str, dict[str, Any]] = {
    "Gaussian, strokes": {"mechanism": "gaussian", "whitening": 0.0},
    "MVU, 512 bytes, strokes": {"max_bytes": 512, "whitening": 0.0},
}


def _arms(study: Study) -> Iterator[Named]:
    for (dataset, model), epsilons in EPSILONS.items():
        is_main = (dataset, model) == ("mnist", "scatter")
        if dataset not in study.data or (study.quick and not is_main):
            continue
        for epsilon in (2, 4) if study.quick else epsilons:
            base = Run(study.data[dataset], dataset, model, epsilon=epsilon)
            for name, options in PAPER_ARMS.items():
                yield name, replace(base, passes=tuning.paper_passes(base), **options)
            for name, options in (ONE_PASS_ARMS | (RECIPE_ARMS if is_main else {})).items():
                yield name, replace(base, **options)


def _paper_frontiers(study: Study) -> Iterator[Named]:
    """Yield the runs of the paper's whole grid that lie on a validation frontier."""
    for (dataset, model), (name, options) in itertools.product(EPSILONS, PAPER_ARMS.items()):
        if dataset in study.data:
            grid = tuning.paper_grid(Run(study.data[dataset], dataset, model, **options))
            jobs = [(replace(run, validation=True, simulated=True),) for run in grid]
            results = study.run(f"Grid: {dataset}, {model}, {name}", figures, jobs)
            points = [(result["epsilon"], result["accuracy"]) for result in results]
            yield from ((name, grid[index]) for index in tuning.frontier(points))


def reproduce(study: Study) -> None:
    arms = list(_arms(study))
    if study.size == "full":
        ours = [(name, run) for name, run in arms if name not in PAPER_ARMS]
        chosen = [*_paper_frontiers(study), *tuned(study, ours)]
    else:
        chosen = tuned(study, arms)
    rows = tested(study, chosen)
    save_rows(study.output / "private_sgd.csv", rows, show=True)
    sgd_figures.draw(rows, study.output)
