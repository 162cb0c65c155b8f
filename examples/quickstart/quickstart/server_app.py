"""FedAvg, wrapped."""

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
    config, inner = context.run_config, FedAvg(fraction_evaluate=0.0)
    result = MVUStrategy.from_run_config(inner, config).start(  # private
        grid,
        ArrayRecord(network().state_dict()),
        num_rounds=int(config["num-server-rounds"]),
        evaluate_fn=lambda _, arrays: evaluate(arrays, str(config["data"])),
    )
    output = Path(str(config["output"]))
    output.parent.mkdir(parents=True, exist_ok=True)
    set_aside(output)
    torch.save(result.arrays.to_torch_state_dict(), output)
