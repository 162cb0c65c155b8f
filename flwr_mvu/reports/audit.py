"""A node's audit log: its events, and the summary that a data protection officer reads."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

# The kinds of event, as a node's records store them.
OFFER = "offer"
APPROVAL = "approval"
WITHDRAWAL = "withdrawal"
REFUSAL = "refusal"
REPLY = "reply"

NOT_PRIVATE = "not private"
"""The stored note on a reply that MVUMod did not make."""


class AuditEvent(NamedTuple):
    """A run that was offered, a decision of the operator, or a message that left the node."""

    kind: str
    app: str
    """The id that an approval covers."""
    name: str
    """The name that the app gives itself."""
    run: str = ""
    size: int = 0
    """The bytes that came in with an offer, or that went out."""
    spend: float = 0.0
    """The rise in the node's epsilon."""
    epsilon: float | None = None
    """The node's epsilon afterwards, or at an approval."""
    note: str = ""
    time: str = ""


@dataclass
class AuditLine:
    """Events that are alike, with their totals."""

    first: AuditEvent
    count: int = 0
    size: int = 0
    spend: float = 0.0

    @property
    def is_private(self) -> bool:
        """False for replies that left without the protection of MVUMod."""
        return self.first.note != NOT_PRIVATE


def summarise(events: Iterable[AuditEvent]) -> list[AuditLine]:
    """Return the log with a run's like replies, or like refusals, on one line.

    No line spans a decision of the operator, so the order of decisions and replies stays true.
    """
    lines: dict[object, AuditLine] = {}
    decisions = 0
    for event in events:
        if event.kind in (APPROVAL, WITHDRAWAL):
            decisions += 1
        key = (decisions, event.kind, event.app, event.run, event.note)
        line = lines.setdefault(key, AuditLine(first=event))
        line.count += 1
        line.size += event.size
        line.spend += event.spend
    return list(lines.values())
