"""The server: gradient descent on the mean of the silos' private sums."""

from collections.abc import Mapping
from typing import Any

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import MVUStrategy, Vector
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.sgd import array_names, planned_rounds, run_sgd
from flwr_mvu.vision import centring, models, recipes
from flwr_mvu.vision.features import load_examples, model_in

from .task import with_centring

TIMEOUT_SECONDS = 600

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Ask for the features' mean, train, and save the model with its metrics and a plot."""
    config = with_centring(context.run_config)
    _, test_examples = load_examples(config["dataset"], config["data"], model_in(config))
    features = test_examples.inputs.shape[1]

    asks_for_mean = config["mvu-statistics-share"] > 0
    resumes_centred_model = centring.DIRECTION in array_names(config["mvu-checkpoint"])
    model: torch.nn.Module
    if asks_for_mean or resumes_centred_model:
        model = centring.CentredLinear(features)
        config["mvu-exclude"] = centring.DIRECTION
    else:
        model = models.model_for(test_examples.inputs)
        config["mvu-exclude"] = ""
    step_size = config["step-size"] or default_step_size(config, model)
    config["step-size"] = step_size * config["step-factor"]

    def accuracy(arrays: ArrayRecord) -> float:
        model.load_state_dict(arrays.to_torch_state_dict())
        return models.accuracy(model, test_examples)

    def centred_model(strategy: MVUStrategy) -> ArrayRecord:
        norm = features**0.5  # GroupNorm gives the features of every image this norm.
        columns = {"features": Vector(features, norm)}
        mean = strategy.statistics(grid, columns, timeout=TIMEOUT_SECONDS)["features"].mean
        model.direction = torch.tensor(centring.mean_direction(mean[None]))
        return ArrayRecord(model.state_dict())

    run_sgd(
        grid,
        config,
        ArrayRecord(model.state_dict()),
        accuracy,
        begin=centred_model if asks_for_mean else None,
        finish=centring.folded,
    )


def default_step_size(config: Mapping[str, Any], model: torch.nn.Module) -> float:
    """Return the step size that suits the run's noise."""
    dimension = sum(parameter.numel() for parameter in model.parameters())
    nodes = config["num-nodes"]
    plan = terms_from(run_settings(config)).for_model(dimension)
    mechanism = plan.secure_sum.among(nodes) if plan.is_secure else plan.mechanism
    rounds = planned_rounds(config)
    is_centred = isinstance(model, centring.CentredLinear)
    return recipes.step_size(
        config["optimiser"],
        mechanism,
        dimension,
        nodes,
        rounds,
        config["momentum"],
        is_centred=is_centred,
    )
