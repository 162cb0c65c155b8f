"""The hellos by which a server that has restarted finds the nodes of a run that was cut short."""

import time

from flwr_mvu.aggregation.kept_runs import KeptRun
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.readiness import RECONNECT_SECONDS, Interrupted, wait_at_most
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ASKS_IF_READY, Request


def is_known_to_nodes(run: KeptRun, link: Link, message_type: str, min_nodes: int) -> bool:
    """Ask the nodes whether a ledger has met this run. That writes nothing on either side.

    The first nodes to connect may never have been drawn, so the others get some time.

    Raises
    ------
    Interrupted
        If some node cannot tell. To begin anew then might pay twice.
    """
    hello = Request(hello=ASKS_IF_READY, run=run.run, plan={})
    asked: set[int] = set()
    answered: set[int | None] = set()
    cause = ""
    have_ledgers = False
    new = link.wait(min_nodes)
    deadline = time.monotonic() + RECONNECT_SECONDS
    while new:
        asked.update(new)
        replies = list(link.exchange(message_type, dict.fromkeys(new, hello)))
        profiles = {reply.node: reply.record for reply in replies if reply.record is not None}
        if any(profile.get("knows_run") for profile in profiles.values()):
            return True
        answered.update(profiles)
        have_ledgers |= any(profile.get("ledger") for profile in profiles.values())
        cause = next((refusals.explained(reply.error) for reply in replies if reply.error), cause)

        connected = link.wait(0)
        seconds_left = deadline - time.monotonic()
        if have_ledgers and not run.is_unspent and seconds_left > 0 and asked.issuperset(connected):
            connected = wait_at_most(link, len(connected) + 1, seconds_left)
        new = [node for node in connected if node not in asked]

    needed = max(len(asked), min_nodes)
    if run.is_unspent or len(answered) >= needed:
        return False
    raise Interrupted(
        f"flwr-mvu: nothing was trained: only {len(answered)} of {needed} nodes have said whether "
        f"they were in the unfinished run in {run.path}. Nothing is lost. Start or mend the "
        f"others, or move that file away to begin anew. {cause}".strip()
    )
