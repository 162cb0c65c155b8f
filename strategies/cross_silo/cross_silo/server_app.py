"""SGD with momentum on the mean of the silos' private gradient sums."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu.flower.sgd import run_sgd
from flwr_mvu.vision import models
from flwr_mvu.vision.features import load_examples

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    test = load_examples(config["dataset"], config["data"], config["model"])[1]
    model = models.model_for(test.inputs)

    def accuracy(arrays: ArrayRecord) -> float:
        model.load_state_dict(arrays.to_torch_state_dict())
        return models.accuracy(model, test)

    run_sgd(grid, config, ArrayRecord(model.state_dict()), accuracy)
