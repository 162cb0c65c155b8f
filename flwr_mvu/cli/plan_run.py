"""`flwr-mvu plan` for a training run: a verdict, a run config, and all mechanisms side by side."""

import json
import math
import textwrap
import warnings
from dataclasses import dataclass, replace
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, TIGHT, Budget
from flwr_mvu.accounting.cost import NOTHING
from flwr_mvu.accounting.shares import sampled_part
from flwr_mvu.accounting.spend import CLIENT, EXAMPLE
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import (
    AUTO,
    DISCRETE,
    GAUSSIAN,
    INDEX,
    MVU,
    NONE,
    ROUNDED,
    SIGNSGD,
    mechanism_for_budget,
    name_of,
)
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS, SecureSum
from flwr_mvu.plans.noise import RunNoise, rounded_up
from flwr_mvu.protocol.rounding import change_bytes, download_bytes
from flwr_mvu.reports.terminal import show
from flwr_mvu.wording import counted

SILO_ROUNDS = 60
"""The rounds that silos usually train for."""
USUAL_DOWNLOAD_BITS = 3
"""As in the templates."""
_USUAL_SAMPLE_RATE = 0.1
_WORTH_SAYING = 0.97
"""The tight accountant is suggested if it brings the error below this share."""
_EXAMPLES_MARGIN = 1.1
_LINE_WIDTH = 100
_BASELINE = (
    'The baseline, mvu-mechanism = "none", clips and adds no noise. Its epsilon is infinite, so it '
    "protects nobody, and only the simulated nodes of a LocalGrid answer it. flwr-mvu compare runs "
    "it beside the private mechanisms. To plan a private run, give a finite --epsilon."
)


@dataclass(frozen=True, kw_only=True)
class PlannedRun:
    """A training run, as the options of `flwr-mvu plan` describe it."""

    budget: Budget
    dimension: int
    clients: int
    rounds: int
    reports: int
    clip_norm: float
    adjacency: str
    examples: int | None
    bits: int
    download_bits: int
    colluders: int
    is_secure: bool
    sample_rate: float

    @property
    def training_budget(self) -> Budget:
        """The budget to calibrate to, with the credit for sampling."""
        if self.sample_rate == 1:
            return self.budget
        return sampled_part(self.budget, NOTHING, self.sample_rate, self.reports)

    @property
    def allows_secure_sum(self) -> bool:
        """Whether a secure sum is possible, and has at least two honest members to share noise."""
        return self.budget.delta > 0 and self.colluders + 1 < self.clients <= MAX_MEMBERS

    @property
    def bytes_down(self) -> int:
        """About what a client receives. One that skips rounds gets the whole model each time."""
        if self.reports == self.rounds:
            return download_bytes(self.dimension, self.download_bits, self.rounds)
        return self.reports * download_bytes(self.dimension, self.download_bits, rounds=1)

    def mechanism(self, name: str, max_bytes: int | None = None) -> Mechanism:
        """Return the mechanism of this name, as the run would calibrate it."""
        return mechanism_for_budget(
            name,
            self.training_budget,
            dimension=self.dimension,
            reports=self.reports,
            clip_norm=self.clip_norm,
            adjacency=self.adjacency,
            batch_size=self.examples,
            bits=self.bits if name in (MVU, AUTO) else 1,
            max_bytes=max_bytes,
        )

    def secure_sum(self) -> Mechanism:
        """Return the mechanism of the run's first round, if that were a secure sum."""
        mechanism = SecureSum.for_budget(
            self.training_budget,
            self.reports,
            self.clip_norm,
            adjacency=self.adjacency,
            batch_size=self.examples,
        ).against(self.colluders)
        bits = mechanism.bits_for(self.dimension, self.clients, peak=0)
        return mechanism.among(self.clients, bits)

    def noise(self) -> RunNoise:
        """Return the noise of the whole run, with the mechanism that it would choose."""
        mechanism = self.secure_sum() if self.is_secure else self.mechanism(AUTO)
        payloads = self.clients * self.rounds
        return RunNoise(mechanism, self.dimension, payloads, self.clients)


