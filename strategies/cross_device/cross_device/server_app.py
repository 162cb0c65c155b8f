"""The server: SGD with momentum on the mean of the devices' private gradients."""

from collections.abc import Mapping
from typing import Any

from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.sgd import run_sgd
from flwr_mvu.vision import linear, recipes
from flwr_mvu.vision.features import model_in

from .task import examples, with_pool_size

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train a linear classifier, and save it with its metrics and a plot."""
    config = with_pool_size(context.run_config)
    _, test_examples = examples(config)

    def accuracy(arrays: ArrayRecord) -> float:
        return linear.accuracy(arrays["weights"].numpy(), test_examples)

    weights = linear.initial_weights(features=test_examples.inputs.shape[1])
    config["step-size"] = config["step-size"] or default_step_size(config, weights.size)
    run_sgd(grid, config, ArrayRecord({"weights": Array(weights)}), accuracy)


def default_step_size(config: Mapping[str, Any], dimension: int) -> float:
    """Return the step size that suits the run's noise."""
    mechanism = terms_from(run_settings(config)).for_model(dimension).mechanism
    return recipes.device_step_size(
        config["dataset"], model_in(config), mechanism, dimension, config["mvu-reports"]
    )
