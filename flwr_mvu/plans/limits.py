"""What a node's operator has set in the node config. docs/configuration.md lists the keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, RDP, TIGHT, Budget
from flwr_mvu.log import log_once
from flwr_mvu.plans.keys import ConfigBool, ConfigFloat, ConfigInt, Keys
from flwr_mvu.plans.plan import Plan

STRICT_DEFAULTS = {"mvu-block-metrics": True, "mvu-hide-failures": True}
"""Those of a real node. It does not trust the server, not even to send an ordinary model."""
_DEFAULTS_WITH_A_LIMIT = STRICT_DEFAULTS | {"mvu-adjacency": REPLACE, "mvu-colluders": 1}
_PARTS_OF_A_LIMIT = {"mvu-delta", "mvu-accountant"}


def _checked_path(path: object, info: ValidationInfo) -> str:
    return checks.path(f"mvu-{info.field_name}", path)


_Path = Annotated[str, BeforeValidator(_checked_path)]


class NodeLimits(Keys):
    """The keys of a node config. Nothing that the server sends overrides them."""

    epsilon: ConfigFloat | None = Field(default=None, ge=1e-4, le=1e6)
    delta: ConfigFloat = Field(default=DEFAULT_DELTA, ge=0, lt=1)
    adjacency: Literal["replace", "zero-out", "add-remove"] | None = None
    accountant: Literal["rdp", "tight"] | None = None
    """None follows the run in which the node first reports."""
    unit: Literal["example", "person"] | None = None
    ledger: _Path | None = None
    key: _Path | None = None
    members: _Path | None = None
    colluders: ConfigInt = Field(default=0, ge=0)
    """The least that a secure sum must withstand."""
    block_metrics: ConfigBool = False
    hide_failures: ConfigBool = False
    one_at_a_time: ConfigBool = False

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read a node config. A limit makes the other defaults strict.

        Raises
        ------
        ValueError
            For a bad value, an unknown `mvu-*` key, or a part of a limit without its epsilon.
        """
        implied: dict[str, Any] = {}
        if "mvu-epsilon" in config:
            implied |= _DEFAULTS_WITH_A_LIMIT
        if "mvu-unit" in config:
            implied["mvu-adjacency"] = ADD_REMOVE
        limits = cls.read({**implied, **config}, "node config")
        parts = config.keys() & _PARTS_OF_A_LIMIT
        if parts and not limits.budget:
            raise ValueError(f"In the node config, {min(parts)} limits nothing. Add mvu-epsilon.")
        return limits

    @property
    def budget(self) -> Budget | None:
        """The limit, with the tightest accountant that the operator allows."""
        return Budget(self.epsilon, self.delta, self.accountant or TIGHT) if self.epsilon else None

    def check(self, plan: Plan) -> None:
        """Refuse a run that asks for more than the limit, or whose epsilon would mean less."""
        if plan.split and plan.budget:
            self._check_budget(plan.budget)
        adjacency = plan.mechanism.adjacency
        if self.adjacency and plan.devices is not None:
            raise ValueError(
                "A real node has no stacked devices. Set mvu-devices = 0 and mvu-batches = 1."
            )
        if adjacency == REPLACE:  # Its bound holds for every other adjacency and unit.
            return
        if self.adjacency not in (None, adjacency):
            raise ValueError(
                f"The run uses {adjacency} adjacency, and this node's mvu-adjacency is "
                f"{self.adjacency}. Change one of them."
            )
        if self.unit not in (None, plan.unit):
            raise ValueError(
                f"The run protects each {plan.unit}, and this node requires each {self.unit}. Set "
                f'mvu-unit = "{self.unit}" in the run config.'
            )

    def _check_budget(self, asked: Budget) -> None:
        limit = self.budget
        if limit and (asked.epsilon > limit.epsilon or asked.delta > limit.delta):
            raise ValueError(
                f"The run asks for epsilon {asked.epsilon:g} at delta {asked.delta:g}, and this "
                f"node allows {limit.epsilon:g} at {limit.delta:g}. Ask for less."
            )
        if asked.accountant == TIGHT and self.accountant == RDP:
            log_once(
                "The run uses the tight accountant, and this node's limit uses Renyi DP, so the "
                "run may not fit. Leave mvu-accountant out of the node config."
            )

    def describe(self, ledger: object, block_metrics: bool) -> str:
        """Return what is in force, for the node's log. The mod has a say in both arguments."""
        sentences = []
        if self.budget:
            sentences.append(
                f"This node's limit is epsilon {self.budget.epsilon:g} at delta "
                f"{self.budget.delta:g}, with {self.adjacency} adjacency."
            )
        else:
            sentences.append("This node is simulated, so the run sets its budget.")
        if ledger:
            chooser = "node config" if self.ledger else "app"
            sentences.append(f"Its ledger is {ledger}, chosen by the {chooser}.")
        else:
            sentences.append("It has no ledger, so each run has a fresh budget.")
        failures = "hidden from" if self.hide_failures else "shown to"
        metrics = "blocked" if block_metrics else "not blocked"
        sentences.append(f"Failures are {failures} the server. Metrics are {metrics}.")
        if self.unit:
            sentences.append(f"Runs must protect each {self.unit}.")
        if self.one_at_a_time and self.adjacency == ADD_REMOVE:
            sentences.append("Examples are computed one at a time: see mvu-one-at-a-time.")
        return " ".join(sentences)
