"""What a node insists on: noise that no run config removes and, if real, a limit and a ledger."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE, ZERO_OUT
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.flower.simulation import in_a_check, is_under_a_local_grid
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.by_name import MUST_BE_BUILT_IN, NONE, is_custom
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.plans.limits import STRICT_DEFAULTS, NodeLimits
from flwr_mvu.plans.own_mechanism import OwnMechanism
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
_NEEDS_NOISE = (
    'mvu-mechanism = "none" sends data without noise, so only the simulated nodes of a LocalGrid '
    "answer it. Choose another mechanism, or get the baseline on public data with flwr-mvu compare."
)
_NOT_IN_A_LEDGER = (
    'mvu-mechanism = "none" has an infinite epsilon, which no ledger can count. Give MVUMod no '
    "ledger, or use flwr-mvu compare, which leaves it alone."
)
_SUGGESTED_LEDGER = "~/.local/share/flwr-mvu/ledger.db"
_SUGGESTED_EPSILON = 1.0


def check_mechanism(
    config: Mapping[str, Any],
    settings: Settings,
    own: OwnMechanism | None,
    own_ledger: str | None,
    *,
    is_real: bool,
) -> None:
    """Refuse a run without noise, or one that picks an unproven bound, where that is not harmless.

    The arguments are those of `real_limits`, and whether the node is real.
    """
    name = settings["mvu-mechanism"]
    if name == NONE or (own and isinstance(own.mechanism, NoNoise)):
        if not is_under_a_local_grid(config):
            raise Refusal(_NEEDS_NOISE)
        if own_ledger:
            raise Refusal(_NOT_IN_A_LEDGER)
    if is_real and not own and is_custom(name):
        raise Refusal(
            f"on a real node, the run config's {MUST_BE_BUILT_IN}, not {name!r:.100}. It runs a "
            "subclass of CustomMechanism only if the app gives it in code, as MVUMod(mechanism)."
        )


def real_limits(
    config: Mapping[str, Any], settings: Settings, own: OwnMechanism | None, own_ledger: str | None
) -> NodeLimits:
    """Return the limits of a real node, or refuse if it lacks a limit or a lasting ledger.

    Parameters
    ----------
    config : mapping
        The node config, which comes first.
    settings : mapping
        The run's settings. They are the server's, so they only shape the advice in the log.
    own, own_ledger
        The mod's own arguments, which stand in for what the node config lacks.
    """
    limits = NodeLimits.from_config({**STRICT_DEFAULTS, **config})
    if not limits.budget and own and own.budget:
        own_limit = _as_node_config(own.budget, own.mechanism.adjacency)
        limits = NodeLimits.from_config({**own_limit, **config})

    missing = {} if limits.budget else _suggested_limit(settings, own)
    ledger = limits.ledger or own_ledger
    if not (ledger and Path(ledger).expanduser().is_absolute()):
        # A relative path may hold spend already, so the advice keeps that file.
        suggested = Path(ledger or _SUGGESTED_LEDGER).expanduser().absolute()
        missing["mvu-ledger"] = suggested.as_posix()
    if not missing:
        return limits

    pairs = " ".join(f"{key}={json.dumps(value)}" for key, value in missing.items())
    advice = f"A real node needs a limit and a ledger of your choice. Add: --node-config '{pairs}'"
    if in_a_check.get():
        log_once(advice)  # An app is also checked before any node is set up for it.
        return limits
    logger.error("flwr-mvu: %s", advice)
    raise Refusal(_NO_LEDGER if limits.budget else _NO_LIMIT)


def _as_node_config(budget: Budget, adjacency: str) -> dict[str, Any]:
    """Return a budget that the mod was given in code, as the keys of a node config."""
    return {
        "mvu-epsilon": budget.epsilon,
        "mvu-delta": budget.delta,
        "mvu-accountant": budget.accountant,
        "mvu-adjacency": adjacency,
    }


def _suggested_limit(settings: Settings, own: OwnMechanism | None) -> dict[str, Any]:
    """Return the keys of a node config that would admit this run, and no more."""
    limit: dict[str, Any] = {"mvu-epsilon": settings["mvu-epsilon"] or _SUGGESTED_EPSILON}
    adjacency = own.mechanism.adjacency if own else settings["mvu-adjacency"]
    if settings["mvu-unit"] == PERSON:
        limit["mvu-unit"] = PERSON
    elif adjacency in (ADD_REMOVE, ZERO_OUT):
        limit["mvu-adjacency"] = adjacency
    return limit
