"""Gradient descent on the mean of the silos' private sums."""

from typing import Any

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.sgd import planned_rounds, run_sgd
from flwr_mvu.vision import centring, models, recipes
from flwr_mvu.vision.features import load_examples

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config: dict[str, Any] = dict(context.run_config)
    test = load_examples(config["dataset"], config["data"], config["model"])[1]
    rounds = planned_rounds(config)
    centre_rounds = recipes.centre_rounds(config["model"], config["centre-rounds"], rounds)
    model = (
        centring.CentredLinear(test.inputs.shape[1])
        if centre_rounds
        else models.model_for(test.inputs)
    )
    config["mvu-exclude"] = centring.DIRECTION if centre_rounds else ""
    step = config["step-size"] or recipes.step_size(
        config["optimiser"],
        terms_from(run_settings(config)).mechanism,
        sum(parameter.numel() for parameter in model.parameters()),
        *(config["num-nodes"], rounds, config["momentum"]),
    )
    config["step-size"] = step * config["step-factor"]

    def accuracy(arrays: ArrayRecord) -> float:
        model.load_state_dict(arrays.to_torch_state_dict())
        return models.accuracy(model, test)

    def centre(arrays: ArrayRecord) -> ArrayRecord:
        """Turn the weights, which so far hold the features' mean, into its direction."""
        centred = centring.CentredLinear(test.inputs.shape[1])
        centred.direction = torch.tensor(centring.mean_direction(arrays["weight"].numpy()))
        return ArrayRecord(centred.state_dict())

    restarts = {centre_rounds: centre} if centre_rounds else None
    first = ArrayRecord(model.state_dict())
    run_sgd(grid, config, first, accuracy, restarts=restarts, finish=centring.folded)
