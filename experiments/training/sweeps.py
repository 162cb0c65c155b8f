"""Tuning client-level runs on a validation split, and testing the chosen ones."""

import itertools
import statistics
from dataclasses import replace

from experiments.support.jobs import JobRunner
from experiments.support.results import Row, picked, spread
from experiments.training import tuning
from experiments.training.sgd import DeviceRun, train

Arm = tuple[str, DeviceRun]
"""A method's name in a table, and its run."""
_TEST_SEEDS = (100, 101, 102)
_GUARANTEE = ("epsilon", "delta", "adjacency", "accountant")


def figures(run: DeviceRun) -> Row:
    """Train, and return the run's figures alone."""
    run_figures, _ = train(run)
    return run_figures


def tuned(runner: JobRunner, arms: list[Arm]) -> list[Arm]:
    """Return each arm's best candidate, by one simulated pass with the arm's own total noise."""
    candidates = [tuning.candidates(run) for _, run in arms]
    trials = {run: _trials(run) for run in itertools.chain(*candidates)}
    all_trials = list(itertools.chain(*trials.values()))
    results = runner.run("Tuning", figures, [(trial,) for trial in all_trials])
    result_of = dict(zip(all_trials, results, strict=True))

    def score(run: DeviceRun) -> float:
        return statistics.fmean(result_of[trial]["accuracy"] for trial in trials[run])

    return [(name, max(runs, key=score)) for (name, _), runs in zip(arms, candidates, strict=True)]


def _trials(run: DeviceRun) -> list[DeviceRun]:
    seeds = 1 if run.model == "convnet" else 2
    trial = replace(run, validation=True, simulated=True, condensed=True)
    return [replace(trial, seed=seed) for seed in range(seeds)]


def tested(runner: JobRunner, chosen: list[Arm]) -> list[Row]:
    """Return test accuracies. Payloads are real, unless a run is `simulated`."""
    jobs = [(replace(run, seed=seed),) for _, run in chosen for seed in _TEST_SEEDS]
    results = iter(runner.run("Training", figures, jobs))

    rows = []
    for name, run in chosen:
        own_results = list(itertools.islice(results, len(_TEST_SEEDS)))
        row = {
            "dataset": run.dataset,
            "model": run.model,
            "mechanism": name,
            **picked(own_results[0], (*_GUARANTEE, "bytes_per_report")),
            **spread("accuracy", [100 * result["accuracy"] for result in own_results]),
            **picked(vars(run), ("passes", "step_size", "clip_norm", "whitening")),
        }
        rows.append(row)
    return rows
