"""SGD with momentum on the mean of the devices' private gradients."""

from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu.flower.sgd import run_sgd
from flwr_mvu.vision import linear

from .task import examples, with_pool_size

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = with_pool_size(context.run_config)
    test = examples(config)[1]
    model = ArrayRecord({"weights": Array(linear.initial_weights(test.inputs.shape[1]))})
    run_sgd(grid, config, model, lambda arrays: linear.accuracy(arrays["weights"].numpy(), test))
