"""A node's audit log, as its officer reads it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

OFFER, APPROVAL, WITHDRAWAL, REFUSAL, REPLY = "offer", "approval", "withdrawal", "refusal", "reply"
NOT_PRIVATE = "not private"
"""The note on a reply that MVUMod did not make."""


class Event(NamedTuple):
    kind: str
    app: str
    """The id that an approval covers."""
    name: str
    run: str = ""
    size: int = 0
    spend: float = 0.0
    """The rise in the node's epsilon."""
    epsilon: float | None = None
    """The node's epsilon afterwards, or at an approval."""
    note: str = ""
    time: str = ""


@dataclass
class Line:
    """Events that are alike, from the time of the first."""

    first: Event
    count: int = 0
    size: int = 0
    spend: float = 0.0


def summarise(events: Iterable[Event]) -> list[Line]:
    """A run's replies, or its refusals, share a line until an approval changes."""
    lines: dict[object, Line] = {}
    decisions = 0
    for event in events:
        decisions += event.kind in (APPROVAL, WITHDRAWAL)
        key = decisions, event.kind, event.app, event.run, event.note
        line = lines.setdefault(key, Line(event))
        line.count, line.size = line.count + 1, line.size + event.size
        line.spend += event.spend
    return list(lines.values())
