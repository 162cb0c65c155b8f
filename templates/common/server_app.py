"""The server: it decodes the mean of the private gradients, and takes a step."""

from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import FedAutoStep, MVUStrategy, set_aside

from .data import evaluation_data
from .model import first_arrays, predict

app = ServerApp()


def accuracy(arrays: ArrayRecord) -> float:
    inputs, labels = evaluation_data()
    return float((predict(arrays, inputs) == labels).mean())


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    path = Path(str(config["output"])).expanduser().absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    inner = FedAutoStep(min_available_nodes=int(config["min-nodes"]), fraction_evaluate=0.0)
    result = MVUStrategy.from_run_config(inner, config).start(
        grid,
        first_arrays(),
        int(config["num-server-rounds"]),
        evaluate_fn=lambda _, arrays: MetricRecord({"accuracy": accuracy(arrays)}),
    )
    *_, last = result.train_metrics_clientapp.values()
    print(f"Final accuracy: {accuracy(result.arrays):.3f} at epsilon {last['mvu-epsilon']:.3g}")
    set_aside(path)  # A budget has paid for an earlier model, so it is kept.
    weights = {name: array.numpy() for name, array in result.arrays.items()}
    np.savez(path, **weights)  # type: ignore[arg-type]
    print("Saved the model in", path)
