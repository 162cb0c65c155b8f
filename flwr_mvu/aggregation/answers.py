"""The server's record of one sum: what has arrived so far, and the answer that it gives."""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.protocol import refusals
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.query import Query


@dataclass
class Owed:
    """A report that a node has been asked for, and that has not arrived."""

    batch: int | None
    token: str
    """Of its ledger. With one, to ask again costs nothing."""
    may_be_spent: bool = False
    """False while every request has met a refusal."""
    error: str = ""


@dataclass
class Answer:
    """A sum. While it is open, `values` is a partial sum that only its mechanism can read."""

    share: str
    question: str | None = None
    request: dict[str, Any] = field(default_factory=dict)
    """What all nodes were sent, for as long as the sum is open."""
    owed: dict[str, Owed] = field(default_factory=dict)
    asked: int = 0
    payloads: int = 0
    payload_bytes: int = 0
    values: np.ndarray | None = None
    variance: float = 0.0
    """Of each coordinate of one payload."""
    errors: list[str] = field(default_factory=list)
    """Of the replies that were dropped."""
    missing: int = 0
    failure: str = ""
    """Why the payloads give no sum."""
    structures: list[str] = field(default_factory=list)
    query: Query | None = None

    @property
    def is_open(self) -> bool:
        return bool(self.request)

    @property
    def noisy(self) -> NoisySum:
        if self.values is None or self.is_open:
            raise ValueError(f"There is no sum: {self.cause}")
        return NoisySum(self.values, math.sqrt(self.variance * self.payloads), self.payloads)

    @property
    def cause(self) -> str:
        """The most frequent reason for which a report is lacking."""
        errors = Counter(filter(None, [*self.errors, *(o.error for o in self.owed.values())]))
        commonest = errors.most_common(1)[0][0] if errors else "No reply came in time."
        return f"{self.failure} {refusals.explained(commonest)}".strip()

    @property
    def is_out_of_budget(self) -> bool:
        return bool(self.errors) and all(map(refusals.is_out_of_budget, self.errors))

    @property
    def structure(self) -> Structure | None:
        """What the nodes say of their model, if all say the same."""
        return Structure.from_json(self.structures[0]) if len(self.structures) == 1 else None

    def estimate(self) -> Any:
        return self.query and self.query.estimate(self.noisy)

    def to_json(self) -> dict[str, Any]:
        """Return all but the values."""
        owed = {name: vars(each) for name, each in self.owed.items()}
        return vars(self) | {"owed": owed, "values": None, "query": None}

    @classmethod
    def from_json(cls, fields: dict[str, Any], values: np.ndarray | None) -> "Answer":
        owed = {name: Owed(**each) for name, each in fields["owed"].items()}
        return replace(cls(**fields), owed=owed, values=values)


def answer_key(share: str, name: object, question: str | None) -> str:
    """A sum without a name goes by its question."""
    return f"{share}/{hashlib.sha256(str(question).encode()).hexdigest() if name is None else name}"
