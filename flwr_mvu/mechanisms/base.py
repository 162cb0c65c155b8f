"""What all vector mechanisms share."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES
from flwr_mvu.accounting.bounds.renyi import check_orders
from flwr_mvu.accounting.budget import (
    ACCOUNTANTS,
    DEFAULT_DELTA,
    RDP,
    Budget,
    SampledBudget,
    check_delta,
)
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.steps import clipping
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.pipeline import LetterTally, Pipeline

MAX_BATCH_SIZE = 2**20
SMALL_MODEL = 4096
"""Below this size, a few bytes are not worth the risk of cutting a sum short."""


class Tally(Protocol):
    """The running sum of payloads that share a public seed."""

    def add(self, header: Header, body: memoryview) -> None: ...

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""


class Mechanism(ABC):
    """Privatises a vector into bytes, and averages such payloads.

    With "replace" and "zero-out" adjacency, `encode` clips its input to `clip_norm`. With
    "add-remove", the input must be a sum of about `batch_size` vectors that were each clipped.
    """

    accountant = RDP
    """That of the budget for which the mechanism was made."""
    sample_rate = 1.0
    """The chance with which the node must take each example into a sum. A run config sets it."""

    def __init__(self, *, clip_norm: float, adjacency: str, batch_size: int | None) -> None:
        self._clip_norm = clipping.check_clip_norm(clip_norm)
        self._adjacency = checks.choice("adjacency", adjacency, DISTANCES)
        if (adjacency == ADD_REMOVE) == (batch_size is None):
            raise ValueError('batch_size goes with adjacency="add-remove": give both or neither.')
        self._batch_size = checks.integer(
            "batch_size", 1 if batch_size is None else batch_size, 1, MAX_BATCH_SIZE
        )

    @property
    def clip_norm(self) -> float:
        """The bound on the norm of one update, or of one example's gradient."""
        return self._clip_norm

    @property
    def adjacency(self) -> str:
        """Which inputs the guarantee compares: "replace", "zero-out" or "add-remove"."""
        return self._adjacency

    @property
    def batch_size(self) -> int:
        """The public number of examples in a batch. 1 unless "add-remove"."""
        return self._batch_size

    @property
    def divisor(self) -> float:
        """The number of examples to expect in a sum, by which the server divides it."""
        return self.batch_size * self.sample_rate

    def cost(self, dimension: int) -> Cost:
        """Return every bound on one report."""
        return self._cost(dimension).sampled(self.sample_rate)

    def encode(self, vector: ArrayLike, public_seed: int = 0) -> bytes:
        """Return a private payload, whose length depends on the dimension alone.

        Privacy holds for every `public_seed`, which is never used for noise. Change it each round.
        A vector that holds NaN or infinity is encoded as zero.
        """
        seed = checks.integer("public_seed", public_seed, 0, payload_format.MAX_SEED)
        values = clipping.as_vector(vector)
        header = Header(self.fingerprint, len(values), seed, int.from_bytes(os.urandom(8)))
        return payload_format.write(header, self._encode(*self._clip(values), header))

    def decode(self, payload: bytes, *, dimension: int) -> np.ndarray:
        """Return the estimate of one vector."""
        return self.mean([payload], dimension=dimension)

    def mean(self, payloads: Iterable[bytes], *, dimension: int) -> np.ndarray:
        """Return the estimate of the vectors' mean. Memory does not grow with their number."""
        average = self.average(clipping.check_dimension(dimension))
        for payload in payloads:
            average.add([payload])
        return average.mean()

    def average(self, dimension: int, public_seed: int | None = None) -> "Average":
        """Return the empty average of one round."""
        return Average(self, dimension, public_seed)

    def rdp(self, orders: ArrayLike, *, dimension: int) -> np.ndarray:
        """Return a bound on the Renyi divergence of one report at each order."""
        array, dimension = check_orders(orders), clipping.check_dimension(dimension)
        return self._rdp(array.ravel(), dimension).reshape(array.shape) if array.size else array

    def epsilon(
        self,
        delta: float = DEFAULT_DELTA,
        reports: int = 1,
        *,
        dimension: int,
        accountant: str | None = None,
    ) -> float:
        """Return the epsilon of `reports` reports, at `delta` and this mechanism's adjacency.

        By default the accountant is that of the budget given to `for_budget`, and else "rdp".
        """
        reports, delta = checks.integer("reports", reports, 0), check_delta(delta)
        chosen = self.accountant if accountant is None else accountant
        cost = self.cost(clipping.check_dimension(dimension)) * reports
        return cost.epsilon(delta, checks.choice("accountant", chosen, ACCOUNTANTS))

    def payload_bytes(self, *, dimension: int) -> int:
        """Return the length of every payload, header included."""
        return payload_format.HEADER_BYTES + self.body_bytes(clipping.check_dimension(dimension))

    def expected_error(self, *, dimension: int) -> float:
        """Return the expected squared L2 error of one report of the zero vector.

        Noise dwarfs a clipped vector, so others have nearly the same. A mean of n has 1/n of it.
        """
        return dimension * self._variance(clipping.check_dimension(dimension)) * self.clip_norm**2

    def __repr__(self) -> str:
        settings = self._settings() | {"clip_norm": self.clip_norm, "adjacency": self.adjacency}
        if self.adjacency == ADD_REMOVE:
            settings["batch_size"] = self.batch_size
        if self.sample_rate < 1:
            settings["sample_rate"] = self.sample_rate
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in settings.items())})"

    @cached_property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(repr(self).encode()).digest()[: payload_format.FINGERPRINT_BYTES]

    def error_of_mean(self, dimension: int, clients: int) -> float:
        """Return the squared error of a round in which all have one vector, at the clip norm."""
        return self.expected_error(dimension=dimension) / clients

    def saturates(self, dimension: int) -> bool:
        """Tell whether ordinary sums are likely to exceed what the letters can carry."""
        return False

    def _made_for(self, budget: Budget) -> Self:
        self.accountant = budget.accountant
        if isinstance(budget, SampledBudget):
            self.sample_rate = budget.rate
        return self

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        if self.adjacency == ADD_REMOVE:
            return clipping.finite_or_zero(vector).astype(
                np.float64, copy=False
            ), 1 / self.clip_norm
        return clipping.clip(vector, self.clip_norm)

    @abstractmethod
    def _settings(self) -> dict[str, object]:
        """Return what sets this mechanism apart, in text that is the same on every platform."""

    @abstractmethod
    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        """Return the body for `vector * factor`, which is clipped and measured in clip norms."""

    @abstractmethod
    def _tally(self, dimension: int, public_seed: int) -> Tally: ...

    @abstractmethod
    def body_bytes(self, dimension: int) -> int: ...

    @abstractmethod
    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray: ...

    @abstractmethod
    def _cost(self, dimension: int) -> Cost:
        """Return every bound on one payload, with no credit for sampling."""

    @abstractmethod
    def _variance(self, dimension: int) -> float:
        """Return the variance of one decoded coordinate of the zero vector, in clip norms."""

    def _check_body(self, body: memoryview) -> None:  # noqa: B027
        """Raise `PayloadError` if no input gives this body. Most mechanisms can give any."""


