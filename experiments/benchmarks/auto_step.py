"""FedAutoStep beside the best of six fixed rates, with the real mod, payloads and strategy."""

import itertools
import logging
import statistics
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvgM

from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS, Row, column, legend_below, save_rows
from experiments.training.tasks import HELD_BACK, TUNED_ON, LearningTask, is_text, loss_for, score
from flwr_mvu import (
    FedAutoStep,
    LocalGrid,
    MVUMod,
    MVUStrategy,
    example_level_reply,
    trainable_arrays,
)
from flwr_mvu.plots import new_figure, save_figure

TASKS = HELD_BACK | TUNED_ON
_RATE_FACTORS = [10 ** (step / 2) for step in range(-3, 3)]
"""Times a task's middle rate."""
_USUAL_CLIP_NORM = 1.0
_OTHER_CLIP_NORMS = (0.1, 0.3, 3.0, 10.0)


def trained(name: str, rate: float | None, seed: int, clip_norm: float | None, data: str) -> Row:
    """Return the last model's score, and that of the mean of the last quarter of the models.

    None stands for the rule that sets the rate, or the clip norm.
    """
    logging.disable(logging.WARNING)
    task = TASKS[name]
    silos, test = task.split(data)
    torch.manual_seed(seed)
    model = task.model(0 if is_text(test) else test.tensors[0].shape[1])
    config = _run_config(task, len(silos[0]), clip_norm)
    client = ClientApp(mods=[MVUMod()])

    @client.train()
    def train(message: Any, context: Any) -> Any:
        rows = silos[context.node_config["partition-id"]]
        return example_level_reply(message, model, loss_for(test), rows)

    def score_of_mean(records: list[ArrayRecord]) -> float:
        states = [record.to_torch_state_dict() for record in records]
        mean = {key: sum(state[key] for state in states) / len(states) for key in states[0]}
        model.load_state_dict(mean, strict=False)
        return score(model, test)

    inner: Any = FedAutoStep(fraction_evaluate=0.0)
    if rate:
        inner = FedAvgM(server_learning_rate=rate, server_momentum=0.5, fraction_evaluate=0.0)
    grid = LocalGrid(client, task.silos, config)
    history: list[ArrayRecord] = []
    strategy = MVUStrategy.from_run_config(inner, config)
    strategy.start(
        grid,
        trainable_arrays(model),
        task.rounds,
        evaluate_fn=lambda _, arrays: history.append(arrays),
    )
    last = score_of_mean(history[-1:])
    last_quarter = history[-task.rounds // 4 :]
    return {"last": last, "averaged": score_of_mean(last_quarter) if rate else last}


def _run_config(task: LearningTask, examples: int, clip_norm: float | None) -> dict[str, Any]:
    clipping = {"mvu-clip-norm": clip_norm} if clip_norm else {"mvu-adaptive-clip": True}
    return {
        "mvu-epsilon": 3.0,
        "mvu-rounds": task.rounds,
        "mvu-examples": examples,
        "mvu-mechanism": "auto",
        "mvu-accountant": "tight",
        **clipping,
        **task.settings,
    }


def _rows(runner: JobRunner, name: str, data: str) -> list[Row]:
    """Return a task's rows: each rate at the usual clip norm, and the rule at other clip norms."""
    is_brief = "LoRA" in name or name in TUNED_ON
    runs = 1 if is_brief else 3
    rates = [float(f"{TASKS[name].middle_rate * factor:.2g}") for factor in _RATE_FACTORS]
    clip_norms = () if is_brief else _OTHER_CLIP_NORMS
    settings: list[tuple[float | None, float | None]] = []
    settings += [(rate, _USUAL_CLIP_NORM) for rate in (None, *rates)]
    settings += [(None, clip_norm) for clip_norm in (None, *clip_norms)]
    jobs = [(name, rate, seed, clip, data) for rate, clip in settings for seed in range(runs)]
    results = iter(runner.run(name, trained, jobs))

    rows = []
    for rate, clip_norm in settings:
        own_results = list(itertools.islice(results, runs))
        row = {
            "task": name,
            "held_back": name in HELD_BACK,
            "rate": rate or "auto",
            "clip_norm": clip_norm or "adaptive",
            "runs": runs,
            "last": round(statistics.fmean(column(own_results, "last")), 2),
            "averaged": round(statistics.fmean(column(own_results, "averaged")), 2),
        }
        rows.append(row)
    return rows


def _plot(rows: list[Row], path: Path) -> None:
    figure, _ = new_figure(2, 3, size=(2.9, 2.4))
    usual_rows = [row for row in rows if row["clip_norm"] == _USUAL_CLIP_NORM]
    for name, axes in zip(HELD_BACK, figure.axes, strict=True):
        auto, *fixed = (row for row in usual_rows if row["task"] == name)
        for key, label in (("last", "FedAvgM"), ("averaged", "FedAvgM, late models averaged")):
            axes.plot(column(fixed, "rate"), column(fixed, key), "o-", label=label, markersize=3)
        axes.axhline(auto["last"], color="k", label="FedAutoStep")
        axes.set(title=name, xscale="log", xlabel="rate")
        axes.set_ylim(auto["last"] - 20, auto["last"] + 5)
    figure.supylabel("accuracy or R² (%)")
    legend_below(figure, columns=3)
    save_figure(figure, path)


def compare(data: str) -> None:
    """Write auto_step.csv and its figure. An interrupted comparison resumes."""
    runner = JobRunner.cached_in("step-jobs")
    rows = [row for name in TASKS for row in _rows(runner, name, data)]
    save_rows(RESULTS / "auto_step.csv", rows, show=True)
    _plot(rows, RESULTS / "auto_step.png")
