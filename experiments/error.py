"""Error and bias beside the best that is known: `python -m experiments.error`."""

import argparse

from experiments.benchmarks import accountant, analysis, auto_bits, error, index_error, positions

PARTS = {
    "mvu": error.compare,
    "index": index_error.one_report,
    "clients": lambda _: index_error.many_clients(),
    "auto": lambda _: index_error.many_reports(),
    "bits": lambda _: auto_bits.sweep(),
    "accountant": lambda _: accountant.compare(),
    "sampling": lambda _: accountant.compare_sampled(),
    "analysis": lambda _: analysis.compare(),
    "positions": lambda _: positions.compare(),
}


def main() -> None:
    """Run the chosen comparisons."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", default="", help="a folder with MNIST (or FLWR_MVU_DATA)")
    arguments = parser.parse_args()
    for name in arguments.only:
        PARTS[name](arguments.data)


if __name__ == "__main__":
    main()
