"""One private training run: `python -m experiments.train --help`."""

import argparse
import json
import sys
from dataclasses import replace

from experiments.training import tuning
from experiments.training.sgd import DeviceRun, train
from experiments.training.silos import SiloRun, SiloSetup, train_silos
from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import REPLACE, ZERO_OUT
from flwr_mvu.accounting.budget import ACCOUNTANTS
from flwr_mvu.mechanisms.by_name import NAMES
from flwr_mvu.plots import describe_run
from flwr_mvu.vision import datasets, features, strokes


def parse_arguments() -> argparse.Namespace:
    """Return the command's arguments, or exit if they do not go together."""
    parser = argparse.ArgumentParser(
        description="Train one model privately, with real payloads and the ready apps' defaults."
    )
    add = parser.add_argument
    add("--dataset", choices=datasets.SHAPES, default="mnist")
    add("--data", default="", help="a folder with the data (or FLWR_MVU_DATA)")
    add("--model", choices=features.MODELS, default="scatter")
    add("--mechanism", choices=NAMES, default="mvu")
    add(
        "--epsilon",
        type=float,
        help=f"default: {DeviceRun.epsilon:g}, or {SiloSetup.epsilon:g} for examples",
    )
    add("--delta", type=float, default=DeviceRun.delta, help="0 needs --mechanism index")
    add("--accountant", choices=ACCOUNTANTS, default=DeviceRun.accountant, help="the paper has rdp")
    add("--adjacency", choices=(ZERO_OUT, REPLACE), help="for --unit client; default: zero-out")
    add("--max-bytes", type=int, help="cap each report")
    add("--unit", choices=("client", "example"), default="client")
    add("--nodes", type=int, help=f"silos, for --unit example; default: {SiloSetup.nodes}")
    add("--rounds", type=int, help=f"for --unit example; default: {SiloRun.rounds}")
    add("--batches", type=int, help="for --unit example: disjoint batches, to save computation")
    add("--paper", action="store_true", help="the paper's protocol: no rotation, several passes")
    add("--strokes", action="store_true", help="centre and project MNIST by random pen strokes")
    add("--passes", type=int)
    add("--step-size", type=float, default=0.0, help="default: from the noise")
    add("--validation", action="store_true", help="score on a held-out tenth of the training set")
    add("--json", action="store_true", help="end with one line of JSON")
    arguments = parser.parse_args()

    silo_options = (arguments.nodes, arguments.rounds, arguments.batches)
    if arguments.unit == "client" and any(option is not None for option in silo_options):
        parser.error("--nodes, --rounds and --batches go with --unit example.")
    if arguments.unit == "example" and (arguments.max_bytes or arguments.strokes):
        parser.error("--max-bytes and --strokes go with --unit client.")
    if arguments.unit == "example" and arguments.adjacency:
        parser.error("--unit example always has add-remove adjacency. Leave out --adjacency.")
    return arguments


def device_run_from(arguments: argparse.Namespace) -> DeviceRun:
    """Return the run for `--unit client`."""
    run = DeviceRun(
        data=datasets.locate(arguments.dataset, arguments.data),
        dataset=arguments.dataset,
        model=arguments.model,
        mechanism=arguments.mechanism,
        epsilon=DeviceRun.epsilon if arguments.epsilon is None else arguments.epsilon,
        delta=arguments.delta,
        accountant=arguments.accountant,
        adjacency=arguments.adjacency or ZERO_OUT,
        max_bytes=arguments.max_bytes,
        rotate=not arguments.paper,
        step_size=arguments.step_size,
        whitening=strokes.WHITENING if arguments.strokes else None,
        validation=arguments.validation,
    )
    usual_passes = tuning.paper_passes(run) if arguments.paper else 1
    return replace(run, passes=_count(arguments, "passes", default=usual_passes))


def silo_run_from(arguments: argparse.Namespace) -> SiloRun:
    """Return the run for `--unit example`."""
    setup = SiloSetup(
        data=datasets.locate(arguments.dataset, arguments.data),
        dataset=arguments.dataset,
        model=arguments.model,
        epsilon=SiloSetup.epsilon if arguments.epsilon is None else arguments.epsilon,
        delta=arguments.delta,
        nodes=_count(arguments, "nodes", default=SiloSetup.nodes),
        validation=arguments.validation,
    )
    batches = _count(arguments, "batches", default=1)
    passes = _count(arguments, "passes", default=0)
    usual_rounds = passes * batches if passes else SiloRun.rounds
    return SiloRun(
        setup,
        rounds=_count(arguments, "rounds", default=usual_rounds),
        step_size=arguments.step_size,
        batches=batches,
        mechanism=arguments.mechanism,
        accountant=arguments.accountant,
        rotate=not arguments.paper,
    )


def _count(arguments: argparse.Namespace, name: str, default: int) -> int:
    value = getattr(arguments, name)
    return default if value is None else checks.integer(f"--{name}", value)


def main() -> None:
    """Train, and print the run's figures."""
    arguments = parse_arguments()
    try:
        if arguments.unit == "example":
            figures, _ = train_silos(silo_run_from(arguments), progress=True)
        else:
            figures, _ = train(device_run_from(arguments), progress=True)
    except ValueError as error:
        sys.exit(f"Error: {error}")
    print(json.dumps(figures) if arguments.json else describe_run(figures))


if __name__ == "__main__":
    main()
