"""The limits in force on a node. A real node answers nothing without a limit and a ledger."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE, ZERO_OUT
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.flower.simulation import in_a_check
from flwr_mvu.log import log_once, logger
from flwr_mvu.plans.limits import STRICT_DEFAULTS, NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.refusals import Refusal

_NO_LIMIT = (
    "this node is not simulated, so it needs a limit and a ledger. Its operator must add "
    "mvu-epsilon, and mvu-ledger with an absolute path, to its node config. Its own log has the "
    "line."
)
_NO_LEDGER = (
    "this node is not simulated, so it needs a ledger that every run finds again. Its operator "
    "must add mvu-ledger, with an absolute path, to its node config. Its own log has the line."
)
_SUGGESTED_LEDGER = "~/.local/share/flwr-mvu/ledger.db"


def real_limits(
    config: Mapping[str, Any], settings: Settings, own_plan: Plan | None, own_ledger: str | None
) -> NodeLimits:
    """Return the limits of a real node, or refuse if it lacks a limit or a lasting ledger.

    Both come from the node config, or else from the mod's own arguments, `own_plan` and
    `own_ledger`. The run's `settings` are the server's, so they only shape the advice.
    """
    limits = NodeLimits.from_config({**STRICT_DEFAULTS, **config})
    if not limits.budget and own_plan and own_plan.budget:
        limits = NodeLimits.from_config({**_limit_of(own_plan.budget, own_plan), **config})

    ledger = limits.ledger or own_ledger
    missing = {} if limits.budget else _suggested_limit(settings, own_plan)
    if not (ledger and Path(ledger).expanduser().is_absolute()):
        # A relative path may hold spend already, so the advice keeps that file.
        missing["mvu-ledger"] = Path(ledger or _SUGGESTED_LEDGER).expanduser().absolute().as_posix()
    if not missing:
        return limits

    pairs = " ".join(f"{key}={json.dumps(value)}" for key, value in missing.items())
    advice = f"A real node needs a limit and a ledger of your choice. Add: --node-config '{pairs}'"
    if in_a_check.get():
        log_once(advice)  # An app is also checked before any node is set up for it.
        return limits
    logger.error("flwr-mvu: %s", advice)
    raise Refusal(_NO_LEDGER if limits.budget else _NO_LIMIT)


def _limit_of(budget: Budget, plan: Plan) -> dict[str, Any]:
    """Return a budget that the mod was given in code, as the keys of a node config."""
    return {
        "mvu-epsilon": budget.epsilon,
        "mvu-delta": budget.delta,
        "mvu-accountant": budget.accountant,
        "mvu-adjacency": plan.mechanism.adjacency,
    }


def _suggested_limit(settings: Settings, own_plan: Plan | None) -> dict[str, Any]:
    """Return the keys of a node config that would admit this run, and no more."""
    limit: dict[str, Any] = {"mvu-epsilon": settings["mvu-epsilon"] or 1.0}
    adjacency = own_plan.mechanism.adjacency if own_plan else settings["mvu-adjacency"]
    if settings["mvu-unit"] == PERSON:
        limit["mvu-unit"] = PERSON
    elif adjacency in (ADD_REMOVE, ZERO_OUT):
        limit["mvu-adjacency"] = adjacency
    return limit
