"""`flwr-mvu plan`."""

import json
import math
import textwrap
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_mvu import Budget, checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, REPLACE
from flwr_mvu.accounting.bounds.sampling import MIN_SAMPLE_RATE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP, TIGHT
from flwr_mvu.accounting.cost import NOTHING
from flwr_mvu.accounting.shares import sampled_part
from flwr_mvu.mechanisms.base import MAX_BATCH_SIZE, Mechanism
from flwr_mvu.mechanisms.by_name import AUTO, DISCRETE, mechanism_for_budget, name_of
from flwr_mvu.mechanisms.summed import MAX_MEMBERS, SecureSum
from flwr_mvu.plans.noise import RunNoise, rounded_up
from flwr_mvu.reports.terminal import AsJson, RunConfig, show

_SILO_ROUNDS = 60
_USUAL_RATE = 0.1
_WORTH_SAYING = 0.97


def _count(text: str) -> Any:
    """An option that takes 1000000, 1e6 or 1,000,000."""

    def parse(value: str) -> int:
        if (number := checks.parsed(value, int)) is value or not 1 <= number <= 2**31:
            raise typer.BadParameter(f"{value!r} is not a whole number from 1 to {2**31:,}.")
        return int(number)

    return typer.Option(parser=parse, metavar="COUNT", help=text)


@dataclass(frozen=True)
class _Run:
    budget: Budget
    dimension: int
    clients: int
    rounds: int
    reports: int
    clip_norm: float
    adjacency: str
    examples: int | None
    bits: int
    colluders: int
    is_secure: bool
    sample_rate: float = 1.0

    @property
    def training_budget(self) -> Budget:
        if self.sample_rate == 1:
            return self.budget
        return sampled_part(self.budget, NOTHING, self.sample_rate, self.reports)

    def secure_sum(self) -> Mechanism:
        shared: dict[str, Any] = {"adjacency": self.adjacency, "batch_size": self.examples}
        made = SecureSum.for_budget(self.training_budget, self.reports, self.clip_norm, **shared)
        made = made.against(self.colluders)
        return made.among(self.clients, made.bits_for(self.dimension, self.clients, 0))

    @property
    def allows_secure_sum(self) -> bool:
        return self.budget.delta > 0 and self.colluders + 1 < self.clients <= MAX_MEMBERS

    def mechanism(self, name: str, **options: Any) -> Mechanism:
        options |= {"reports": self.reports, "clip_norm": self.clip_norm}
        options |= {"adjacency": self.adjacency, "batch_size": self.examples}
        bits = self.bits if name in ("mvu", "auto") else 1
        return mechanism_for_budget(
            name, self.training_budget, bits=bits, dimension=self.dimension, **options
        )

    def noise(self) -> RunNoise:
        payloads = self.clients * self.rounds
        mechanism = self.secure_sum() if self.is_secure else self.mechanism("auto")
        return RunNoise(mechanism, self.dimension, payloads, self.clients)


