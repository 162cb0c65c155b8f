"""The server: the app's own strategy, wrapped in MVUStrategy."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import MVUStrategy, set_aside

from .strategy import DecayAndKeepBest
from .task import accuracy, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the model, and print its private accuracy beside the exact one."""
    config = context.run_config
    output = str(config["output"])
    inner = DecayAndKeepBest(
        output, server_learning_rate=config["learning-rate"], server_momentum=0.7
    )
    strategy = MVUStrategy.from_run_config(inner, config)

    set_aside(output)  # The strategy would overwrite an earlier run's model.
    arrays = ArrayRecord(network().state_dict())
    result = strategy.start(grid, arrays, num_rounds=int(config["num-server-rounds"]))

    last_round = max(result.evaluate_metrics_clientapp)
    metrics = result.evaluate_metrics_clientapp[last_round]
    interval = f"from {metrics['accuracy-low']} to {metrics['accuracy-high']}"
    print(f"Private estimate: {metrics['accuracy']}, {interval}")
    print("Final accuracy:", accuracy(result.arrays))
