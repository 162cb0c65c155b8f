"""What a node's operator has approved, and who that was, as a data protection officer reads it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from flwr_mvu.reports.audit import AuditEvent

VERSION = 1


@dataclass(frozen=True)
class Consent:
    """What one approval has allowed. A node keeps it also after a withdrawal.

    It holds settings, and nothing that was computed from the data.

    Attributes
    ----------
    approver
        Who gave it. It is empty if that was not recorded.
    data
        The path of the site's data.
    person
        The heading of the ids.
    columns
        For a study, each column's `name` and declared `values`, and its `source` in the file if
        that is not a heading of the same name.
    analyses
        For a study, each one's `name`, `kind`, `formula` and `where`.
    """

    approver: str = ""
    data: str = ""
    person: str = ""
    columns: list[dict[str, str]] = field(default_factory=list)
    analyses: list[dict[str, str]] = field(default_factory=list)

    def to_json(self) -> str:
        """Return it as a node's records store it."""
        return json.dumps({"version": VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> "Consent":
        """Return a stored one, or raise a `ValueError` if a later release has written it."""
        fields = json.loads(text)
        if fields.pop("version") > VERSION:
            raise ValueError("A later release has recorded an approval. Upgrade flwr-mvu.")
        return cls(**fields)


class PastApproval(NamedTuple):
    """An approval, with the withdrawal or the new approval that has ended it, if any."""

    event: AuditEvent
    consent: Consent
    end: AuditEvent | None


class NodeHistory(NamedTuple):
    """All that a node's folder adds to its ledger."""

    site: str
    coordinator: str
    approvals: Sequence[PastApproval]
    events: Sequence[AuditEvent]
