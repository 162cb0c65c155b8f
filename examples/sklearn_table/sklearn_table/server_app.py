"""The server: statistics for the scaler, then training, then an evaluation."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import FedAutoStep, MVUStrategy

from .task import COLUMNS, NODES, accuracy, initial_arrays

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the model, and print its private accuracy beside the exact one."""
    config = context.run_config
    strategy = MVUStrategy.from_run_config(FedAutoStep(min_available_nodes=NODES), config)

    estimates = strategy.statistics(grid, COLUMNS).values()
    means = [estimate.mean for estimate in estimates]
    # Noise can make a deviation zero, so scale by the upper end of its interval.
    deviations = [estimate.std.high for estimate in estimates]

    arrays = initial_arrays(means, deviations)
    result = strategy.start(grid, arrays, num_rounds=int(config["num-server-rounds"]))

    last_round = max(result.evaluate_metrics_clientapp)
    metrics = result.evaluate_metrics_clientapp[last_round]
    interval = f"from {metrics['accuracy-low']} to {metrics['accuracy-high']}"
    print(f"Private estimate: {metrics['accuracy']}, {interval}")
    print("Final accuracy:", accuracy(result.arrays))
