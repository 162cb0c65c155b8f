"""One private training run: `python -m experiments.train --help`."""

import argparse
import json
import sys
from dataclasses import replace

from experiments.training import tuning
from experiments.training.sgd import Run, train
from experiments.training.silos import Federation, SiloRun, train_silos
from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import REPLACE, ZERO_OUT
from flwr_mvu.accounting.budget import ACCOUNTANTS
from flwr_mvu.mechanisms.by_name import NAMES
from flwr_mvu.plots import describe_run
from flwr_mvu.vision import datasets, features, strokes


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train one model privately, without Flower.")
    add = parser.add_argument
    add("--dataset", choices=datasets.SHAPES, default="mnist")
    add("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    add("--model", choices=features.MODELS, default="scatter")
    add("--mechanism", choices=NAMES, default="mvu")
    add("--epsilon", type=float, default=8.0)
    add("--delta", type=float, default=1e-5, help="0 needs --mechanism index")
    add("--accountant", choices=ACCOUNTANTS, help="default: tight for examples, else rdp")
    add("--adjacency", choices=(ZERO_OUT, REPLACE), help="for --unit client; default: zero-out")
    add("--max-bytes", type=int, help="cap each report")
    add("--unit", choices=("client", "example"), default="client")
    add("--nodes", type=int, help=f"silos, for --unit example; default: {Federation.nodes}")
    add("--rounds", type=int, help=f"for --unit example; default: {SiloRun.rounds}")
    add("--batches", type=int, help="for --unit example: disjoint batches, to save computation")
    add("--paper", action="store_true", help="the paper's protocol: no rotation, several passes")
    add("--strokes", action="store_true", help="centre and project MNIST by random pen strokes")
    add("--passes", type=int)
    add("--step-size", type=float)
    add("--validation", action="store_true", help="score on a held-out tenth of the training set")
    add("--json", action="store_true", help="end with one line of JSON")
    arguments = parser.parse_args()
    if arguments.unit == "client" and {arguments.nodes, arguments.rounds, arguments.batches} != {
        None
    }:
        parser.error("--nodes, --rounds and --batches go with --unit example.")
    if arguments.unit == "example" and (arguments.max_bytes or arguments.strokes):
        parser.error("--max-bytes and --strokes go with --unit client.")
    if arguments.unit == "example" and arguments.adjacency:
        parser.error("--unit example always has add-remove adjacency. Leave out --adjacency.")
    return arguments


def run_from(arguments: argparse.Namespace) -> Run:
    shared = ("dataset", "model", "mechanism", "epsilon", "delta", "max_bytes", "validation")
    run = Run(
        datasets.locate(arguments.dataset, arguments.data),
        adjacency=arguments.adjacency or ZERO_OUT,
        accountant=arguments.accountant or Run.accountant,
        rotate=not arguments.paper,
        whitening=strokes.WHITENING if arguments.strokes else None,
        **{name: getattr(arguments, name) for name in shared},
    )
    passes = tuning.paper_passes(run) if arguments.paper else 1
    passes = passes if arguments.passes is None else checks.integer("--passes", arguments.passes)
    run = replace(run, passes=passes)
    step = tuning.default_step(run) if arguments.step_size is None else arguments.step_size
    return replace(run, step_size=step)


def silo_run_from(arguments: argparse.Namespace) -> SiloRun:
    def given(name: str, default: int) -> int:
        value = getattr(arguments, name)
        return default if value is None else checks.integer(f"--{name}", value)

    shared = ("dataset", "model", "epsilon", "delta", "validation")
    federation = Federation(
        datasets.locate(arguments.dataset, arguments.data),
        nodes=given("nodes", Federation.nodes),
        **{name: getattr(arguments, name) for name in shared},
    )
    batches = given("batches", 1)
    rounds = given("rounds", given("passes", 0) * batches or SiloRun.rounds)
    options = {"mechanism": arguments.mechanism, "rotate": not arguments.paper}
    options["accountant"] = arguments.accountant or SiloRun.accountant
    return SiloRun(federation, rounds, arguments.step_size or 0.0, batches=batches, **options)


def main() -> None:
    arguments = parse_arguments()
    try:
        if arguments.unit == "example":
            figures, _ = train_silos(silo_run_from(arguments), progress=True)
        else:
            figures, _ = train(run_from(arguments), progress=True)
    except ValueError as error:
        sys.exit(f"Error: {error}")
    print(json.dumps(figures) if arguments.json else describe_run(figures))


if __name__ == "__main__":
    main()
