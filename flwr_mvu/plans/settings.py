"""The `mvu-*` keys of the run config. docs/configuration.md lists them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import Field

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.bounds.sampling import MIN_SAMPLE_RATE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP, Budget
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import EVALUATION, PERSON, STATISTICS, TRAINING, passes
from flwr_mvu.mechanisms.by_name import DEFAULT
from flwr_mvu.plans.keys import Flag, Keys, Real, Whole
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.split import BudgetSplit

Settings = Mapping[str, Any]
_FLOWERS_ROUNDS = "num-server-rounds"
_FREE_TO_CHANGE = (
    "rounds examples on-top block-metrics allow-noisy checkpoint exclude tied adaptive-clip"
)
"""The keys that a resumed run may change, as no stored answer or spend depends on them. Those
that change the size of a payload are refused for that."""


class RunConfig(Keys):
    mechanism: str = DEFAULT
    epsilon: Real | None = None
    delta: Real = DEFAULT_DELTA
    accountant: str = RDP
    reports: Whole | None = None
    rounds: Whole = Field(default=0, ge=0)
    examples: Whole = Field(default=0, ge=0)
    unit: Literal["example", "person"] = "example"
    statistics_share: Real = Field(default=0.0, ge=0, le=1)
    questions: Whole = Field(default=1, ge=1, le=10_000)
    evaluation_share: Real = Field(default=0.0, ge=0, le=1)
    evaluations: Whole = Field(default=1, ge=1)
    secure_sum: Flag = False
    colluders: Whole = Field(default=1, ge=0)
    on_top: Flag = False
    spent: Real = Field(default=0.0, ge=0)
    clip_norm: Real = 1.0
    adaptive_clip: Flag = False
    adjacency: str = REPLACE
    bits: Whole = Field(default=1, ge=1)
    max_bytes: Whole = Field(default=0, ge=0)
    rotate: Flag = True
    sample_rate: Real = Field(default=1.0, ge=MIN_SAMPLE_RATE, le=1)
    batches: Whole = Field(default=1, ge=1)
    batch_size: Whole = Field(default=0, ge=0)
    devices: Whole = Field(default=0, ge=0)
    update: Literal["weights", "gradients"] = "weights"
    block_metrics: Flag = False
    allow_noisy: Flag = False
    exclude: str = ""
    tied: str = ""
    include_running_stats: Flag = False
    checkpoint: str = ""


def run_settings(run_config: Mapping[str, Any]) -> dict[str, Any]:
    """Return every key, with the defaults and all that follows from the rounds and the size."""
    given = RunConfig.read(run_config, "run config")
    settings, rounds = given.model_dump(by_alias=True), given.rounds
    if not rounds and type(run_config.get(_FLOWERS_ROUNDS)) is int:
        rounds = settings["mvu-rounds"] = run_config[_FLOWERS_ROUNDS]
    if rounds > 0 and not given.reports:
        settings["mvu-reports"] = passes(rounds, given.batches)
    elif given.reports is None and given.statistics_share + given.evaluation_share >= 1:
        settings["mvu-reports"] = 1  # Nothing is trained.
    if given.examples:
        if run_config.get("mvu-adjacency", ADD_REMOVE) != ADD_REMOVE:
            raise ValueError("mvu-examples asks for add-remove adjacency. Leave mvu-adjacency out.")
        size = given.batch_size or max(1, round(given.examples / given.batches))
        settings |= {"mvu-adjacency": ADD_REMOVE, "mvu-batch-size": size}
    return settings


def decisive(settings: Settings) -> dict[str, Any]:
    """Return the settings that a resumed run must keep."""
    return {k: v for k, v in settings.items() if k[4:] not in _FREE_TO_CHANGE.split()}


def plan_from(settings: Settings, shares: Sequence[Share] = ()) -> Plan:
    """Build the plan from `run_settings`. `shares` take the place of its own, in their order."""
    if missing := [key for key, value in settings.items() if value is None]:
        keys = " and ".join(missing).replace("mvu-reports", "mvu-rounds (or mvu-reports)")
        raise ValueError(f"The run config lacks {keys}. Add to pyproject.toml.")
    given = RunConfig.model_construct(**settings)
    try:
        if given.spent and given.on_top:
            raise ValueError("mvu-spent and mvu-on-top contradict each other. Give one.")
        options = {
            "clip_norm": given.clip_norm,
            "adjacency": given.adjacency,
            "batch_size": given.batch_size or None,
            "bits": given.bits,
            "max_bytes": given.max_bytes or None,
            "rotate": given.rotate,
        }
        split = BudgetSplit(
            budget := Budget(settings["mvu-epsilon"], given.delta, given.accountant),
            tuple(share for share in shares or named_shares(settings) if share.weight),
            given.mechanism,
            tuple(options.items()),
            given.spent,
            given.colluders if given.secure_sum else None,
            given.sample_rate,
            in_order=bool(shares),
        )
        mechanisms = {share.name: split.mechanisms(share.name)[0][0] for share in split.shares}
        mechanism = mechanisms.get(TRAINING) or next(iter(mechanisms.values()))
        schedule = given.batches, given.devices or None, given.unit == PERSON, given.on_top
        return Plan(mechanism, budget, *schedule, split, adapts_clip=given.adaptive_clip)
    except ValueError as error:
        raise ValueError(f"In the run config's mvu-* keys: {error}") from error


def named_shares(settings: Settings) -> list[Share]:
    given = RunConfig.model_construct(**settings)
    if (rest := round(1 - given.statistics_share - given.evaluation_share, 9)) < 0:
        raise ValueError("mvu-statistics-share and mvu-evaluation-share add up to over 1.")
    if given.questions > 1 and not given.statistics_share:
        raise ValueError("mvu-questions splits mvu-statistics-share. Set that too.")
    # A secure sum that a member has failed may be asked for once more, at the cost of training.
    return [
        Share(STATISTICS, given.statistics_share, given.questions, spare=int(given.secure_sum)),
        Share(TRAINING, rest, given.reports or 0),
        Share(EVALUATION, given.evaluation_share, given.evaluations),
    ]
