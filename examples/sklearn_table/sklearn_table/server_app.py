"""FedAvgM, wrapped."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvgM

from flwr_mvu import MVUStrategy

from .task import accuracy, first_arrays

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    rate = float(config["learning-rate"])
    inner = FedAvgM(fraction_evaluate=0.0, min_available_nodes=5, server_learning_rate=rate)
    strategy = MVUStrategy.from_run_config(inner, config)
    result = strategy.start(grid, first_arrays(), int(config["num-server-rounds"]))
    print("Final accuracy:", accuracy(result.arrays))
