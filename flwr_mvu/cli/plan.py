"""`flwr-mvu plan`: its options. `plan_run` judges a training run, and `plan_study` a study."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, REPLACE
from flwr_mvu.accounting.bounds.sampling import MIN_SAMPLE_RATE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP, Budget
from flwr_mvu.cli.options import AsJson, RunConfigOption
from flwr_mvu.cli.plan_run import (
    SILO_ROUNDS,
    USUAL_DOWNLOAD_BITS,
    PlannedRun,
    plan_baseline,
    plan_run,
)
from flwr_mvu.mechanisms.base import MAX_BATCH_SIZE
from flwr_mvu.mechanisms.by_name import NONE
from flwr_mvu.mechanisms.mvu import MAX_BITS
from flwr_mvu.mechanisms.steps.payload import HEADER_BYTES
from flwr_mvu.plans.settings import MAX_DOWNLOAD_BITS

_MAX_COUNT = 2**31
_FOR_A_RUN = "For a training run"
_FOR_A_STUDY = "For a study"


def _parse_count(text: str) -> int:
    count = checks.parsed(text, int)
    if not isinstance(count, int) or not 1 <= count <= _MAX_COUNT:
        raise typer.BadParameter(f"{text!r} is not a whole number from 1 to {_MAX_COUNT:,}.")
    return count


def _count_option(text: str, panel: str | None = None) -> Any:
    """Return an option that takes 1000000, 1e6 or 1,000,000."""
    return typer.Option(parser=_parse_count, metavar="COUNT", help=text, rich_help_panel=panel)


def _run_option(text: str, **limits: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=_FOR_A_RUN, **limits)


def _study_option(text: str, **limits: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=_FOR_A_STUDY, **limits)


def plan(
    study: Annotated[
        Path | None, typer.Argument(help="A study's folder. Leave it out to plan a training run.")
    ] = None,
    epsilon: Annotated[
        float | None,
        typer.Option(help="The budget for the whole run. A study has its own by default."),
    ] = None,
    clients: Annotated[
        int | None,
        _count_option("The devices, silos or sites in one round. A study has its own by default."),
    ] = None,
    secure_sum: Annotated[
        bool,
        typer.Option("--secure-sum", help="Plan for a secure sum, in which clients share noise."),
    ] = False,
    dimension: Annotated[
        int | None, _count_option("The number of trained parameters.", _FOR_A_RUN)
    ] = None,
    examples: Annotated[
        int | None,
        _count_option(
            "A silo's rough size. With it each example is protected, under add-remove adjacency. "
            "Without it each whole client is.",
            _FOR_A_RUN,
        ),
    ] = None,
    rounds: Annotated[
        int | None,
        _count_option(
            f"The rounds of the run. Default: --reports, else {SILO_ROUNDS} with --examples, "
            "else 1.",
            _FOR_A_RUN,
        ),
    ] = None,
    reports: Annotated[
        int | None,
        _count_option("The rounds in which one client takes part. Default: all.", _FOR_A_RUN),
    ] = None,
    delta: Annotated[
        float, _run_option("The budget's delta, or 0 for a pure epsilon.")
    ] = DEFAULT_DELTA,
    accountant: Annotated[
        str, _run_option("rdp, or tight, which proves the same guarantee with less noise.")
    ] = RDP,
    clip_norm: Annotated[
        float, _run_option("The bound on the norm of an update, or of an example's gradient.")
    ] = 1.0,
    adjacency: Annotated[
        str | None,
        _run_option(
            "What the guarantee compares: replace, zero-out or add-remove. Default: add-remove "
            "with --examples, and else replace."
        ),
    ] = None,
    bits: Annotated[int, _run_option("MVU's bits for each coordinate.", min=1, max=MAX_BITS)] = 1,
    download_bits: Annotated[
        int,
        _run_option(
            "The bits for each parameter of the model's change. 0 sends the exact model.",
            min=0,
            max=MAX_DOWNLOAD_BITS,
        ),
    ] = USUAL_DOWNLOAD_BITS,
    max_bytes: Annotated[
        int,
        _run_option(
            "The cap on a payload in the row mvu-capped. Its error includes that of folding a "
            "large model, for clients that all agree.",
            min=HEADER_BYTES + 1,
        ),
    ] = 512,
    colluders: Annotated[
        int, _run_option("The members of a secure sum that may side with the server.", min=0)
    ] = 1,
    sample_rate: Annotated[
        float,
        _run_option("The share of its examples that a silo takes into a round, in secret."),
    ] = 1.0,
    persons: Annotated[
        int | None,
        _count_option(
            "The persons at all sites together. Without --table, their rows are made up from the "
            "columns' bounds. Default: those in the table.",
            _FOR_A_STUDY,
        ),
    ] = None,
    table: Annotated[
        Path | None,
        _study_option(
            "A made-up table, or a folder of them, which gives a closer answer than --persons "
            "alone. Without either, the study's own data is read.",
            exists=True,
        ),
    ] = None,
    expect: Annotated[
        str,
        _study_option(
            "For rows that are made up, as in 'died=0.15 age=12': the share of a column's last "
            "category, a number's standard deviation, or a count's mean."
        ),
    ] = "",
    width: Annotated[
        float | None,
        _study_option(
            "A wanted width of one 95% interval, on the log scale for a ratio. It adds the epsilon "
            "or the persons that this needs."
        ),
    ] = None,
    term: Annotated[
        str,
        _study_option(
            "The term that --width is for, as in 'smoker[yes]' or 'main.age'. Default: the first "
            "of the regression that has the most weight."
        ),
    ] = "",
    run_config: RunConfigOption = None,
    as_json: AsJson = False,
) -> None:
    """Say whether a run is likely to learn, or how wide a study's intervals will be.

    Nothing is spent. A count may be written as 1000000, 1e6 or 1,000,000.

    For a training run, give --epsilon, --dimension and --clients. It prints a verdict, the best
    mechanism with a run config to paste, and each mechanism's epsilon, its error in one round's
    mean, and its bytes both ways. If the run will not learn, it says how many clients or examples
    would, how few parameters, and what the same clients would need as silos. --epsilon inf
    describes the baseline without noise.

    A run is unlikely to learn if the noise on a coordinate, averaged over the whole run and
    measured in clip norms, exceeds 0.11 over the cube root of the number of parameters. That rule
    sees the noise alone, and not the task. The strategy goes by it too, when it stops a run on real
    nodes.

    For a study, give its folder as STUDY. It rehearses the analyses, and prints the width to expect
    of each interval. --epsilon, --clients, --secure-sum and --run-config then take the place of its
    own settings.

    Example: flwr-mvu plan --epsilon 1 --dimension 40000 --clients 10 --examples 6000 --rounds 60

    Example: flwr-mvu plan visits --persons 5000 --expect 'readmitted=0.15' --width 0.4
    """
    overrides = {}
    if run_config:
        from flwr_mvu.deploy.bundles import parse_overrides

        overrides = parse_overrides(run_config)

    if study is not None:
        from flwr_mvu.cli.plan_study import plan_study, scenario_for

        changes = _study_changes(epsilon, clients, secure_sum=secure_sum)
        scenario, source = scenario_for(study, overrides, changes, persons, table, expect)
        plan_study(scenario, source, width, term, as_json=as_json)
        return

    if epsilon == math.inf or overrides.get("mvu-mechanism") == NONE:
        plan_baseline(dimension, download_bits, as_json=as_json)
        return
    if epsilon is None or dimension is None or clients is None:
        raise ValueError("Give a study's folder, or --epsilon, --dimension and --clients.")
    adjacency = _checked_adjacency(adjacency, examples)
    rounds, reports = _checked_schedule(rounds, reports, examples)
    checks.number("--sample-rate", sample_rate, MIN_SAMPLE_RATE, 1)
    if sample_rate < 1 and (examples is None or delta == 0):
        raise ValueError("--sample-rate goes with --examples, and a delta above 0.")
    run = PlannedRun(
        budget=Budget(epsilon, delta, accountant),
        dimension=dimension,
        clients=clients,
        rounds=rounds,
        reports=reports,
        clip_norm=clip_norm,
        adjacency=adjacency,
        examples=examples,
        bits=bits,
        download_bits=download_bits,
        colluders=colluders,
        is_secure=secure_sum,
        sample_rate=sample_rate,
    )
    plan_run(run, max_bytes, as_json=as_json)


def _study_changes(
    epsilon: float | None, clients: int | None, *, secure_sum: bool
) -> dict[str, Any]:
    """Return the settings of a study that the options stand for."""
    changes: dict[str, Any] = {}
    if epsilon is not None:
        changes["mvu-epsilon"] = epsilon
    if clients is not None:
        changes["num-nodes"] = clients
    if secure_sum:
        changes["mvu-secure-sum"] = True
    return changes


def _checked_adjacency(adjacency: str | None, examples: int | None) -> str:
    protects_examples = examples is not None
    if not adjacency:
        adjacency = ADD_REMOVE if protects_examples else REPLACE
    checks.choice("--adjacency", adjacency, DISTANCES)
    if protects_examples != (adjacency == ADD_REMOVE):
        raise ValueError("--adjacency add-remove goes with --examples, a silo's rough size.")
    if protects_examples:
        checks.integer("--examples", examples, 1, MAX_BATCH_SIZE)
    return adjacency


def _checked_schedule(
    rounds: int | None, reports: int | None, examples: int | None
) -> tuple[int, int]:
    """Return the rounds of the run and the reports of a client, with their defaults filled in."""
    usual_rounds = 1 if examples is None else SILO_ROUNDS
    rounds = rounds or reports or usual_rounds
    reports = reports or rounds
    if reports > rounds:
        raise ValueError("A client reports at most once a round. Lower --reports.")
    return rounds, reports
