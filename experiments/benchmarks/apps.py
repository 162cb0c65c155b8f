"""Accuracy of the Flower apps, through Flower's simulation engine: `python -m experiments.apps`."""

import argparse
import json
import time

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.files import cache_dir
from flwr_mvu.progress import track
from strategies.demo import prepare
from strategies.local_flower import LocalFlower

RUNS = 3
CASES = {
    "cross_device": ["", "mvu-max-bytes=512"],
    "cross_silo": [
        f"{setting} {mechanism}".strip()
        for setting in (
            "",
            "mvu-epsilon=3 step-size=1.4",
            "split=dirichlet",
            "model=convnet mvu-epsilon=3 step-size=4",
            "dataset=cifar10 mvu-batch-size=167 mvu-epsilon=3 step-size=0.5",
        )
        for mechanism in ("", "mvu-mechanism=gaussian")
    ],
}


def measure(app_name: str, overrides: str, data: str) -> Row:
    """Run one case `RUNS` times. Runs that have finished before are not repeated."""
    summaries = []
    for run in range(RUNS):
        output = cache_dir() / "app-runs" / app_name / f"{overrides} {run}".strip()
        app, config = prepare(app_name, overrides.split(), data, output)
        stamp = output / "finished.json"
        if not stamp.exists() or json.loads(stamp.read_text())["config"] != config:
            start = time.monotonic()
            with LocalFlower(output / "logs") as flower:
                flower.simulate(app, config["num-nodes"], config)
            stamp.write_text(json.dumps({"config": config, "seconds": time.monotonic() - start}))
        summaries.append(
            json.loads((output / "metrics.json").read_text()) | json.loads(stamp.read_text())
        )
    accuracies = [100 * summary["accuracy"] for summary in summaries]
    return {
        "overrides": overrides,
        "accuracy": round(np.mean(accuracies), 2),
        "deviation": round(np.std(accuracies, ddof=1), 2),
        **{key: summaries[0][key] for key in ("epsilon", "delta", "unit", "adjacency")},
        "bytes_per_report": summaries[0]["bytes_per_report"],
        "seconds": round(np.mean([summary["seconds"] for summary in summaries])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("app", choices=CASES)
    parser.add_argument("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    arguments = parser.parse_args()
    cases = track(CASES[arguments.app], f"Running {arguments.app}")
    rows = [measure(arguments.app, overrides, arguments.data) for overrides in cases]
    save_rows(RESULTS / f"{arguments.app}.csv", rows, show=True)


if __name__ == "__main__":
    main()
