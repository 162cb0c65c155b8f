"""What the server knows of each node, and the hellos by which it learns that.

A hello costs nothing and carries no model. Its answer shows that the node has the mod and speaks
this protocol, and has the token of its ledger, what it has spent, and its key for a secure sum.
"""

import logging
import math
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sized
from typing import Any, NamedTuple

from flwr_mvu.accounting.spend import Counters
from flwr_mvu.aggregation.link import Link, Reply
from flwr_mvu.aggregation.names import MAX_NAMED_NODES, NodeNames, token_in
from flwr_mvu.aggregation.reliability import MAX_FAULTS, Reliability
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.aggregation.structures import StructureClaims
from flwr_mvu.log import log_once
from flwr_mvu.mechanisms.masking.keys import is_usable
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ASKS_FOR_A_TOKEN, RESERVES, Request, protocol_fault
from flwr_mvu.protocol.refusals import RefusalCode

Profile = Mapping[str, Any]
"""A node's answer to a hello."""

SITES = "sites"
"""The checkpoint's table of `first_nodes`, by their places."""
_RELEASE_SECONDS = 60
_MAX_PROFILE_SIZE = 2**16
"""The characters in an answer to a hello, which is kept for the whole run."""
_MAX_GREETINGS_AGAIN = 3
"""How often a node is greeted again after an error that may pass."""
_SUMS_BETWEEN_GREETINGS = 8
"""A node that waits for an operator is greeted again after 1, 2 and 4 sums, and then so often."""
_AWAITS_AN_OPERATOR = (RefusalCode.NOT_APPROVED, RefusalCode.UNLISTED_MEMBER)
_NOT_YET_LISTED = (
    "It is new, and node {member} does not list its key yet. It takes part once every site has the "
    "new list of members."
)
_KEEPS_FAULTING = f"It has sent {MAX_FAULTS} faulty replies, so it is not asked again."
IDS_MUST_LAST = (
    "Some nodes keep no ledger, so mvu-epsilon counts their spend by node id, or in a simulation "
    "by partition. It assumes that those last."
)
_KEYS_ARE_RELAYED = (
    "Some members of the secure sum take each other's keys from this server. For them, mvu-epsilon "
    "holds only because this server follows the protocol. Real nodes should list the keys: see "
    "docs/secure-sum.md."
)


class FailedHello(NamedTuple):
    """Why a node is left out."""

    cause: str
    """For people."""
    error: str
    """The error that a node has sent, if there is one."""
    is_newcomer: bool = False
    """Whether it joins late, and the error is that of a member which lacks its key."""

    @property
    def code(self) -> RefusalCode | None:
        """The code of the refusal, if the error is one."""
        return refusals.code_of(self.error)


