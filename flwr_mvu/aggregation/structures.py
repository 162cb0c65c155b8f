"""What the nodes say of their frozen and tied arrays, and the part on which all of them agree."""

from collections import Counter
from collections.abc import Iterable
from functools import reduce

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import log_once

_DISAGREE = (
    "Some nodes say that arrays are frozen which others train, so those are trained. If no node "
    "should train them, list them in mvu-exclude."
)


class StructureClaims:
    """Each node's last word on its model, by the node's name.

    A payload without a word says that nothing is frozen or tied. A node that hides failures never
    tells, but it refuses a run that would train what it freezes.
    """

    def __init__(self) -> None:
        self._by_node: dict[str, str] = {}
        self._nodes_by_claim: Counter[str] = Counter()

    def note(self, name: str, structure: Structure) -> None:
        """Take what a node has said beside a payload, in place of what it said before."""
        if name in self._by_node:
            self._nodes_by_claim -= Counter([self._by_node[name]])
        self._by_node[name] = structure.to_json()
        self._nodes_by_claim[self._by_node[name]] += 1

    def agreed(self, in_the_sum: Structure, names: Iterable[str]) -> Structure:
        """Return the part of what a sum's nodes agree on that no other node has contradicted.

        Such a sum holds only noise for a frozen array, so to leave that out loses nothing. A tie
        overwrites an array, so it also needs a word from each of the run's nodes, in `names`.
        """
        claims = [Structure.from_json(text) for text in self._nodes_by_claim]
        shared = reduce(Structure.shared_with, claims, in_the_sum)
        if any(set(claim.frozen) - set(shared.frozen) for claim in claims):
            log_once(_DISAGREE)
        if shared.copies and not all(name in self._by_node for name in names):
            return Structure(shared.frozen)
        return shared
