"""One private training run: `python -m experiments.train --help`."""

import argparse
import json
import sys
from dataclasses import replace

from experiments.training import tuning
from experiments.training.sgd import Run, train
from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import REPLACE, ZERO_OUT
from flwr_mvu.mechanisms.by_name import NAMES
from flwr_mvu.plots import describe_run
from flwr_mvu.vision import datasets, features

_SILOS, _SILO_ROUNDS = 10, 30


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train one model privately, without Flower.")
    add = parser.add_argument
    add("--dataset", choices=datasets.SHAPES, default="mnist")
    add("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    add("--model", choices=features.MODELS, default="scatter")
    add("--mechanism", choices=NAMES, default="mvu")
    add("--epsilon", type=float, default=8.0)
    add("--delta", type=float, default=1e-5)
    add("--adjacency", choices=(ZERO_OUT, REPLACE), help="for --unit client; default: zero-out")
    add("--max-bytes", type=int, help="cap each report")
    add("--unit", choices=("client", "example"), default="client")
    add("--nodes", type=int, help=f"silos, for --unit example; default: {_SILOS}")
    add("--paper", action="store_true", help="the paper's protocol: no rotation, several passes")
    add("--strokes", action="store_true", help="centre and project MNIST by random pen strokes")
    add("--passes", type=int)
    add("--step-size", type=float)
    add("--validation", action="store_true", help="score on a held-out tenth of the training set")
    add("--json", action="store_true", help="end with one line of JSON")
    arguments = parser.parse_args()
    if arguments.unit == "client" and arguments.nodes is not None:
        parser.error("--nodes goes with --unit example.")
    if arguments.unit == "example" and arguments.adjacency:
        parser.error("--unit example always has add-remove adjacency. Leave out --adjacency.")
    return arguments


def run_from(arguments: argparse.Namespace) -> Run:
    shared = ("dataset", "model", "mechanism", "epsilon", "delta", "max_bytes", "validation")
    run = Run(
        datasets.locate(arguments.dataset, arguments.data),
        adjacency=arguments.adjacency or ZERO_OUT,
        rotate=not arguments.paper,
        whitening=tuning.DEFAULT_WHITENING if arguments.strokes else None,
        **{name: getattr(arguments, name) for name in shared},
    )
    if arguments.unit == "example":
        nodes = checks.integer("--nodes", _SILOS if arguments.nodes is None else arguments.nodes)
        run = replace(run, nodes=nodes, batches=_SILO_ROUNDS)
    passes = tuning.paper_passes(run) if arguments.paper else 1
    passes = passes if arguments.passes is None else checks.integer("--passes", arguments.passes)
    run = replace(run, passes=passes)
    step = tuning.default_step(run) if arguments.step_size is None else arguments.step_size
    return replace(run, step_size=step)


def main() -> None:
    arguments = parse_arguments()
    try:
        figures, _ = train(run_from(arguments), progress=True)
    except ValueError as error:
        sys.exit(f"Error: {error}")
    print(json.dumps(figures) if arguments.json else describe_run(figures))


if __name__ == "__main__":
    main()