class PipelineMechanism(Mechanism):
    """A mechanism whose payloads a `Pipeline` describes."""

    @abstractmethod
    def pipeline(self, dimension: int) -> Pipeline: ...

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return LetterTally(self.pipeline(dimension), public_seed)

    def body_bytes(self, dimension: int) -> int:
        return self.pipeline(dimension).body_bytes

    def _variance(self, dimension: int) -> float:
        return self.pipeline(dimension).channel.variance


class Average:
    """The mean of payloads as they arrive. Given a `public_seed`, it refuses every other."""

    def __init__(self, mechanism: Mechanism, dimension: int, public_seed: int | None = None):
        self.count = 0
        self._mechanism, self._dimension, self._required_seed = mechanism, dimension, public_seed
        self._size = mechanism.payload_bytes(dimension=dimension)
        self._seed: int | None = None
        self._tally: Tally | None = None
        self._decoded: np.ndarray | None = None

    def add(self, payloads: Iterable[object]) -> None:
        """Add all of `payloads`, or raise `PayloadError` and add none."""
        for header, body in [self._read(payload) for payload in payloads]:
            if self._tally is None or header.public_seed != self._seed:
                self._decode()
                self._seed = header.public_seed
                self._tally = self._mechanism._tally(self._dimension, self._seed)
            self._tally.add(header, body)
            self.count += 1

    def mean(self) -> np.ndarray:
        """Decode the mean of what was added. Nothing may be added afterwards."""
        if (total := self._decode()) is None:
            raise ValueError("There are no payloads to average. Give at least one.")
        total *= self._mechanism.clip_norm / self.count
        return total

    def partial_sum(self) -> np.ndarray | None:
        """Return what `resume` needs to go on from here."""
        return self._decode()

    def resume(self, partial_sum: np.ndarray, count: int) -> None:
        self._decoded, self.count = partial_sum, count

    def _decode(self) -> np.ndarray | None:
        if self._tally is not None:
            total, self._tally = self._tally.total(), None
            self._decoded = total if self._decoded is None else total + self._decoded
        return self._decoded

    def _read(self, payload: object) -> tuple[Header, memoryview]:
        fingerprint = self._mechanism.fingerprint
        header, body = payload_format.read(
            payload, fingerprint=fingerprint, dimension=self._dimension, size=self._size
        )
        if self._required_seed not in (None, header.public_seed):
            raise PayloadError("The payload has the public seed of another round.")
        self._mechanism._check_body(body)
        return header, body
