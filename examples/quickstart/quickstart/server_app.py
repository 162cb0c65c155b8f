"""FedAvg, wrapped."""

from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUStrategy

from .task import network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = MVUStrategy.from_run_config(FedAvg(), context.run_config)  # private
    rounds = int(context.run_config["num-server-rounds"])
    result = strategy.start(grid, ArrayRecord(network().state_dict()), num_rounds=rounds)
    output = Path(str(context.run_config["output"]))
    output.parent.mkdir(parents=True, exist_ok=True)
    torch.save(result.arrays.to_torch_state_dict(), output)
