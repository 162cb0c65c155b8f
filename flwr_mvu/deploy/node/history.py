"""What the officer's report takes from a node's folder. The node need not be running."""

from contextlib import suppress
from pathlib import Path

from flwr_mvu.deploy.cards import Invitation
from flwr_mvu.deploy.node.records import Records
from flwr_mvu.deploy.node.site import (
    INVITATION_FILE,
    LEDGER_FILE,
    RECORDS_FILE,
    SETTINGS_FILE,
    NodeSettings,
    table_of,
)
from flwr_mvu.reports.approvals import Consent, NodeHistory, PastApproval
from flwr_mvu.reports.audit import APPROVAL


def history_beside(ledger: Path) -> NodeHistory | None:
    """Return the history of the node whose ledger this is, or None if it is in no such folder."""
    folder = ledger.parent
    if ledger.name != LEDGER_FILE or not (folder / SETTINGS_FILE).exists():
        return None
    records = Records(folder / RECORDS_FILE)
    return NodeHistory(
        site=NodeSettings.read(folder / SETTINGS_FILE).name,
        coordinator=Invitation.read(folder / INVITATION_FILE).address,
        approvals=_past_approvals(folder, records),
        events=records.audit(),
    )


def _past_approvals(folder: Path, records: Records) -> list[PastApproval]:
    decisions = records.decisions()
    approvals = []
    for place, (event, consent) in enumerate(decisions):
        if event.kind != APPROVAL:
            continue
        later = (other for other, _ in decisions[place + 1 :] if other.app == event.app)
        end = next(later, None)
        if consent is None and end is None:
            consent = _from_the_stored_app(folder, records, event.app)
        approvals.append(PastApproval(event, consent or Consent(), end))
    return approvals


def _from_the_stored_app(folder: Path, records: Records, app: str) -> Consent | None:
    """Return what a study's approval allows, if it is in force and has no record of its own."""
    approval = records.approval(app)
    with suppress(ValueError, OSError):  # Its copy may be gone, or past this version's limits.
        bundle = records.find(app)
        if bundle and approval and approval.table:
            return table_of(folder, approval).consent(bundle.config)
    return None
