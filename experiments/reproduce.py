"""Reproduce the paper's results: `python -m experiments.reproduce --help`."""

import argparse
import logging
import os
import sys
from pathlib import Path

from experiments.paper import (
    private_sgd,
    rivals,
    scalar_mean,
    sgd_checks,
    sgd_modes,
    table_shapes,
    vector_mean,
)
from experiments.support.jobs import JobRunner
from experiments.support.results import RESULTS
from flwr_mvu.vision import datasets, strokes
from flwr_mvu.vision.features import load_examples

EXPERIMENTS = {
    "table_shapes": table_shapes.reproduce,
    "scalar_mean": scalar_mean.reproduce,
    "vector_mean": vector_mean.reproduce,
    "rivals": rivals.reproduce,
    "private_sgd": private_sgd.reproduce,
    "sgd_checks": sgd_checks.reproduce,
    "sgd_modes": sgd_modes.reproduce,
}
_NEVER_QUICK = ("sgd_checks", "sgd_modes")
_WITH_IMAGES = ("private_sgd", *_NEVER_QUICK)
_MEMORY_PER_WORKER = 5 * 2**30


def parse_arguments() -> argparse.Namespace:
    """Return the command's arguments. By default, there are as many workers as memory allows."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    workers = max(1, min(os.cpu_count() or 1, memory // _MEMORY_PER_WORKER))
    parser = argparse.ArgumentParser(description="Write the paper's results as CSV and figures.")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS)
    size = parser.add_mutually_exclusive_group()
    for name, text in (("quick", "a small version"), ("full", "all three grids whole, for a GPU")):
        size.add_argument(f"--{name}", dest="size", action="store_const", const=name, help=text)
    parser.add_argument("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    parser.add_argument("--output", type=Path, help="default: results, or outputs/quick or /full")
    parser.add_argument("--store", type=Path, default=Path("outputs/jobs"), help="finished jobs")
    parser.add_argument("--workers", type=int, default=workers, help="each needs up to 5 GB")
    parser.add_argument("--ray", metavar="ADDRESS", help="run the jobs on this Ray cluster")
    parser.add_argument("--seed", type=int, default=0, help="for the noise of the SGD grids")
    arguments = parser.parse_args()

    left_out = _NEVER_QUICK if arguments.size == "quick" else ()
    arguments.only = arguments.only or [name for name in EXPERIMENTS if name not in left_out]
    for name in set(arguments.only).intersection(left_out):
        parser.error(f"{name} has no small version. Leave out --quick.")
    return arguments


def find_data(folder: str, *, quick: bool) -> dict[str, str]:
    """Locate the data sets and cache their features, before workers race to do so."""
    sources = {"mnist": datasets.locate("mnist", folder, or_sample=quick)}
    load_examples("mnist", sources["mnist"])
    if not quick:
        strokes.stroke_statistics()
        try:
            source = datasets.locate("cifar10", folder)
            load_examples("cifar10", source)
            sources["cifar10"] = source
        except ValueError as error:
            logging.warning("Leaving out CIFAR-10. %s", error)
    return sources


def main() -> None:
    """Run the chosen experiments."""
    arguments = parse_arguments()
    size = arguments.size or "standard"
    usual_output = RESULTS if size == "standard" else Path("outputs") / size
    output = arguments.output or usual_output
    data = {}
    if any(name in _WITH_IMAGES for name in arguments.only):
        data = find_data(arguments.data, quick=size == "quick")
    if arguments.ray:
        import ray

        ray.init(arguments.ray)
    runner = JobRunner(
        output,
        arguments.store,
        data,
        size,
        arguments.workers,
        ray=bool(arguments.ray),
        seed=arguments.seed,
    )
    for name in arguments.only:
        EXPERIMENTS[name](runner)
    print(f"The results are in {output}")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"Error: {error}")
