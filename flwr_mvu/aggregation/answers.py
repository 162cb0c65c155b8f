"""The server's record of one sum: what has arrived so far, and the answer that it gives.

A checkpoint stores the fields of both classes under their names, so a rename needs a migration.
"""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.protocol import refusals
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Query


@dataclass
class PendingReport:
    """A report that a node has been asked for, and that has not arrived."""

    batch: int | None
    """The batch that is due, or None if the node may choose."""
    token: str
    """The token of the node's ledger. With one, to ask again costs nothing."""
    may_be_spent: bool = False
    """False as long as every request has met a refusal that costs nothing."""
    error: str = ""


@dataclass
class Answer:
    """A sum over the nodes' payloads. It is open from its first request until it is decoded."""

    share: str
    question: str | None = None
    """The query's text. Training has none."""
    request: dict[str, Any] = field(default_factory=dict)
    """What all nodes were sent, for as long as the sum is open."""
    pending: dict[str, PendingReport] = field(default_factory=dict)
    """The reports that have not arrived, by their nodes' names."""
    asked: int = 0
    """The number of nodes that were charged for it."""
    payloads: int = 0
    payload_bytes: int = 0
    values: np.ndarray | None = None
    """The noisy sum. While it is open, a partial sum that only its mechanism can read."""
    variance: float = 0.0
    """The variance of each coordinate of one payload."""
    errors: list[str] = field(default_factory=list)
    """The errors of the replies that were dropped."""
    missing: int = 0
    """The number of nodes that never replied."""
    absent: list[str] = field(default_factory=list)
    """If there is no sum, the names of the nodes whose reports are lacking."""
    failure: str = ""
    """Why the payloads give no sum."""
    structures: list[str] = field(default_factory=list)
    """The frozen and tied arrays on which the nodes agree, once there is a payload. In a stored
    answer, two entries show that they agree on none."""
    faulty: list[int] = field(default_factory=list)
    """The ids of the nodes that have sent what no honest node could."""
    query: Query | None = None

    @property
    def is_open(self) -> bool:
        """Whether more reports may still be added."""
        return bool(self.request)

    @property
    def usable_payloads(self) -> int:
        """The payloads in the sum. A secure sum that lacks a member has none."""
        return 0 if self.values is None else self.payloads

    @property
    def is_spoilt(self) -> bool:
        """Whether all members of a secure sum have replied, and some have sent wrong words."""
        return bool(self.failure) and self.payloads == self.asked

    @property
    def noisy(self) -> NoisySum:
        """The sum with the deviation of its noise. It raises ValueError if there is no sum."""
        if self.values is None or self.is_open:
            raise ValueError(f"There is no sum: {self.cause}")
        deviation = math.sqrt(self.variance * self.payloads)
        return NoisySum(self.values, deviation, self.payloads)

    @property
    def cause(self) -> str:
        """The most frequent reason for which a report is lacking."""
        errors = self.errors + [report.error for report in self.pending.values()]
        counts = Counter(error for error in errors if error)
        commonest = counts.most_common(1)[0][0] if counts else "No reply came in time."
        return f"{self.failure} {refusals.explained(commonest)}".strip()

    @property
    def is_out_of_budget(self) -> bool:
        """Whether there are errors, and all of them are refusals for the budget."""
        return bool(self.errors) and all(map(refusals.is_out_of_budget, self.errors))

    @property
    def structure(self) -> Structure | None:
        """What every node says of its model, or None before the first payload."""
        if not self.structures:
            return None
        return Structure.from_json(self.structures[0]) if len(self.structures) == 1 else Structure()

    def estimate(self) -> Any:
        """Return what the query makes of the noisy sum."""
        return self.query.estimate(self.noisy) if self.query else None

    def to_json(self) -> dict[str, Any]:
        """Return all fields but the values, which are stored as an array, and the query."""
        pending = {name: vars(report) for name, report in self.pending.items()}
        return vars(self) | {"pending": pending, "values": None, "query": None}

    @classmethod
    def from_json(cls, fields: dict[str, Any], values: np.ndarray | None) -> Self:
        """Read what `to_json` returned."""
        answer = cls(**fields)
        answer.pending = {name: PendingReport(**row) for name, row in fields["pending"].items()}
        answer.values = values
        return answer


def answer_key(share: str, name: object, question: str | None) -> str:
    """Return the key under which a sum is stored. One without a name goes by its question."""
    if name is None:
        name = hashlib.sha256(str(question).encode()).hexdigest()
    return f"{share}/{name}"
