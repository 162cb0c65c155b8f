"""The server: statistics for the scaler, then training, then an evaluation."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import FedAutoStep, MVUStrategy

from .task import COLUMNS, accuracy, first_arrays

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    strategy = MVUStrategy.from_run_config(FedAutoStep(min_available_nodes=5), config)
    found = strategy.statistics(grid, COLUMNS).values()
    # Noise can make a deviation zero, so scale by the upper end of its interval.
    first = first_arrays([each.mean for each in found], [each.std.high for each in found])
    result = strategy.start(grid, first, int(config["num-server-rounds"]))
    *_, metrics = result.evaluate_metrics_clientapp.values()
    print(
        "Private estimate, from, to:", *(metrics[f"accuracy{end}"] for end in ("", "-low", "-high"))
    )
    print("Final accuracy:", accuracy(result.arrays))
