"""The `mvu-*` keys of the run config, with their defaults. docs/configuration.md explains them.

flower/config.py reads a run config into these, and makes the plan from them.
"""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.bounds.sampling import MIN_SAMPLE_RATE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.mechanisms.by_name import DEFAULT
from flwr_mvu.plans.keys import ConfigBool, ConfigFloat, ConfigInt, Keys

Settings = Mapping[str, Any]
"""Every key of `RunConfig`, as `run_settings` gives them."""

MAX_DOWNLOAD_BITS = 8

_FREE_TO_CHANGE = {
    "mvu-rounds",
    "mvu-examples",
    "mvu-on-top",
    "mvu-block-metrics",
    "mvu-allow-noisy",
    "mvu-checkpoint",
    "mvu-exclude",
    "mvu-tied",
    "mvu-adaptive-clip",
    "mvu-download-bits",
}
"""The keys that a resumed run may change, as no stored answer or spend depends on them. Those
that change the size of a payload are refused for that."""


class RunConfig(Keys):
    """The keys that a run's author sets. A count of 0 means that it is not given."""

    mechanism: str = DEFAULT
    epsilon: ConfigFloat | None = None
    delta: ConfigFloat = DEFAULT_DELTA
    accountant: str = RDP
    reports: ConfigInt | None = None
    rounds: ConfigInt = Field(default=0, ge=0)
    examples: ConfigInt = Field(default=0, ge=0)
    unit: Literal["example", "person"] = "example"
    statistics_share: ConfigFloat = Field(default=0.0, ge=0, le=1)
    questions: ConfigInt = Field(default=1, ge=1, le=10_000)
    evaluation_share: ConfigFloat = Field(default=0.0, ge=0, le=1)
    evaluations: ConfigInt = Field(default=1, ge=1)
    secure_sum: ConfigBool = False
    colluders: ConfigInt = Field(default=1, ge=0)
    on_top: ConfigBool = False
    spent: ConfigFloat = Field(default=0.0, ge=0)
    clip_norm: ConfigFloat = 1.0
    adaptive_clip: ConfigBool = False
    adjacency: str = REPLACE
    bits: ConfigInt = Field(default=1, ge=1)
    max_bytes: ConfigInt = Field(default=0, ge=0)
    rotate: ConfigBool = True
    download_bits: ConfigInt = Field(default=0, ge=0, le=MAX_DOWNLOAD_BITS)
    sample_rate: ConfigFloat = Field(default=1.0, ge=MIN_SAMPLE_RATE, le=1)
    batches: ConfigInt = Field(default=1, ge=1)
    batch_size: ConfigInt = Field(default=0, ge=0)
    devices: ConfigInt = Field(default=0, ge=0)
    update: Literal["weights", "gradients"] = "weights"
    block_metrics: ConfigBool = False
    allow_noisy: ConfigBool = False
    exclude: str = ""
    tied: str = ""
    include_running_stats: ConfigBool = False
    checkpoint: str = ""


def fixed_on_resume(settings: Settings) -> dict[str, Any]:
    """Return the settings that a resumed run must keep."""
    return {key: value for key, value in settings.items() if key not in _FREE_TO_CHANGE}


def named_shares(settings: Settings) -> list[Share]:
    """Return the shares for statistics, training and evaluation. Some may have a weight of 0."""
    given = RunConfig.model_construct(**settings)
    training_share = round(1 - given.statistics_share - given.evaluation_share, 9)
    if training_share < 0:
        raise ValueError("mvu-statistics-share and mvu-evaluation-share add up to over 1.")
    if given.questions > 1 and not given.statistics_share:
        raise ValueError("mvu-questions splits mvu-statistics-share. Set that too.")
    # A secure sum that a member has failed may be asked for once more, at the cost of training.
    spare_questions = 1 if given.secure_sum else 0
    return [
        Share(STATISTICS, given.statistics_share, given.questions, spare=spare_questions),
        Share(TRAINING, training_share, given.reports or 0),
        Share(EVALUATION, given.evaluation_share, given.evaluations),
    ]
