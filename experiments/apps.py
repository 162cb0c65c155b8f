"""Accuracy of the Flower apps, through Flower's simulation engine: `python -m experiments.apps`."""

import argparse

from experiments.benchmarks import devices, examples, silos


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("app", choices=("cross_device", "cross_silo", "examples"))
    parser.add_argument("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    arguments = parser.parse_args()
    if arguments.app == "examples":
        examples.compare()
    else:
        (silos if arguments.app == "cross_silo" else devices).compare(arguments.data)


if __name__ == "__main__":
    main()
