"""Measure the study app: `python -m experiments.study [--only PART]`."""

import argparse

from experiments.studies import accuracy, coverage, predictions, reading, scale, survival, tables

_PARTS = {
    "accuracy": accuracy.compare,
    "scale": scale.compare,
    "reading": reading.compare,
    "regressions": coverage.compare,
    "survival": survival.compare,
    "predictions": predictions.compare,
}


def main() -> None:
    """Run the chosen measurement, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_PARTS)
    parser.add_argument("--write-rand", action="store_true", help="remake the package's RAND files")
    arguments = parser.parse_args()
    if arguments.write_rand:
        tables.write_rand()
    elif arguments.only:
        _PARTS[arguments.only]()
    else:
        for compare in _PARTS.values():
            compare()


if __name__ == "__main__":
    main()
