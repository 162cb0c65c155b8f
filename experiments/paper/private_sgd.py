"""Private SGD: tune on a validation split, then report test accuracy over three runs."""

import itertools
import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from experiments.paper import sgd_figures
from experiments.support.jobs import Study
from experiments.support.results import Row, save_rows, spread
from experiments.training import tuning
from experiments.training.sgd import Run, train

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
Named = tuple[str, Run]


def figures(run: Run) -> Row:
    return train(run)[0]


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


def _tuned(study: Study, arms: list[Named]) -> list[Named]:
    """Pick each arm's best candidate, by one simulated pass with the arm's own total noise."""
    seeds = {"scatter": range(1 if study.quick else 2), "convnet": range(1)}
    options = [tuning.candidates(run, study.quick) for _, run in arms]
    trials = {
        run: [
            replace(run, validation=True, simulated=True, condensed=True, seed=seed)
            for seed in seeds[run.model]
        ]
        for run in itertools.chain(*options)
    }
    jobs = list(itertools.chain(*trials.values()))
    results = dict(zip(jobs, study.run("Tuning", figures, [(j,) for j in jobs]), strict=True))

    def score(run: Run) -> float:
        return statistics.fmean(results[trial]["accuracy"] for trial in trials[run])

    return [(name, max(runs, key=score)) for (name, _), runs in zip(arms, options, strict=True)]


def _paper_frontiers(study: Study) -> Iterator[Named]:
    """Yield the runs of the paper's whole grid that lie on a validation frontier."""
    for (dataset, model), (name, options) in itertools.product(EPSILONS, PAPER_ARMS.items()):
        if dataset in study.data:
            grid = tuning.paper_grid(Run(study.data[dataset], dataset, model, **options))
            jobs = [(replace(run, validation=True, simulated=True),) for run in grid]
            results = study.run(f"Grid: {dataset}, {model}, {name}", figures, jobs)
            points = [(result["epsilon"], result["accuracy"]) for result in results]
            yield from ((name, grid[index]) for index in tuning.frontier(points))


def _tested(study: Study, chosen: list[Named]) -> list[Row]:
    repeats = 1 if study.quick else 3
    jobs = [
        (replace(run, simulated=run.mechanism != "mvu", seed=100 + repeat),)
        for _, run in chosen
        for repeat in range(repeats)
    ]
    results, rows = iter(study.run("Training", figures, jobs)), []
    for name, run in chosen:
        runs = list(itertools.islice(results, repeats))
        rows.append(
            {"dataset": run.dataset, "model": run.model, "mechanism": name}
            | {key: runs[0][key] for key in ("epsilon", "delta", "adjacency", "bytes_per_report")}
            | spread("accuracy", [100 * each["accuracy"] for each in runs])
            | {key: getattr(run, key) for key in ("passes", "step_size", "clip_norm", "whitening")}
        )
    return rows


def reproduce(study: Study) -> None:
    arms = list(_arms(study))
    if study.size == "full":
        ours = [(name, run) for name, run in arms if name not in PAPER_ARMS]
        chosen = [*_paper_frontiers(study), *_tuned(study, ours)]
    else:
        chosen = _tuned(study, arms)
    rows = _tested(study, chosen)
    save_rows(study.output / "private_sgd.csv", rows, show=True)
    sgd_figures.draw(rows, study.output)
