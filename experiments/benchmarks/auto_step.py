"""FedAutoStep beside the best of six fixed rates, with the real mod, payloads and strategy."""

import logging
import statistics
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvgM

from experiments.support.jobs import Study
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training.tasks import HELD_BACK, TUNED_ON, loss_for, score
from experiments.training.whole_app import OneProcess
from flwr_mvu import FedAutoStep, MVUMod, MVUStrategy, example_level_reply, trainable_arrays
from flwr_mvu.files import cache_dir
from flwr_mvu.plots import new_figure, save_figure

TASKS = HELD_BACK | TUNED_ON
_RATES = [10 ** (step / 2) for step in range(-3, 3)]
"""Times a task's middle rate."""
_CLIP_NORMS = 0.1, 0.3, 3.0, 10.0


def trained(name: str, rate: float | None, seed: int, clip_norm: float | None, data: str) -> Row:
    """Return the last model's score, and that of the mean of the last quarter of the models.

    None stands for the rule that sets the rate, or the clip norm.
    """
    logging.disable(logging.WARNING)
    task, (silos, test) = TASKS[name], TASKS[name].split(data)
    torch.manual_seed(seed)
    model = task.model(0 if type(test) is list else test.tensors[0].shape[1])
    config: dict[str, Any] = {"mvu-epsilon": 3.0, "mvu-rounds": task.rounds}
    config["mvu-examples"] = len(silos[0])
    config |= {"mvu-mechanism": "auto", "mvu-accountant": "tight"}
    config |= {"mvu-clip-norm": clip_norm} if clip_norm else {"mvu-adaptive-clip": True}
    config |= task.settings
    client, models = ClientApp(mods=[MVUMod()]), []

    @client.train()
    def train(message: Any, context: Any) -> Any:
        rows = silos[context.node_config["partition-id"]]
        return example_level_reply(message, model, loss_for(test), rows)

    def score_of(records: list[ArrayRecord]) -> float:
        states = [each.to_torch_state_dict() for each in records]
        mean = {n: sum(state[n] for state in states) / len(states) for n in states[0]}
        model.load_state_dict(mean, strict=False)
        return score(model, test)

    options: dict[str, Any] = {"fraction_evaluate": 0.0}
    fixed = rate and FedAvgM(server_learning_rate=rate, server_momentum=0.5, **options)
    grid: Any = OneProcess(client, config, task.silos)
    MVUStrategy.from_run_config(fixed or FedAutoStep(**options), config).start(
        grid, trainable_arrays(model), task.rounds, evaluate_fn=lambda _, m: models.append(m)
    )
    last = score_of(models[-1:])
    return {"last": last, "averaged": score_of(models[-task.rounds // 4 :]) if rate else last}


def _rows(study: Study, name: str, data: str) -> list[Row]:
    is_brief = "LoRA" in name or name in TUNED_ON
    runs = 1 if is_brief else 3
    rates = [float(f"{TASKS[name].middle_rate * each:.2g}") for each in _RATES]
    settings: list[tuple[float | None, float | None]] = [(rate, 1.0) for rate in (None, *rates)]
    settings += [(None, norm) for norm in (None, *([] if is_brief else _CLIP_NORMS))]
    jobs = [(name, rate, run, clip, data) for rate, clip in settings for run in range(runs)]
    found, rows = study.run(name, trained, jobs), []
    for place, (rate, clip_norm) in enumerate(settings):
        own = found[place * runs :][:runs]
        means = {key: round(statistics.fmean(each[key] for each in own), 2) for key in own[0]}
        facts = {"task": name, "held_back": name in HELD_BACK, "rate": rate or "auto"}
        rows.append(facts | {"clip_norm": clip_norm or "adaptive", "runs": runs} | means)
    return rows


def _plot(rows: list[Row], path: Path) -> None:
    figure, _ = new_figure(2, 3, (2.9, 2.4))
    for name, axes in zip(HELD_BACK, figure.axes, strict=True):
        auto, *fixed = (row for row in rows if (row["task"], row["clip_norm"]) == (name, 1))
        for key, label in (("last", "FedAvgM"), ("averaged", "FedAvgM, late models averaged")):
            axes.plot(*([row[k] for row in fixed] for k in ("rate", key)), "o-", label=label, ms=3)
        axes.axhline(auto["last"], color="k", label="FedAutoStep")
        axes.set(
            title=name, xscale="log", xlabel="rate", ylim=(auto["last"] - 20, auto["last"] + 5)
        )
    figure.supylabel("accuracy or R² (%)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, path)


def compare(data: str) -> None:
    """Write auto_step.csv and its figure. An interrupted comparison resumes."""
    study = Study(RESULTS, cache_dir() / "step-jobs", {})
    rows = [row for name in TASKS for row in _rows(study, name, data)]
    save_rows(RESULTS / "auto_step.csv", rows, show=True)
    _plot(rows, RESULTS / "auto_step.png")
