"""Accuracy of the Flower apps, and of the verdicts of `plan`: `python -m experiments.apps`."""

import argparse
from collections.abc import Callable

from experiments.benchmarks import (
    auto_step,
    backbone,
    devices,
    download,
    examples,
    sampling,
    secure,
    silos,
    verdicts,
)

PARTS: dict[str, Callable[[str], None]] = {
    "auto_step": auto_step.compare,
    "cross_device": devices.compare,
    "cross_silo": silos.compare,
    "convnet": lambda data: silos.compare(data, only="ConvNet"),
    "sampling": sampling.compare,
    "backbone": backbone.compare,
    "secure_sum": secure.compare,
    "download": download.compare,
    "examples": lambda _: examples.compare(),
    "sklearn_table": lambda _: examples.compare(only="sklearn_table"),
    "verdicts": verdicts.compare,
}


def main() -> None:
    """Run the chosen comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("app", choices=PARTS)
    parser.add_argument("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    arguments = parser.parse_args()
    PARTS[arguments.app](arguments.data)


if __name__ == "__main__":
    main()
