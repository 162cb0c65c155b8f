"""The server. It decodes the mean of the devices' private updates, and takes a step."""

from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp

from flwr_mvu import FedAutoStep, MVUStrategy, set_aside, simulate_devices

from .data import evaluation_data
from .model import initial_arrays, predict

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the model, and save it."""
    config = context.run_config
    output = Path(str(config["output"])).expanduser().absolute()
    output.parent.mkdir(parents=True, exist_ok=True)  # Fail before any budget is spent.

    # With 0 simulated devices, the grid stays as it is, and its nodes are the devices.
    grid = simulate_devices(
        grid,
        int(config["simulated-devices"]),
        online=float(config["online"]),
        dropout=float(config["dropout"]),
    )

    # FedAutoStep picks the step size, and MVUStrategy wraps it for privacy.
    inner = FedAutoStep(min_available_nodes=int(config["min-nodes"]), fraction_evaluate=0.0)
    strategy = MVUStrategy.from_run_config(inner, config)
    rounds = int(config["num-server-rounds"])
    result = strategy.start(grid, initial_arrays(), num_rounds=rounds, evaluate_fn=evaluate)

    save(result.arrays, output)
    print(f"Final accuracy: {accuracy(result.arrays):.3f} at epsilon {strategy.epsilon:.3g}")
    history = list(result.train_metrics_clientapp.values())
    uploaded = np.sum([metrics["mvu-upload-bytes"] for metrics in history])
    downloaded = np.sum([metrics["mvu-download-bytes"] for metrics in history])
    print(f"All devices together uploaded {uploaded:,} bytes, and downloaded {downloaded:,}.")


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    """Return the metrics that Flower logs after each round."""
    return MetricRecord({"accuracy": accuracy(arrays)})


def accuracy(arrays: ArrayRecord) -> float:
    """Return the fraction of the server's own examples that the model gets right."""
    inputs, labels = evaluation_data()
    return float((predict(arrays, inputs) == labels).mean())


def save(arrays: ArrayRecord, path: Path) -> None:
    """Save the model. An earlier one is kept beside it, as a budget has paid for it."""
    set_aside(path)
    weights = {name: array.numpy() for name, array in arrays.items()}
    np.savez(path, **weights)  # type: ignore[arg-type]
    print("Saved the model in", path)