def plan_run(run: PlannedRun, max_bytes: int, *, as_json: bool) -> None:
    """Print the plan of a run. `max_bytes` is the cap in the row "mvu-capped"."""
    with warnings.catch_warnings(action="ignore"):  # The epsilon column shows what is left unspent.
        mechanisms = _possible_mechanisms(run, max_bytes)
        rows = [_row(run, name, mechanism) for name, mechanism in mechanisms.items()]
        traffic = [_traffic(run, name, mechanism) for name, mechanism in mechanisms.items()]
        noise = run.noise()
        sentences = [
            noise.verdict(_hint_at_silos(run)),
            _hint_at_tight_accountant(run),
            _hint_at_sampling(run),
            _hint_at_secure_sum(run),
        ]
    verdict = " ".join(sentence for sentence in sentences if sentence)
    best = DISCRETE if run.is_secure else name_of(noise.mechanism)
    config = _run_config(run, best)
    facts: dict[str, Any] = {
        "delta": run.budget.delta,
        "unit": CLIENT if run.examples is None else EXAMPLE,
        "adjacency": run.adjacency,
        "accountant": run.budget.accountant,
    }
    if as_json:
        facts["mechanisms"] = [row | moved for row, moved in zip(rows, traffic, strict=True)]
        advice = {"learns": noise.learns, "verdict": verdict, "best": best, "run_config": config}
        show(facts | advice, as_json=True)
        return

    print(textwrap.fill(verdict, _LINE_WIDTH, break_on_hyphens=False))
    print(f"\nThe best mechanism here is {best}, which auto picks. For pyproject.toml:")
    print("\n[tool.flwr.app.config]")
    for key, value in config.items():
        print(f"{key} = {json.dumps(value)}")
    print("\nErrors are those of one round's mean, and epsilon is for the whole run.")
    show(facts | {"mechanisms": rows})
    print(f"\n{textwrap.fill(_about_traffic(run), _LINE_WIDTH, break_on_hyphens=False)}")
    show({"traffic": traffic})


def plan_baseline(dimension: int | None, download_bits: int, *, as_json: bool) -> None:
    """Say what a run without noise is for, and what a round moves if the model's size is known."""
    facts: dict[str, Any] = {"mechanism": NONE}
    if dimension is not None:
        mechanism = NoNoise(clip_norm=1.0, adjacency=REPLACE, batch_size=None)
        facts["bytes_per_report"] = mechanism.payload_bytes(dimension=dimension)
        facts["bytes_down_in_a_round"] = change_bytes(dimension, download_bits)
    if as_json:
        facts["verdict"] = _BASELINE
    else:
        print(textwrap.fill(_BASELINE, _LINE_WIDTH, break_on_hyphens=False))
    show(facts, as_json=as_json)


def _possible_mechanisms(run: PlannedRun, max_bytes: int) -> dict[str, Mechanism]:
    """Return those that can meet the run's adjacency and delta, by the names of their rows."""
    if run.budget.delta == 0:
        return {INDEX: run.mechanism(INDEX)}
    protects_clients = run.examples is None
    mechanisms = {MVU: run.mechanism(MVU)}
    if protects_clients:
        mechanisms["mvu-capped"] = run.mechanism(MVU, max_bytes)
    for name in (ROUNDED, DISCRETE, GAUSSIAN, SIGNSGD):
        mechanisms[name] = run.mechanism(name)
    if protects_clients:
        mechanisms[INDEX] = run.mechanism(INDEX)
    if run.allows_secure_sum:
        mechanisms["secure-sum"] = run.secure_sum()
    return mechanisms


def _row(run: PlannedRun, name: str, mechanism: Mechanism) -> dict[str, Any]:
    error = mechanism.error_of_mean(run.dimension, run.clients) / mechanism.divisor**2
    return {
        "mechanism": name,
        "bytes_per_report": mechanism.payload_bytes(dimension=run.dimension),
        "squared_error": error,
        "noise_in_clip_norms": math.sqrt(error) / run.clip_norm,
        "epsilon": mechanism.epsilon(run.budget.delta, run.reports, dimension=run.dimension),
    }


