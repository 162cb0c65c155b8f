"""The app's strategy, wrapped."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import MVUStrategy, set_aside

from .strategy import DecayAndKeepBest
from .task import accuracy, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    inner = DecayAndKeepBest(
        str(config["output"]), server_learning_rate=config["learning-rate"], server_momentum=0.7
    )
    strategy = MVUStrategy.from_run_config(inner, config)
    arrays = ArrayRecord(network().state_dict())
    set_aside(str(config["output"]))  # The strategy would overwrite an earlier run's model.
    result = strategy.start(grid, arrays, int(config["num-server-rounds"]))
    *_, metrics = result.evaluate_metrics_clientapp.values()
    print(
        "Private estimate, from, to:", *(metrics[f"accuracy{end}"] for end in ("", "-low", "-high"))
    )
    print("Final accuracy:", accuracy(result.arrays))
