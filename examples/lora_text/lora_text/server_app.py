"""FedAdam on the adapter, wrapped."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAdam

from flwr_mvu import MVUStrategy

from .task import accuracy, adapter, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    rate = float(config["learning-rate"])
    inner = FedAdam(fraction_evaluate=0.0, min_available_nodes=5, eta=rate, beta_1=0.7, tau=1e-4)
    strategy = MVUStrategy.from_run_config(inner, config)
    result = strategy.start(grid, adapter(network()), int(config["num-server-rounds"]))
    print("Final accuracy:", accuracy(result.arrays))