def plan(
    study: Annotated[Path | None, typer.Argument(help="A study's folder.")] = None,
    epsilon: Annotated[float | None, typer.Option(help="The budget for the whole run.")] = None,
    dimension: Annotated[int | None, _count("The number of trained parameters.")] = None,
    clients: Annotated[int | None, _count("The devices, silos or sites in one round.")] = None,
    examples: Annotated[int | None, _count("A silo's rough size, to protect each example.")] = None,
    rounds: Annotated[int | None, _count("Default: --reports, else 60 for silos, else 1.")] = None,
    reports: Annotated[int | None, _count("The rounds of each client. Default: all.")] = None,
    delta: Annotated[float, typer.Option(help="0 for a pure epsilon.")] = DEFAULT_DELTA,
    accountant: Annotated[str, typer.Option(help="rdp or tight.")] = RDP,
    clip_norm: float = 1.0,
    adjacency: Annotated[
        str | None, typer.Option(help="replace, zero-out, or with --examples add-remove.")
    ] = None,
    bits: Annotated[int, typer.Option(min=1, max=4, help="MVU's bits for each coordinate.")] = 1,
    max_bytes: Annotated[int, typer.Option(min=33, help="The cap of the second MVU row.")] = 512,
    secure_sum: Annotated[bool, typer.Option("--secure-sum", help="Judge that way.")] = False,
    colluders: Annotated[int, typer.Option(min=0, help="Members that side with the server.")] = 1,
    sample_rate: Annotated[float, typer.Option(help="The share of examples in a round.")] = 1.0,
    persons: Annotated[int | None, _count("For a study: its persons at all sites.")] = None,
    table: Annotated[
        Path | None, typer.Option(exists=True, help="For a study: a made-up table, or a folder.")
    ] = None,
    expect: Annotated[str, typer.Option(help="Without a table: 'died=0.15 age=12'.")] = "",
    width: Annotated[float | None, typer.Option(help="For a study: a wanted width.")] = None,
    term: Annotated[str, typer.Option(help="The term that --width is for.")] = "",
    run_config: RunConfig = None,
    as_json: AsJson = False,
) -> None:
    """Say how wide a study's intervals will be, or whether a run is likely to learn, and how."""
    if study:
        from flwr_mvu.cli.plan_study import plan_study, scenario_for
        from flwr_mvu.deploy.bundles import parse_overrides

        given = {"mvu-epsilon": epsilon, "num-nodes": clients, "mvu-secure-sum": secure_sum or None}
        changes = parse_overrides(run_config), {k: v for k, v in given.items() if v is not None}
        plan_study(*scenario_for(study, *changes, persons, table, expect), width, term, as_json)
        return
    if epsilon is None or dimension is None or clients is None:
        raise ValueError("Give a study's folder, or --epsilon, --dimension and --clients.")
    adjacency = adjacency or (ADD_REMOVE if examples else REPLACE)
    if (checks.choice("--adjacency", adjacency, DISTANCES) == ADD_REMOVE) != bool(examples):
        raise ValueError("--adjacency add-remove goes with --examples, a silo's rough size.")
    checks.integer("--examples", examples or 1, 1, MAX_BATCH_SIZE)
    rounds = rounds or reports or (_SILO_ROUNDS if examples else 1)
    if (reports := reports or rounds) > rounds:
        raise ValueError("A client reports at most once a round. Lower --reports.")
    if checks.number("--sample-rate", sample_rate, MIN_SAMPLE_RATE, 1) < 1 and not (
        examples and delta
    ):
        raise ValueError("--sample-rate goes with --examples, and a delta above 0.")
    budget = Budget(epsilon, delta, accountant)
    sizes = dimension, clients, rounds, reports
    options = bits, colluders, secure_sum, sample_rate
    run = _Run(budget, *sizes, clip_norm, adjacency, examples, *options)
    with warnings.catch_warnings(action="ignore"):  # The epsilon column shows what is left unspent.
        rows = [_row(run, *each) for each in _mechanisms(run, max_bytes).items()]
        noise = run.noise()
        verdict = " ".join(
            [
                noise.verdict(_other_unit(run)),
                *_tight_hint(run),
                *_sample_hint(run),
                *_secure_hint(run),
            ]
        )
    best = DISCRETE if secure_sum else name_of(noise.mechanism)
    facts: dict[str, Any] = {"delta": delta, "unit": "example" if examples else "client"}
    facts |= {"adjacency": adjacency, "accountant": accountant, "mechanisms": rows}
    config = _run_config(run, best)
    if as_json:
        advice = {"learns": noise.learns, "verdict": verdict, "best": best, "run_config": config}
        show(facts | advice, as_json)
        return
    print(textwrap.fill(verdict, 100, break_on_hyphens=False))
    print(f"\nThe best mechanism here is {best}, which auto picks. For pyproject.toml:")
    print("\n[tool.flwr.app.config]")
    print(*(f"{key} = {json.dumps(value)}" for key, value in config.items()), sep="\n")
    print("\nErrors are those of one round's mean, and epsilon is for the whole run.")
    show(facts, as_json)


