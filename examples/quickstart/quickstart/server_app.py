"""The server: Flower's FedAvg, wrapped in MVUStrategy."""

from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUStrategy, set_aside

from .task import evaluate, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the model, and save it."""
    config = context.run_config
    fedavg = FedAvg(fraction_evaluate=0.0)
    strategy = MVUStrategy.from_run_config(fedavg, config)  # private
    result = strategy.start(
        grid,
        ArrayRecord(network().state_dict()),
        num_rounds=int(config["num-server-rounds"]),
        evaluate_fn=lambda _, arrays: evaluate(arrays, str(config["data"])),
    )

    output = Path(str(config["output"]))
    output.parent.mkdir(parents=True, exist_ok=True)
    set_aside(output)  # Keep an earlier run's model.
    torch.save(result.arrays.to_torch_state_dict(), output)
