"""What the server knows of each node: whether it is ready, its ledger's token and its key."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from flwr_mvu.aggregation.link import Link
from flwr_mvu.log import log_once
from flwr_mvu.mechanisms.masking.keys import KEY_BYTES, public_text
from flwr_mvu.mechanisms.summed import MAX_MEMBERS
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request

_RELEASE_SECONDS = 60
_CHANCES = 3
"""How often a node is greeted again after an error that may pass."""
_RELAYED = (
    "Some members of the secure sum take each other's keys from this server. For them, mvu-epsilon "
    "holds only because this server follows the protocol. Real nodes should list the keys: see "
    "docs/secure-sum.md."
)


class Sites:
    """A node goes by its id, or by the first id under which the run has met its ledger."""

    def __init__(self, plan: Plan) -> None:
        self.run, self._plan = secrets.token_hex(8), plan
        self.tokens: dict[str, str] = {}
        self.first: list[dict[str, bool]] = []
        """Of each node with which the run began: whether it is "limited", and "pinned"."""
        self.ready: dict[int, Mapping[str, Any]] = {}
        """What each node has said of itself."""
        self.verified: dict[int, Mapping[str, Any]] = {}
        """The same, for nodes that are greeted only when they are drawn, and reserve nothing."""
        self.refusing: dict[int, str] = {}
        self._passing_errors: set[int] = set()
        self._chances_given: Counter[int] = Counter()
        self.failures: Counter[str] = Counter()
        """The sums that a node has missed in a row."""
        self._sitting_out: Counter[str] = Counter()
        self._reserved: Counter[int] = Counter()
        self._names: dict[int, str] = {}

    def name(self, node: int) -> str:
        return self._names.get(node, str(node))

    def greet(self, link: Link, kind: str, nodes: list[int], hello: Request, every: bool) -> None:
        """Ask nodes whether they are ready. Those with a ledger then reserve the plan.

        If `every` one is needed and one refuses, none reserves.
        """
        reserving = hello.model_copy(update={"hello": 2})
        if all(node in self.ready for node in nodes):  # Only whether they are alive is news.
            return self._admit(self._ask(link, kind, nodes, reserving))
        said = self._ask(link, kind, nodes, hello)
        keepers = [node for node, each in said.items() if each.get("ledger")]
        if keepers and hello.plan is not None and not (every and self.refusing):
            everyone = self.ready | said if self._plan.is_secure else {}
            owners = {each["key"]: node for node, each in everyone.items()}
            members = {"members": b"".join(owners)} if 0 < len(owners) <= MAX_MEMBERS else {}
            self._reserved |= Counter(dict.fromkeys(keepers, sum(hello.plan.values())))
            said = {node: each for node, each in said.items() if node not in keepers}
            said |= self._ask(link, kind, keepers, reserving.model_copy(update=members))
            for node, cause in self.refusing.items():
                named = (n for key, n in owners.items() if cause.endswith(f"{public_text(key)}."))
                self.refusing[node] += "".join(f" That is the key of node {n}." for n in named)
        self._admit(said)

    def verify(self, link: Link, kind: str, nodes: Iterable[int], hello: Request) -> dict[int, str]:
        """Greet those that have not yet shown the mod. Return the errors of those that refuse."""
        errors: dict[int, str] = {}
        if new := [node for node in nodes if not (self.said(node) or node in self.refusing)]:
            self.verified |= self._ask(link, kind, new, hello, errors)
        return errors

    def said(self, node: int) -> Mapping[str, Any]:
        """Return a node's answer to its hello. No model goes to a node without one."""
        return self.ready.get(node) or self.verified.get(node, {})

    def forgive(self, connected: Collection[int]) -> None:
        """Forget the refusals of nodes that have left, and a few times those that may pass."""
        again = {node for node in self._passing_errors if self._chances_given[node] < _CHANCES}
        self._chances_given.update(again)
        self._passing_errors = set()
        kept = self.refusing.keys() & {*connected} - again
        self.refusing = {node: cause for node, cause in self.refusing.items() if node in kept}

    def recognise(self, link: Link, kind: str, nodes: list[int]) -> None:
        """Ask nodes with new ids for their ledgers, if a known ledger's node has vanished."""
        new = [node for node in nodes if self.name(node) not in self.tokens]
        if new and self.tokens.keys() - set(map(self.name, nodes)):
            self._admit(self._ask(link, kind, new, Request(hello=2, run=self.run, plan={})))
            self.ready, self.refusing = {}, {}

    def release(self, link: Link, kind: str) -> None:
        """Free what nodes still hold back for this run. The next sum greets them anew."""
        holding, self._reserved = +self._reserved, Counter()
        if holding and (nodes := [node for node in link.wait(0) if node in holding]):
            link.timeout = min(link.timeout or _RELEASE_SECONDS, _RELEASE_SECONDS)
            self._ask(link, kind, nodes, Request(hello=2, run=self.run, plan={}))
        self.ready, self.verified, self.refusing = {}, {}, {}

    def describe(self, nodes: Iterable[int]) -> list[dict[str, bool]]:
        return [{k: bool(self.ready[n].get(k)) for k in ("limited", "pinned")} for n in nodes]

    def causes(self) -> str:
        """Name the nodes that refuse, by cause."""
        nodes = defaultdict(list)
        for node, cause in self.refusing.items():
            nodes[cause].append(str(node))
        return " ".join(f"Node {', '.join(each[:20])}: {cause}" for cause, each in nodes.items())

    def members_among(self, nodes: list[int], takes_chances: bool) -> list[int]:
        """Return whom a secure sum can count on. A question's one try takes no chances."""
        members = [node for node in nodes if not self._sitting_out[self.name(node)]]
        steady = [node for node in members if not self.failures[self.name(node)]]
        is_enough = len(steady) > self._plan.secure_sum.colluders
        return steady if is_enough and not takes_chances else members

    def note_sum(self, answered: Iterable[int], failed: Collection[str]) -> None:
        """Whoever spoils a secure sum is greeted again. If it does so again, it sits some out."""
        self._sitting_out -= Counter(self._sitting_out.keys())
        self.failures.update(set(failed))
        for node in answered:
            self.failures.pop(self.name(node), None)
            self._reserved[node] -= 1
        if self._plan.is_secure and failed:
            self.ready = {n: each for n, each in self.ready.items() if self.name(n) not in failed}
            again = (name for name in failed if self.failures[name] > 1)
            self._sitting_out.update({name: 4 ** (self.failures[name] - 1) for name in again})

    def _ask(
        self,
        link: Link,
        kind: str,
        nodes: list[int],
        hello: Request,
        errors: dict[int, str] | None = None,
    ) -> dict[int, Mapping[str, Any]]:
        """Return what the mod of each node says. Any other reply counts as a refusal."""
        requests = dict.fromkeys(nodes, hello)
        self.ready = {node: each for node, each in self.ready.items() if node not in requests}
        found: dict[int, Mapping[str, Any]] = {}
        for node, said, error in link.exchange(kind, requests):
            if node is None or node not in requests:
                continue
            if not (cause := self._fault_of(said, error)):
                found[node] = said or {}
                continue
            self.refusing[node] = cause
            if error and not refusals.will_repeat(error):
                self._passing_errors.add(node)
            if errors is not None:
                errors[node] = error
        return found

    def _fault_of(self, said: Mapping[str, Any] | None, error: str) -> str:
        """Return why an answer to a hello will not do, or nothing."""
        if said is None:
            has_a_cause = refusals.refusal_in(error) or refusals.will_repeat(error)
            cause = refusals.explained(error)
            return cause if has_a_cause else f"{refusals.NO_MOD} It failed with: {cause}"
        if "ledger" not in said:
            return refusals.NO_MOD
        key = said.get("key")
        if self._plan.is_secure and not (isinstance(key, bytes) and len(key) == KEY_BYTES):
            return "It sent no key."
        return ""

    def _admit(self, said: dict[int, Mapping[str, Any]]) -> None:
        known, taken = {token: name for name, token in self.tokens.items()}, set[str]()
        for node in sorted(said, key=lambda each: str(said[each].get("token")) not in known):
            name = known.get(token := str(said[node].get("token", ""))[:100], self.name(node))
            while name in taken:  # Two nodes share a ledger, or an id has passed to another.
                name += "+"
            taken.add(name)
            self._names[node], self.tokens[name] = name, token
            if self._plan.is_secure and not said[node].get("pinned"):
                log_once(_RELAYED)
        self.tokens = {name: token for name, token in self.tokens.items() if token}
        # A node that has restarted under a new id may still be listed under its old one.
        everyone = {n: each for n, each in self.ready.items() if self.name(n) not in taken} | said
        is_secure = self._plan.is_secure
        latest = {each["key"] if is_secure else node: node for node, each in everyone.items()}
        self.ready = {node: everyone[node] for node in latest.values()}