class NodeRegistry:
    """The nodes of a run. What they tell of their spend goes to the run's `spending`.

    Attributes
    ----------
    run : str
        The run's id, which stays the same when it is resumed.
    repeats_requests : bool
        If it is False, nodes reserve no budget and keep no reply for this run.
    names : NodeNames
        Each id's name, and the token of that node's ledger.
    expects_devices : bool
        Whether further nodes are likely to connect, so that training should wait for them.
    first_nodes : list of dict
        Each node that has taken part, as the run first met it: its "name", whether it is "limited"
        by its operator, and whether it has "pinned" the keys of a secure sum. A checkpoint may
        lack the names.
    ready : dict
        The profile of each node that is ready for the whole plan, by its id.
    refusing : dict
        Why each node that has failed its hello is left out, by its id.
    on_ledger : callable or None
        Is called whenever a node shows a ledger, before that node reserves or spends anything.
    """

    def __init__(self, spending: Spending, names: NodeNames) -> None:
        plan = spending.plan
        self.run = secrets.token_hex(8)
        self.repeats_requests = True
        self.names = names
        self.expects_devices = False
        self.first_nodes: list[dict[str, Any]] = []
        self._first_names: set[str | None] = set()
        self.ready: dict[int, Profile] = {}
        self.refusing: dict[int, FailedHello] = {}
        self.reliability = Reliability(is_secure=plan.is_secure)
        self.structures = StructureClaims()
        self.on_ledger: Callable[[], None] | None = None
        self._plan = plan
        self._spending = spending
        self._verified: dict[int, Profile] = {}
        """The profiles of nodes that are greeted only when they are drawn, and reserve nothing."""
        self._connected: Collection[int] = ()
        self._latest_ids: dict[str, int] = {}
        """The id under which each name has last answered a hello."""
        self._reserved_reports: Counter[int] = Counter()
        self._with_passing_errors: set[int] = set()
        self._greetings_again: Counter[int] = Counter()
        self._sums_waited: Counter[int] = Counter()

    def name(self, node: int) -> str:
        """Return the name under which the node's spend is counted."""
        return self.names.of(node)

    def profile(self, node: int) -> Profile:
        """Return a node's answer to its hello, or an empty one. No model goes to a node without."""
        return self.ready.get(node) or self._verified.get(node, {})

    def count_not_refusing(self, nodes: Iterable[int]) -> int:
        """Return how many of these nodes have not failed a hello."""
        return sum(node not in self.refusing for node in nodes)

    def causes(self) -> str:
        """Return a text that names the nodes that refuse, by cause."""
        by_cause = defaultdict(list)
        for node, failure in self.refusing.items():
            by_cause[failure.cause].append(str(node))
        return " ".join(
            f"Node {', '.join(nodes[:MAX_NAMED_NODES])}: {cause}"
            for cause, nodes in by_cause.items()
        )

    @property
    def has_objections(self) -> bool:
        """Whether one of the run's own nodes refuses.

        One that lacks an approval, or that the members do not list yet, counts as absent.
        """
        return any(
            failure.code != RefusalCode.NOT_APPROVED and not failure.is_newcomer
            for failure in self.refusing.values()
        )

    def note_taking_part(self, nodes: Collection[int]) -> None:
        """Add those of these ready nodes that are new to `first_nodes`.

        A new id without a ledger may be a known node, so it counts only if the nodes are more.
        """
        known = self._first_names
        for node in nodes:
            name = self.name(node)
            if name in known:
                continue
            has_new_ledger = self.names.token(name) and None not in known
            if has_new_ledger or len(self.first_nodes) < len(nodes):
                said = {key: bool(self.ready[node].get(key)) for key in ("limited", "pinned")}
                self.first_nodes.append(said | {"name": name})
                known.add(name)

    def restore_first_nodes(self, sites: Iterable[dict[str, Any]]) -> None:
        """Take up the `first_nodes` of a checkpoint."""
        self.first_nodes = list(sites)
        self._first_names = {site.get("name") for site in self.first_nodes}

    # Hellos.

    def greet(
        self, link: Link, message_type: str, nodes: list[int], hello: Request, *, needed: int = 0
    ) -> None:
        """Ask nodes whether they are ready for a plan. Those with a ledger then reserve it.

        If some are `needed` and refusals will stop the run, none reserves.
        """
        reserving = hello.model_copy(update={"hello": RESERVES})
        if all(node in self.ready for node in nodes):  # Only whether they are alive is news.
            self._admit(self._ask(link, message_type, nodes, reserving))
            return
        profiles = self._ask(link, message_type, nodes, hello)
        are_too_few = len(self.ready | profiles) < needed
        if needed and self.refusing and (self.has_objections or are_too_few):
            self._admit(profiles)
            return
        profiles |= self._members_unaware_of(profiles)
        while profiles:
            self._admit(self._reserve(link, message_type, profiles, reserving))
            objectors = self._leave_out_unlisted_newcomers(profiles)
            profiles = {node: profiles[node] for node in objectors}

    def verify(
        self, link: Link, message_type: str, nodes: Iterable[int], hello: Request
    ) -> dict[int, FailedHello]:
        """Greet those of the nodes that have not been greeted, and return the new failures."""
        new = [node for node in nodes if not self.profile(node) and node not in self.refusing]
        if new:
            asking = hello.model_copy(update={"hello": ASKS_FOR_A_TOKEN})
            profiles = self._ask(link, message_type, new, asking)
            self._recognise(profiles)
            self._verified |= profiles
            self._leave_out_barred(profiles)
        return {node: self.refusing[node] for node in new if node in self.refusing}

    def release(self, link: Link, message_type: str) -> None:
        """Free the budget that nodes still hold back for this run. The next sum greets anew."""
        holding = {node for node, reports in self._reserved_reports.items() if reports > 0}
        self._reserved_reports.clear()
        nodes = [node for node in link.wait(0) if node in holding] if holding else []
        if nodes:
            link.timeout = min(link.timeout or _RELEASE_SECONDS, _RELEASE_SECONDS)
            self._ask(link, message_type, nodes, Request(hello=RESERVES, run=self.run, plan={}))
        self.ready = {}
        self.refusing = {}
        self._verified = {}

    def forgive(self, connected: Collection[int]) -> None:
        """Forget the failures of nodes that have left, and a few times those that may pass.

        Those that an operator can mend in mid-run are forgotten every few sums.
        """
        forgiven = {
            node
            for node in self._with_passing_errors
            if self._greetings_again[node] < _MAX_GREETINGS_AGAIN
        }
        self._greetings_again.update(forgiven)
        self._with_passing_errors = set()
        kept = set(connected) - forgiven - self._due_for_another_greeting()
        self.refusing = {node: failure for node, failure in self.refusing.items() if node in kept}
        self._connected = connected
        self._leave_out_barred(connected)

    def forget_absent(self, connected: Collection[int]) -> None:
        """Count only connected nodes as ready, so that no list of members has one that has left."""
        self.ready = {node: self.ready[node] for node in connected if node in self.ready}

    def forget_ledger(self, node: int) -> None:
        """Have a node greeted again, as it does not have the ledger that the run has met."""
        self.names.set_token(self.name(node), "")
        self._forget_profile(node)

    # Sums.

    def members_among(self, nodes: list[int], *, takes_chances: bool) -> list[int]:
        """Return the nodes that a secure sum can count on.

        Training has many rounds, and `takes_chances` on a node that has missed its last sum. A
        question has one try, and does so only if the others are too few.
        """
        reliability = self.reliability
        members = [node for node in nodes if not reliability.sits_out(self.name(node))]
        steady = [node for node in members if not reliability.has_missed_its_last(self.name(node))]
        if takes_chances or len(steady) <= self._plan.secure_sum.colluders:
            return members
        return steady

    def note_sum(self, answered: Collection[int], failed: Collection[str]) -> None:
        """Note who has reported and who has not. Whoever spoils a secure sum is greeted again."""
        self.reliability.note_sum(map(self.name, answered), failed)
        self._reserved_reports.subtract(answered)
        if self._plan.is_secure:
            self._drop_from_ready(failed)

    def expected_names(self) -> Iterable[str]:
        """Return the names of the nodes that were connected before this sum, and do not refuse."""
        return (self.name(node) for node in self._connected if node not in self.refusing)

    def _leave_out_barred(self, nodes: Iterable[int]) -> None:
        """Count those of the nodes as refusing that keep sending faulty replies, under any id."""
        barred = self.reliability.barred
        if not barred:
            return
        for node in nodes:
            if self.name(node) in barred:
                self._forget_profile(node)
                self.refusing[node] = FailedHello(_KEEPS_FAULTING, error="")

    def _due_for_another_greeting(self) -> set[int]:
        """Count a sum for each node that waits for an operator, and return those that are due."""
        waiting = [node for node, each in self.refusing.items() if each.code in _AWAITS_AN_OPERATOR]
        self._sums_waited.update(waiting)
        due = set()
        for node in waiting:
            sums = self._sums_waited[node]
            if _SUMS_BETWEEN_GREETINGS % sums == 0 or sums % _SUMS_BETWEEN_GREETINGS == 0:
                due.add(node)
        return due

    def _members_unaware_of(self, profiles: dict[int, Profile]) -> dict[int, Profile]:
        """Return the ready members that must check the keys again, as these bring a new one.

        Otherwise they would refuse the next sum, for which the others would have paid.
        """
        if not self._plan.is_secure:
            return {}
        keys = {profile["key"] for profile in self.ready.values()}
        if all(profile["key"] in keys for profile in profiles.values()):
            return {}
        return {node: profile for node, profile in self.ready.items() if profile.get("pinned")}

    def _leave_out_unlisted_newcomers(self, asked: Collection[int]) -> list[int]:
        """Leave out a node that joins late if a member lacks its key, and return those members."""
        known = self._first_names
        if not (self._plan.is_secure and known) or None in known:
            return []
        newcomers = {
            profile["key"]: node
            for node, profile in self.ready.items()
            if self.name(node) not in known
        }
        objectors = []
        for member in self.refusing.keys() & asked:
            error = self.refusing[member].error
            refusal = refusals.read_refusal(error)
            if refusal and refusal.key in newcomers:
                newcomer = newcomers[refusal.key]
                self.ready.pop(newcomer, None)
                cause = _NOT_YET_LISTED.format(member=member)
                self.refusing[newcomer] = FailedHello(cause, error, is_newcomer=True)
                del self.refusing[member]
                objectors.append(member)
        return objectors

    def _reserve(
        self, link: Link, message_type: str, profiles: dict[int, Profile], hello: Request
    ) -> dict[int, Profile]:
        """Have the nodes with a ledger reserve the plan, and return the profiles that remain.

        In a secure sum they also check the keys of all members.
        """
        with_ledger = [node for node, profile in profiles.items() if profile.get("ledger")]
        if not with_ledger:
            return profiles
        key_owners: dict[bytes, int] = {}
        if self._plan.is_secure:
            key_owners = {profile["key"]: node for node, profile in (self.ready | profiles).items()}
        if 0 < len(key_owners) <= MAX_MEMBERS:
            hello = hello.model_copy(update={"members": b"".join(key_owners)})

        reports = sum((hello.plan or {}).values())
        for node in with_ledger:  # A union of counters would go through every known node.
            self._reserved_reports[node] = max(self._reserved_reports[node], reports)
        reserved = self._ask(link, message_type, with_ledger, hello)
        self._name_unlisted_members(with_ledger, key_owners)
        others = {node: profile for node, profile in profiles.items() if not profile.get("ledger")}
        return others | reserved

    def _name_unlisted_members(self, nodes: list[int], key_owners: Mapping[bytes, int]) -> None:
        """Where one of the nodes refuses a key that it does not know, say whose key that is."""
        for node in self.refusing.keys() & nodes:
            failure = self.refusing[node]
            refusal = refusals.read_refusal(failure.error)
            if refusal and refusal.key in key_owners:
                cause = f"{failure.cause} That is the key of node {key_owners[refusal.key]}."
                self.refusing[node] = failure._replace(cause=cause)

    def _ask(
        self, link: Link, message_type: str, nodes: list[int], hello: Request
    ) -> dict[int, Profile]:
        """Send a hello, and return the profiles. Any other reply puts its node among `refusing`."""
        requests = dict.fromkeys(nodes, hello)
        for node in nodes:
            self.ready.pop(node, None)
        profiles: dict[int, Profile] = {}
        for reply in link.exchange(message_type, requests):
            sender = reply.node
            if sender is None or sender not in requests:
                continue
            reply = reply._replace(error=refusals.bounded(reply.error))
            cause = self._fault_of(reply)
            if not cause:
                profiles[sender] = reply.record or {}
                continue
            self.refusing[sender] = FailedHello(cause, reply.error)
            if reply.error and not refusals.will_repeat(reply.error):
                self._with_passing_errors.add(sender)
        if self.on_ledger and any(profile["ledger"] for profile in profiles.values()):
            self.on_ledger()
        return profiles

    def _fault_of(self, reply: Reply) -> str:
        """Return why an answer to a hello will not do, or "" if it will."""
        if reply.record is None:
            cause = refusals.explained(reply.error)
            if refusals.read_refusal(reply.error) or refusals.will_repeat(reply.error):
                return cause
            return f"{refusals.NO_MOD} It failed with: {cause}"
        if "ledger" not in reply.record:
            return refusals.NO_MOD
        other_protocol = protocol_fault(reply.record)
        if other_protocol:
            return other_protocol
        if _size_of(reply.record) > _MAX_PROFILE_SIZE:
            return "Its answer to a hello is too long, or holds a list."
        try:
            Counters.read(reply.record)
        except (ValueError, TypeError, RecursionError) as error:
            return f"Its counters are damaged: {error!r:.200}"
        if self._plan.is_secure and not is_usable(reply.record.get("key")):
            return "It sent no key that the other members could use."
        return ""

    def _admit(self, profiles: dict[int, Profile]) -> None:
        """Count these nodes as ready, each under the name that goes with its ledger."""
        self._recognise(profiles)
        self.ready |= profiles
        self._leave_out_barred(profiles)
        if not self._plan.is_secure:
            return
        latest_by_key = {profile["key"]: node for node, profile in self.ready.items()}
        self.ready = {node: self.ready[node] for node in latest_by_key.values()}
        if not all(profile.get("pinned") for profile in profiles.values()):
            log_once(_KEYS_ARE_RELAYED)

    def _recognise(self, profiles: dict[int, Profile]) -> None:
        """Give each node its name, and count what it says that it has spent."""
        for name, node in self.names.assign(profiles).items():
            # A node that has restarted under a new id may still be listed under its old one.
            self._forget_profile(self._latest_ids.get(name, node))
            self._latest_ids[name] = node

            profile = profiles[node]
            has_ledger = bool(profile["ledger"])
            counters = Counters.read(profile) or Counters(0, 0.0, has_ledger)
            self._spending.note_hello(name, counters, token_in(profile))
            if not has_ledger:
                log_once(IDS_MUST_LAST, logging.INFO)

    def _forget_profile(self, node: int) -> None:
        self.ready.pop(node, None)
        self._verified.pop(node, None)

    def _drop_from_ready(self, names: Collection[str]) -> None:
        self.ready = {
            node: profile for node, profile in self.ready.items() if self.name(node) not in names
        }


def _size_of(profile: Profile) -> float:
    """Return the length of a profile's keys and values. No honest one holds a list."""
    if any(isinstance(value, list) for value in profile.values()):
        return math.inf
    return sum(len(part) for pair in profile.items() for part in pair if isinstance(part, Sized))
