"""What a node's operator has set in the node config. docs/configuration.md lists the keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP, TIGHT, Budget
from flwr_mvu.log import log_once
from flwr_mvu.plans.keys import Flag, Keys, Real, Whole
from flwr_mvu.plans.plan import Plan

_Path = Annotated[str, BeforeValidator(lambda path, at: checks.path(f"mvu-{at.field_name}", path))]
STRICT_DEFAULTS = {"mvu-block-metrics": True, "mvu-hide-failures": True}
"""Those of a real node. It does not trust the server, not even to send an ordinary model."""
_WITH_A_LIMIT = STRICT_DEFAULTS | {"mvu-adjacency": REPLACE, "mvu-colluders": 1}


class NodeLimits(Keys):
    """Nothing that the server sends overrides these."""

    epsilon: Real | None = Field(default=None, ge=1e-4, le=1e6)
    delta: Real = Field(default=DEFAULT_DELTA, ge=0, lt=1)
    adjacency: Literal["replace", "zero-out", "add-remove"] | None = None
    accountant: Literal["rdp", "tight"] | None = None
    """None follows the run in which the node first reports."""
    unit: Literal["example", "person"] | None = None
    ledger: _Path | None = None
    key: _Path | None = None
    members: _Path | None = None
    colluders: Whole = Field(default=0, ge=0)
    """The least that a secure sum must withstand."""
    block_metrics: Flag = False
    hide_failures: Flag = False
    one_at_a_time: Flag = False

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        implied = _WITH_A_LIMIT.copy() if "mvu-epsilon" in config else {}
        implied |= {"mvu-adjacency": ADD_REMOVE} if "mvu-unit" in config else {}
        limits = cls.read({**implied, **config}, "node config")
        if not limits.budget and (alone := config.keys() & {"mvu-delta", "mvu-accountant"}):
            raise ValueError(f"In the node config, {min(alone)} limits nothing. Add mvu-epsilon.")
        return limits

    @property
    def budget(self) -> Budget | None:
        """The limit, with the tightest accountant that the operator allows."""
        return Budget(self.epsilon, self.delta, self.accountant or TIGHT) if self.epsilon else None

    def check(self, plan: Plan) -> None:
        """Refuse a run that asks for more than the limit, or whose epsilon would mean less."""
        asked, limit, adjacency = plan.split and plan.budget, self.budget, plan.mechanism.adjacency
        if asked and limit and (asked.epsilon > limit.epsilon or asked.delta > limit.delta):
            raise ValueError(
                f"The run asks for epsilon {asked.epsilon:g} at delta {asked.delta:g}, and this "
                f"node allows {limit.epsilon:g} at {limit.delta:g}. Ask for less."
            )
        if asked and asked.accountant == TIGHT and self.accountant == RDP:
            log_once(
                "The run uses the tight accountant, and this node's limit uses Renyi DP, so the "
                "run may not fit. Leave mvu-accountant out of the node config."
            )
        if self.adjacency and plan.devices is not None:
            raise ValueError(
                "A real node hosts no pool of devices. Set mvu-devices = 0 and mvu-batches = 1."
            )
        if self.adjacency and adjacency not in (REPLACE, self.adjacency):
            raise ValueError(
                f"The run uses {adjacency} adjacency, and this node's mvu-adjacency is "
                f"{self.adjacency}. Change one of them."
            )
        if self.unit not in (None, plan.unit) and adjacency != REPLACE:
            raise ValueError(
                f"The run protects each {plan.unit}, and this node requires each {self.unit}. Set "
                f'mvu-unit = "{self.unit}" in the run config.'
            )

    def describe(self, ledger: object, block_metrics: bool) -> str:
        """Return what is in force, for the node's log."""
        limit = (
            f"This node's limit is epsilon {self.budget.epsilon:g} at delta "
            f"{self.budget.delta:g}, with {self.adjacency} adjacency."
            if self.budget
            else "This node is simulated, so the run sets its budget."
        )
        memory = (
            f"Its ledger is {ledger}, chosen by the {'node config' if self.ledger else 'app'}."
            if ledger
            else "It has no ledger, so each run has a fresh budget."
        )
        failures = "hidden from" if self.hide_failures else "shown to"
        metrics = "blocked" if block_metrics else "not blocked"
        text = f"{limit} {memory} Failures are {failures} the server. Metrics are {metrics}."
        if self.unit:
            text += f" Runs must protect each {self.unit}."
        if self.one_at_a_time and self.adjacency == ADD_REMOVE:
            text += " Examples are computed one at a time: see mvu-one-at-a-time."
        return text