def _mechanisms(run: _Run, max_bytes: int) -> dict[str, Mechanism]:
    """Return those that can meet the run's adjacency and delta."""
    if not run.budget.delta:
        return {"index": run.mechanism("index")}
    names = ["mvu", "mvu-capped", DISCRETE, "gaussian", "signsgd", "index"]
    return {
        name: run.mechanism("mvu", max_bytes=max_bytes) if "capped" in name else run.mechanism(name)
        for name in names
        if not (run.examples and name in ("mvu-capped", "index"))
    } | ({"secure-sum": run.secure_sum()} if run.allows_secure_sum else {})


def _row(run: _Run, name: str, mechanism: Mechanism) -> dict[str, Any]:
    error = mechanism.error_of_mean(run.dimension, run.clients) / mechanism.divisor**2
    return {
        "mechanism": name,
        "bytes_per_report": mechanism.payload_bytes(dimension=run.dimension),
        "squared_error": error,
        "noise_in_clip_norms": math.sqrt(error) / run.clip_norm,
        "epsilon": mechanism.epsilon(run.budget.delta, run.reports, dimension=run.dimension),
    }


def _other_unit(run: _Run) -> str:
    """Return how large the same clients would have to be as silos."""
    if run.examples:
        return ""
    budget = replace(run.budget, delta=run.budget.delta or DEFAULT_DELTA)
    silos = replace(run, budget=budget, adjacency=ADD_REMOVE, examples=1)
    silos = replace(silos, rounds=_SILO_ROUNDS, reports=_SILO_ROUNDS)
    examples = rounded_up(1.1 * silos.noise().excess)
    return f"That takes about {examples:,} examples on each: try --examples {examples}."


def _tight_hint(run: _Run) -> list[str]:
    tight = replace(run, budget=replace(run.budget, accountant=TIGHT))
    ratio = (tight.noise().excess / run.noise().excess) ** 2
    return [f"--accountant tight has {1 - ratio:.0%} less error."] if ratio < _WORTH_SAYING else []


def _sample_hint(run: _Run) -> list[str]:
    if not run.examples:
        return []
    rate = run.sample_rate if run.sample_rate < 1 else _USUAL_RATE
    whole, sampled = (replace(run, sample_rate=each).noise() for each in (1.0, rate))
    return [
        f"--sample-rate {rate:g} takes {rate:.0%} of the gradients, with "
        f"{(sampled.excess / whole.excess) ** 2:.2g} times the error over the run."
    ]


def _secure_hint(run: _Run) -> list[str]:
    if not (run.allows_secure_sum or run.is_secure):
        return []
    alone, secure = (replace(run, is_secure=each).noise() for each in (False, True))
    spent = secure.mechanism.cost(run.dimension).against(math.inf) * run.reports
    local = spent.epsilon(run.budget.delta, run.budget.accountant)
    return [
        f"A secure sum (--secure-sum) has {(secure.excess / alone.excess) ** 2:.2g} times the "
        f"error of each client for itself. Its epsilon holds if at most {run.colluders} "
        f"client(s) side with the server, and is {local:.3g} otherwise."
    ]


def _run_config(run: _Run, best: str) -> dict[str, Any]:
    config = {
        "mvu-mechanism": AUTO,
        "mvu-epsilon": run.budget.epsilon,
        "mvu-delta": run.budget.delta,
        "mvu-accountant": run.budget.accountant,
        "mvu-adjacency": run.adjacency,
        "mvu-clip-norm": run.clip_norm,
        "mvu-rounds": run.rounds,
        "mvu-reports": run.reports if run.reports < run.rounds else None,
        "mvu-examples": run.examples,
        "mvu-sample-rate": run.sample_rate if run.sample_rate < 1 else None,
        "mvu-secure-sum": run.is_secure or None,
        "mvu-colluders": run.colluders if run.is_secure else None,
        "mvu-bits": run.bits if best == "mvu" and run.bits > 1 else None,
    }
    return {key: value for key, value in config.items() if value is not None}
