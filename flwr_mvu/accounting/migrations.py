"""The migration of ledgers: all that reads the forms which earlier versions wrote.

A ledger is migrated as it is read, and is never rewritten as a whole. Checkpoints hold entries in
the same forms, and pass through here too. docs/formats.md describes the versions.

| What an older ledger lacks | It is read as |
|---|---|
| Any table but `spend` | An empty table. The next write adds it |
| The second index of a table | The whole file is checked instead. The next write adds it |
| An entry's bounds and accountant | Only its Renyi divergences are known, by the "rdp" accountant |
| An entry's batch rule | `FIRST_BATCH_RULE` |
| A run's notes | No notes |
"""

from collections.abc import Mapping, Sequence
from typing import Any

from flwr_mvu.accounting.budget import RDP
from flwr_mvu.accounting.cost import NO_BOUNDS

FIRST_VERSION = 1
SECURE_SUM_VERSION = 2
"""A reader of version 1 would take a spend under a secure sum for a local one."""
BATCH_RULE_VERSION = 3
"""A reader of version 2 would go on with a pass under another batch rule."""
VERSIONS = (FIRST_VERSION, SECURE_SUM_VERSION, BATCH_RULE_VERSION)
"""A ledger has the lowest of these whose readers understand all of its entries."""

FIRST_TABLE = "spend"
"""The one table that every ledger has. Without it a file is damaged."""
FIRST_BATCH_RULE = 1
"""It hashed each id as it was spelled. `Entry.used_slots` ends a pass that was begun under it."""


def migrate_entry(row: Sequence[Any]) -> tuple[Any, ...]:
    """Return a stored entry of any version as (scheme, rdp, reports, bounds, accountant)."""
    match row:
        case [scheme, rdp, reports]:
            return scheme, rdp, reports, NO_BOUNDS, RDP
        case [scheme, rdp, reports, bounds]:
            return scheme, rdp, reports, bounds, RDP
        case _:
            return tuple(row)


def migrate_batch_rule(bounds: Mapping[str, Sequence[float]]) -> int:
    """Return the batch rule of a stored entry of any version, from its bounds."""
    [rule] = bounds.get("batch-rule", [FIRST_BATCH_RULE])
    return int(rule)


def migrate_notes(notes: dict[str, Any] | None) -> dict[str, Any]:
    """Return the notes of a stored run of any version, given those that the ledger has."""
    return {} if notes is None else notes
