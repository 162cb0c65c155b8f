"""The server: SGD with momentum on the mean of the devices' private gradients."""

from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu.flower.sgd import run_sgd
from flwr_mvu.vision import linear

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
    run_sgd(grid, config, ArrayRecord({"weights": Array(weights)}), accuracy)
