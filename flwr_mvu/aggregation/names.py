"""Which node an id is. A node keeps its name under a new id, and its spend is counted by name."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.aggregation.rows import Rows

TOKENS = "tokens"
PARTITIONS = "partitions"
LATER_IDS = "ids"
"""The tables: each name's token, and the name for each partition and each id but a node's first."""
MAX_NAMED_NODES = 20
"""A message for people names no more nodes than this."""
_MAX_MARK_LENGTH = 100
_TWIN = "+"
"""Is added to the name of a node that shares another's ledger."""
_SUCCESSOR = "'"
"""Is added to an id that has passed to another node."""


class NodeNames:
    """A node's name is the first id under which the run has met its ledger, or its partition."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._by_token: dict[str, str] = {}

    def of(self, node: int) -> str:
        """Return the name of an id. Until that has been greeted, it is the id itself."""
        name: str = self._rows.tables[LATER_IDS].get(str(node), str(node))
        return name

    def token(self, name: str) -> str:
        """Return the token of a node's ledger, or "" if none is known."""
        token: str = self._rows.tables[TOKENS].get(name, "")
        return token

    def set_token(self, name: str, token: str) -> None:
        """Note a node's token, or with "" that it has none."""
        earlier = self.token(name)
        if token == earlier:
            return
        if self._by_token.get(earlier) == name:
            del self._by_token[earlier]
        if token:
            self._by_token.setdefault(token, name)
        self._rows.put(TOKENS, name, token or None)

    def assign(self, profiles: Mapping[int, Mapping[str, Any]]) -> dict[str, int]:
        """Give each node that has answered a hello a name of its own. Return the ids by name."""
        known = {node: self._known_name(profile) for node, profile in profiles.items()}
        taken: dict[str, int] = {}
        for node in sorted(profiles, key=lambda node: not known[node]):
            token = token_in(profiles[node])
            name = self._by_token.get(token) or known[node] or self.of(node)
            while name in taken:
                name += _TWIN if token in self._by_token else _SUCCESSOR
            taken[name] = node
            if name != self.of(node):
                self._rows.put(LATER_IDS, str(node), name)
            if token or not profiles[node]["ledger"]:
                self.set_token(name, token)
            partition = _mark_in(profiles[node], "partition")
            if partition and partition not in self._rows.tables[PARTITIONS]:
                self._rows.put(PARTITIONS, partition, name)
        return taken

    def restore(self) -> None:
        """Take up the rows that a checkpoint has loaded."""
        tokens = self._rows.tables[TOKENS]
        self._by_token = {token: account_of(name) for name, token in tokens.items()}

    def _known_name(self, profile: Mapping[str, Any]) -> str | None:
        by_partition = self._rows.tables[PARTITIONS].get(_mark_in(profile, "partition"))
        return self._by_token.get(token_in(profile), by_partition)


def account_of(name: str) -> str:
    """Return the name under which a node's spend is counted. Those with one ledger share it."""
    return name.rstrip(_TWIN)


def token_in(said: Mapping[str, Any]) -> str:
    """Return the token in a node's answer, or "" if it has none."""
    return _mark_in(said, "token")


def _mark_in(said: Mapping[str, Any], key: str) -> str:
    return str(said.get(key, ""))[:_MAX_MARK_LENGTH]
