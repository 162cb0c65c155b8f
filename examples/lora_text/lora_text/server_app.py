"""The server: Flower's FedAdam on the adapter, wrapped in MVUStrategy."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAdam

from flwr_mvu import Category, MVUStrategy, Number, trainable_arrays

from .task import CHAPTERS, NODES, exact_score, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the adapter, and print its private score beside the exact one."""
    config = context.run_config
    learning_rate = float(config["learning-rate"])
    inner = FedAdam(min_available_nodes=NODES, eta=learning_rate, beta_1=0.7, tau=1e-4)
    if config["causal"]:
        score = "loss"
        strategy = MVUStrategy.from_run_config(inner, config, metrics={"loss": Number(0, 10)})
    else:
        score = "accuracy"
        strategy = MVUStrategy.from_run_config(inner, config, target=Category(range(CHAPTERS)))

    arrays = trainable_arrays(network(config))
    print("First", exact_score(config, arrays))
    result = strategy.start(grid, arrays, num_rounds=int(config["num-server-rounds"]))

    last_round = max(result.evaluate_metrics_clientapp)
    metrics = result.evaluate_metrics_clientapp[last_round]
    interval = f"from {metrics[f'{score}-low']} to {metrics[f'{score}-high']}"
    print(f"Private estimate: {metrics[score]}, {interval}")
    print("Final", exact_score(config, result.arrays))
