"""The `mvu-*` keys of the run config and the node config. docs/configuration.md lists them."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import DISTANCES, REPLACE
from flwr_mvu.accounting.budget import DEFAULT_DELTA, Budget
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.by_name import mechanism_for_budget

RUN_DEFAULTS: dict[str, Any] = {
    "mvu-mechanism": "mvu",
    "mvu-epsilon": None,
    "mvu-delta": DEFAULT_DELTA,
    "mvu-reports": None,
    "mvu-clip-norm": 1.0,
    "mvu-adjacency": REPLACE,
    "mvu-bits": 1,
    "mvu-max-bytes": 0,
    "mvu-rotate": True,
    "mvu-batches": 1,
    "mvu-batch-size": 0,
    "mvu-devices": 0,
    "mvu-update": "weights",
    "mvu-block-metrics": False,
    "mvu-exclude": "",
    "mvu-include-running-stats": False,
    "mvu-checkpoint": "",
}
NODE_KEYS = ("mvu-epsilon", "mvu-delta", "mvu-adjacency", "mvu-ledger", "mvu-block-metrics")


def check_keys(config: Mapping[str, object], known: Collection[str], where: str) -> None:
    """Refuse an unknown `mvu-` key: ignoring it would silently leave a default in force."""
    for key in config:
        if key.lower().startswith(("mvu-", "mvu_", "mvu.")) and key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.75)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise ValueError(f"The {where} has the unknown key {key!r}. {hint}")


def run_settings(run_config: Mapping[str, object]) -> dict[str, Any]:
    """Return every run-config key, with the defaults filled in."""
    check_keys(run_config, RUN_DEFAULTS, "run config")
    settings = {key: run_config.get(key, default) for key, default in RUN_DEFAULTS.items()}
    for key, default in RUN_DEFAULTS.items():
        if isinstance(default, bool):
            checks.flag(key, settings[key])
        elif isinstance(default, int):
            checks.integer(key, settings[key], low=default)
        elif isinstance(default, str) and not isinstance(settings[key], str):
            raise ValueError(f"{key} must be text in quotes, not {settings[key]!r}.")
    return settings


def terms_from(settings: Mapping[str, Any]) -> Terms:
    """Build the mechanism and the budget from `run_settings`."""
    if missing := [key for key, value in settings.items() if value is None]:
        raise ValueError(f"The run config lacks {' and '.join(missing)}. Add to pyproject.toml.")
    try:
        budget = Budget(settings["mvu-epsilon"], settings["mvu-delta"])
        mechanism = mechanism_for_budget(
            settings["mvu-mechanism"],
            budget,
            reports=settings["mvu-reports"],
            clip_norm=settings["mvu-clip-norm"],
            adjacency=settings["mvu-adjacency"],
            batch_size=settings["mvu-batch-size"] or None,
            bits=settings["mvu-bits"],
            max_bytes=settings["mvu-max-bytes"] or None,
            rotate=settings["mvu-rotate"],
        )
        return Terms(mechanism, budget, settings["mvu-batches"], settings["mvu-devices"] or None)
    except ValueError as error:
        raise ValueError(f"In the run config's mvu-* keys: {error}") from error


def strategy_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments that both strategies take, from `run_settings`."""
    patterns = [pattern.strip() for pattern in settings["mvu-exclude"].split(",")]
    return vars(terms_from(settings)) | {
        "exclude": [pattern for pattern in patterns if pattern],
        "include_running_stats": settings["mvu-include-running-stats"],
    }


@dataclass(frozen=True)
class NodeLimits:
    """What the node's operator has set. Nothing that the server sends overrides it."""

    budget: Budget | None
    adjacency: str | None
    ledger: str | None
    block_metrics: bool

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "NodeLimits":
        check_keys(config, NODE_KEYS, "node config")
        try:
            budget, adjacency = None, config.get("mvu-adjacency")
            if "mvu-epsilon" in config or "mvu-delta" in config:
                budget = Budget(
                    config.get("mvu-epsilon", ""), config.get("mvu-delta", DEFAULT_DELTA)
                )
                adjacency = config.get("mvu-adjacency", REPLACE)
            if adjacency is not None:
                checks.choice("mvu-adjacency", adjacency, DISTANCES)
            ledger = config.get("mvu-ledger")
            if ledger is not None and not (isinstance(ledger, str) and ledger):
                raise ValueError(f"mvu-ledger must be a path in quotes, not {ledger!r}.")
            block = checks.flag("mvu-block-metrics", config.get("mvu-block-metrics", False))
        except ValueError as error:
            raise ValueError(f"In the node config's mvu-* keys: {error}") from error
        return cls(budget, adjacency, ledger, block)

    def check_guarantee(self, terms: Terms) -> None:
        """Refuse a run whose epsilon would mean less than the operator's."""
        if self.adjacency is None:
            return
        if terms.devices is not None:
            raise ValueError("A node with privacy limits in its config hosts no pool of devices.")
        if terms.mechanism.adjacency not in (REPLACE, self.adjacency):
            raise ValueError(
                f"The run uses {terms.mechanism.adjacency} adjacency, and this node's "
                f"mvu-adjacency is {self.adjacency}. Change one of them."
            )

    def check_request(self, asked: Budget | None) -> None:
        """Refuse a run config that plans to spend more than the operator allows."""
        limit = self.budget
        if asked and limit and (asked.epsilon > limit.epsilon or asked.delta > limit.delta):
            raise ValueError(
                f"The run asks for {asked}, and this node allows {limit}. Ask for less."
            )