def _traffic(run: PlannedRun, name: str, mechanism: Mechanism) -> dict[str, Any]:
    """Return the bytes of one client in the whole run."""
    bytes_up = run.reports * mechanism.payload_bytes(dimension=run.dimension)
    return {
        "mechanism": name,
        "bytes_up": bytes_up,
        "bytes_down": run.bytes_down,
        "bytes_both_ways": bytes_up + run.bytes_down,
    }


def _about_traffic(run: PlannedRun) -> str:
    plain = 2 * download_bytes(run.dimension, bits=0, rounds=run.reports)
    return (
        f"These are one client's bytes in its {counted(run.reports, 'round')}, with "
        f"--download-bits {run.download_bits}. FedAvg in float32 would move {plain:,} both ways. "
        "Frozen arrays go down once on top, and an evaluation on the clients sends the exact model."
    )


def _error_ratio(changed: PlannedRun, original: PlannedRun) -> float:
    """Return the squared error of one run over that of another."""
    return (changed.noise().excess / original.noise().excess) ** 2


def _hint_at_silos(run: PlannedRun) -> str:
    """Return how large the same clients would have to be, to protect their examples instead."""
    if run.examples is not None:
        return ""
    with_one_example_each = replace(
        run,
        budget=replace(run.budget, delta=run.budget.delta or DEFAULT_DELTA),
        adjacency=ADD_REMOVE,
        examples=1,
        rounds=SILO_ROUNDS,
        reports=SILO_ROUNDS,
    )
    examples = rounded_up(_EXAMPLES_MARGIN * with_one_example_each.noise().excess)
    return f"That takes about {examples:,} examples on each: try --examples {examples}."


def _hint_at_tight_accountant(run: PlannedRun) -> str:
    tight = replace(run, budget=replace(run.budget, accountant=TIGHT))
    ratio = _error_ratio(tight, run)
    if ratio >= _WORTH_SAYING:
        return ""
    return f"--accountant tight has {1 - ratio:.0%} less error."


def _hint_at_sampling(run: PlannedRun) -> str:
    if run.examples is None:
        return ""
    rate = run.sample_rate if run.sample_rate < 1 else _USUAL_SAMPLE_RATE
    ratio = _error_ratio(replace(run, sample_rate=rate), replace(run, sample_rate=1.0))
    return (
        f"--sample-rate {rate:g} takes {rate:.0%} of the gradients, with {ratio:.2g} times the "
        "error over the run."
    )


def _hint_at_secure_sum(run: PlannedRun) -> str:
    if not (run.allows_secure_sum or run.is_secure):
        return ""
    ratio = _error_ratio(replace(run, is_secure=True), replace(run, is_secure=False))
    local_cost = run.secure_sum().cost(run.dimension).against(math.inf) * run.reports
    local_epsilon = local_cost.epsilon(run.budget.delta, run.budget.accountant)
    return (
        f"A secure sum (--secure-sum) has {ratio:.2g} times the error of each client for itself. "
        f"Its epsilon holds if at most {counted(run.colluders, 'client sides', 'clients side')} "
        f"with the server, and is {local_epsilon:.3g} otherwise."
    )


def _run_config(run: PlannedRun, best: str) -> dict[str, Any]:
    """Return the run config that gives this run. It has optional keys only where they matter."""
    config: dict[str, Any] = {
        "mvu-mechanism": AUTO,
        "mvu-epsilon": run.budget.epsilon,
        "mvu-delta": run.budget.delta,
        "mvu-accountant": run.budget.accountant,
        "mvu-adjacency": run.adjacency,
        "mvu-clip-norm": run.clip_norm,
        "mvu-rounds": run.rounds,
    }
    if run.download_bits:
        config["mvu-download-bits"] = run.download_bits
    if run.reports < run.rounds:
        config["mvu-reports"] = run.reports
    if run.examples is not None:
        config["mvu-examples"] = run.examples
    if run.sample_rate < 1:
        config["mvu-sample-rate"] = run.sample_rate
    if run.is_secure:
        config["mvu-secure-sum"] = True
        config["mvu-colluders"] = run.colluders
    if best == MVU and run.bits > 1:
        config["mvu-bits"] = run.bits
    return config
