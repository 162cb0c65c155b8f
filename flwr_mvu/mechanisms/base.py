"""What all vector mechanisms share: clipping, the payload's header, averaging and accounting.

A subclass says how a clipped vector becomes a body, how bodies add up, and what one costs. Those
hooks are the library's own: a researcher's subclass derives from `custom.CustomMechanism`.
"""

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Protocol, Self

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
from flwr_mvu.mechanisms import overrides
from flwr_mvu.mechanisms.steps import clipping
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.pipeline import LetterTally, Pipeline
from flwr_mvu.mechanisms.steps.screening import SLACK, ImplausibleError

MAX_BATCH_SIZE = 2**20
SMALL_MODEL = 4096
"""Below this size, a few bytes are not worth the risk of cutting a sum short."""


class Tally(Protocol):
    """The running sum of payloads that share a public seed."""

    def add(self, header: Header, body: memoryview) -> None:
        """Add one checked payload."""

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""


class Mechanism(ABC):
    """Privatises a vector into bytes, and averages such payloads.

    A node and the server make equal mechanisms. The node calls `encode`, and the server `mean`.
    A vector may have up to 2^31 coordinates, and a mean up to 2^27 payloads. Bad arguments raise
    `ValueError`.

    Parameters
    ----------
    clip_norm : float
        The bound on the L2 norm of one update, or of one example's gradient, from 1e-9 to 1e12.
    adjacency : {"replace", "zero-out", "add-remove"}
        Which inputs the guarantee compares. "replace" is local DP: any two updates. "zero-out"
        compares an update with the zero update. With both, `encode` clips its input. "add-remove"
        compares two sums that differ by one example. The input must then be a sum of vectors that
        were each clipped, and `encode` does not clip it.
    batch_size : int or None
        With "add-remove", and only then: the typical number of examples in a sum, up to 2^20. It
        must come from public knowledge.

    Attributes
    ----------
    accountant : str
        That of the budget for which the mechanism was made, and else "rdp".
    sample_rate : float
        The probability with which the node must take each example into a sum. A run config sets it.

    Examples
    --------
    >>> from flwr_mvu import GaussianMechanism
    >>> mechanism = GaussianMechanism(noise_multiplier=2.0, clip_norm=0.5)
    >>> mechanism.clip_norm, mechanism.adjacency, mechanism.batch_size
    (0.5, 'replace', 1)
    """

    accountant = RDP
    sample_rate = 1.0
    _MAY_OVERRIDE: ClassVar[tuple[str, ...]] = ("__init__", "for_budget", "for_epsilon")
    """What a subclass outside the library may replace. These only choose a mechanism's settings."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Refuse a subclass whose overrides would not count, however it is constructed."""
        overrides.check_class(cls, cls._MAY_OVERRIDE)
        return super().__new__(cls)

    def __init__(self, *, clip_norm: float, adjacency: str, batch_size: int | None) -> None:
        self._clip_norm = clipping.check_clip_norm(clip_norm)
        self._adjacency = checks.choice("adjacency", adjacency, DISTANCES)
        is_sum = adjacency == ADD_REMOVE
        has_batch_size = batch_size is not None
        if is_sum != has_batch_size:
            raise ValueError('batch_size goes with adjacency="add-remove": give both or neither.')
        self._batch_size = 1
        if has_batch_size:
            self._batch_size = checks.integer("batch_size", batch_size, 1, MAX_BATCH_SIZE)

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
        """The public number of examples in a batch. It is 1 unless the adjacency is add-remove."""
        return self._batch_size

    @property
    def divisor(self) -> float:
        """The number of examples to expect in a sum, by which the server divides it."""
        return self.batch_size * self.sample_rate

    @property
    def fingerprint(self) -> bytes:
        """The start of the SHA-256 of the mechanism's `repr`, which each payload carries."""
        return hashlib.sha256(repr(self).encode()).digest()[: payload_format.FINGERPRINT_BYTES]

    def __repr__(self) -> str:
        # Payloads, ledgers and checkpoints know a mechanism by this text, so it must never change.
        settings = self._settings() | {"clip_norm": self.clip_norm, "adjacency": self.adjacency}
        if self.adjacency == ADD_REMOVE:
            settings["batch_size"] = self.batch_size
        if self.sample_rate < 1:
            settings["sample_rate"] = self.sample_rate
        listed = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"{type(self).__name__}({listed})"

    def encode(self, vector: ArrayLike, public_seed: int = 0) -> bytes:
        """Return a private payload of a vector. Each call is one report, with fresh noise.

        Parameters
        ----------
        vector : array_like
            Real numbers of any shape, which are flattened. Unless the adjacency is "add-remove",
            they are clipped to `clip_norm`. If any is NaN or infinite, the zero vector is encoded.
        public_seed : int
            From 0 to 2^64 - 1. It fixes public choices, such as a rotation, and is never used for
            noise, so privacy holds for every seed. Give all clients of a round the same one, and
            change it each round.

        Returns
        -------
        bytes
            The payload, whose length depends on the dimension alone.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> payload = GaussianMechanism(1.0).encode([0.3, -0.1, 0.2], public_seed=7)
        >>> len(payload)
        44
        """
        seed = checks.integer("public_seed", public_seed, 0, payload_format.MAX_SEED)
        values = clipping.as_vector(vector)
        sample_seed = int.from_bytes(os.urandom(payload_format.SEED_BYTES))
        header = Header(self.fingerprint, len(values), seed, sample_seed)
        values, factor = self._clip(values)
        return payload_format.write(header, self._encode(values, factor, header))

    def decode(self, payload: bytes, *, dimension: int) -> np.ndarray:
        """Return the noisy estimate of one vector.

        Parameters
        ----------
        payload : bytes
            What `encode` of an equal mechanism returned.
        dimension : int
            The length of the vector.

        Returns
        -------
        ndarray
            `dimension` float64 values.

        Raises
        ------
        ValueError
            If the payload is damaged or too long, or is of another mechanism or dimension.

        Examples
        --------
        With almost no noise, the clipped vector shows:

        >>> from flwr_mvu import GaussianMechanism
        >>> mechanism = GaussianMechanism(noise_multiplier=1e-4, clip_norm=1.0)
        >>> mechanism.decode(mechanism.encode([30, 40]), dimension=2).round(2)
        array([0.6, 0.8])
        """
        return self.mean([payload], dimension=dimension)

    def mean(self, payloads: Iterable[bytes], *, dimension: int) -> np.ndarray:
        """Return the noisy estimate of the mean of several vectors.

        Parameters
        ----------
        payloads : iterable of bytes
            At least one result of `encode`. They are read one at a time, so memory does not grow
            with their number. It is fastest if those with equal public seeds are adjacent.
        dimension : int
            The length of each vector.

        Returns
        -------
        ndarray
            `dimension` float64 values.

        Raises
        ------
        ValueError
            If a payload is damaged or too long, or is of another mechanism or dimension.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> mechanism = GaussianMechanism(noise_multiplier=1e-4)
        >>> payloads = (mechanism.encode(update) for update in ([0.2, 0.6], [0.4, 0.8]))
        >>> mechanism.mean(payloads, dimension=2).round(2)
        array([0.3, 0.7])
        """
        average = self.average(clipping.check_dimension(dimension))
        for payload in payloads:
            average.add([payload])
        return average.mean()

    def average(
        self, dimension: int, public_seed: int | None = None, longest: float | None = None
    ) -> "Average":
        """Return an empty running mean, to which payloads can be added as they arrive.

        Parameters
        ----------
        dimension : int
            The length of each vector.
        public_seed : int, optional
            If given, payloads with any other seed are refused.
        longest : float, optional
            The largest L2 norm of an input, in clip norms. By default it is 1, and unbounded with
            "add-remove". A payload is refused if such an input and noise cannot explain it. For a
            built-in mechanism, that happens to an honest one with a chance below 1e-12.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> mechanism = GaussianMechanism(noise_multiplier=1e-4)
        >>> average = mechanism.average(dimension=1, public_seed=7)
        >>> average.add([mechanism.encode([0.5], public_seed=7)])
        >>> average.mean().round(2)
        array([0.5])
        """
        return Average(self, dimension, public_seed, longest)

    def epsilon(
        self,
        delta: float = DEFAULT_DELTA,
        reports: int = 1,
        *,
        dimension: int,
        accountant: str | None = None,
    ) -> float:
        """Return an epsilon for which several reports together are (epsilon, delta)-DP.

        The guarantee is for this mechanism's adjacency. It holds also if each input depends on the
        earlier payloads.

        Parameters
        ----------
        delta : float
            At 0 the result is infinite, unless the mechanism has a pure epsilon.
        reports : int
            The number of payloads that one client, or one example, is part of. 0 gives 0.
        dimension : int
            The length of the vector.
        accountant : {"rdp", "tight"}, optional
            By default, that of the budget given to `for_budget`, and else "rdp".

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> mechanism = GaussianMechanism(noise_multiplier=10.0)
        >>> round(mechanism.epsilon(1e-5, reports=20, dimension=100), 1)
        4.2
        >>> round(mechanism.epsilon(1e-5, reports=20, dimension=100, accountant="tight"), 1)
        3.8
        """
        reports = checks.integer("reports", reports, low=0)
        delta = check_delta(delta)
        if accountant is None:
            accountant = self.accountant
        checks.choice("accountant", accountant, ACCOUNTANTS)
        total = self.cost(clipping.check_dimension(dimension)) * reports
        return total.epsilon(delta, accountant)

    def rdp(self, orders: ArrayLike, *, dimension: int) -> np.ndarray:
        """Return an upper bound on the Renyi divergence of one report, at each order.

        The bound holds in both directions for all adjacent inputs. It takes no credit for sampling.

        Parameters
        ----------
        orders : array_like
            Finite Renyi orders above 1. The result has their shape.
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> GaussianMechanism(1.0, adjacency="zero-out").rdp([2, 8], dimension=100).round(3)
        array([1., 4.])
        """
        array = check_orders(orders)
        dimension = clipping.check_dimension(dimension)
        if array.size == 0:
            return array
        return self._rdp(array.ravel(), dimension).reshape(array.shape)

    def cost(self, dimension: int) -> Cost:
        """Return every privacy bound on one report, as one value that can be composed.

        This is what a node charges to its ledger, with the credit for `sample_rate`.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> total = GaussianMechanism(10.0).cost(100) * 20 + GaussianMechanism(5.0).cost(3)
        >>> round(total.epsilon(delta=1e-5), 1)
        4.6
        """
        return self._cost(dimension).sampled(self.sample_rate)

    def payload_bytes(self, *, dimension: int) -> int:
        """Return the length of every payload: a header of 32 bytes, and the body.

        The body has `ceil(bits * dimension / 8)` bytes for MVU, unless `max_bytes` caps it, and 4
        for each index of the index mechanism. For each coordinate, Gaussian noise takes 4 bytes,
        and the discrete Gaussian usually 2, or 4 for sums. Rounded, it takes 3 to 8 bits, and 2
        bytes for each 128 coordinates.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import SignMechanism
        >>> SignMechanism(1.0).payload_bytes(dimension=8000)
        1032
        """
        return payload_format.HEADER_BYTES + self.body_bytes(clipping.check_dimension(dimension))

    @abstractmethod
    def body_bytes(self, dimension: int) -> int:
        """Return the length of every payload without its header.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import SignMechanism
        >>> SignMechanism(1.0).body_bytes(8000)
        1000
        """

    def expected_error(self, *, dimension: int) -> float:
        """Return the expected squared L2 error of one report of the zero vector.

        Noise dwarfs a clipped vector, so others have nearly the same. A mean of n has 1/n of it.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> GaussianMechanism(noise_multiplier=2.0).expected_error(dimension=100)
        400.0
        """
        variance = self._variance(clipping.check_dimension(dimension))
        return dimension * variance * self.clip_norm**2

    def error_of_mean(self, dimension: int, clients: int) -> float:
        """Return the expected squared L2 error of a round's mean, if all clients agree.

        Their common vector is taken to be dense, and to have the clip norm.

        Parameters
        ----------
        dimension : int
            The length of the vector.
        clients : int
            The number of payloads in the mean.

        Examples
        --------
        >>> from flwr_mvu import GaussianMechanism
        >>> GaussianMechanism(noise_multiplier=2.0).error_of_mean(100, clients=50)
        8.0
        """
        return self.expected_error(dimension=dimension) / clients + self._shared_error(dimension)

    def saturates(self, dimension: int) -> bool:
        """Return whether ordinary sums are likely to exceed what the letters can carry.

        That would bias a mean towards zero. It can happen only to MVU, under "add-remove".

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import Budget, MVUMechanism
        >>> sums = MVUMechanism.for_budget(Budget(1.0), adjacency="add-remove", batch_size=6000)
        >>> sums.saturates(20)
        True
        """
        return self._cuts_sums_short(dimension)

    def _adopt(self, budget: Budget) -> Self:
        """Take over the accountant and the sample rate of the budget, and return the mechanism."""
        self.accountant = budget.accountant
        if isinstance(budget, SampledBudget):
            self.sample_rate = budget.rate
        return self

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Return (values, factor) such that `values * factor` is the input, in clip norms."""
        if self.adjacency != ADD_REMOVE:
            return clipping.clip(vector, self.clip_norm)
        # Each term of a sum has been clipped already.
        values = clipping.finite_or_zero(vector).astype(np.float64, copy=False)
        return values, 1 / self.clip_norm

    @abstractmethod
    def _settings(self) -> dict[str, object]:
        """Return what sets this mechanism apart, in text that is the same on every platform."""

    @abstractmethod
    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        """Return the body for `vector * factor`, which is clipped and measured in clip norms."""

    @abstractmethod
    def _tally(self, dimension: int, public_seed: int) -> Tally:
        """Return an empty sum of the bodies that have this seed."""

    @abstractmethod
    def _shortest_input(self, header: Header, body: memoryview) -> float:
        """Return the least length of an input that can give this body, in clip norms.

        Raise `PayloadError` if none can.
        """

    @abstractmethod
    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        """Return the Renyi bound on one payload, for a flat array of checked orders."""

    @abstractmethod
    def _cost(self, dimension: int) -> Cost:
        """Return every bound on one payload, with no credit for sampling."""

    @abstractmethod
    def _variance(self, dimension: int) -> float:
        """Return the variance of one decoded coordinate of the zero vector, in clip norms."""

    def _shared_error(self, dimension: int) -> float:
        """Return the squared error that all reports of a round share. Most mechanisms have none."""
        return 0.0

    def _cuts_sums_short(self, dimension: int) -> bool:
        """Return the answer of `saturates`. Most mechanisms can carry any sum."""
        return False


def check_overrides(mechanism: Mechanism) -> None:
    """Raise ValueError if a method has been replaced since the mechanism was made."""
    overrides.check_class(type(mechanism), mechanism._MAY_OVERRIDE)
    overrides.check_instance(mechanism)


class PipelineMechanism(Mechanism):
    """A mechanism whose bodies are packed letters, as a `Pipeline` describes them."""

    @abstractmethod
    def pipeline(self, dimension: int) -> Pipeline:
        """Return the steps that this mechanism takes for a vector of this length.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import Budget, MVUMechanism
        >>> pipeline = MVUMechanism.for_budget(Budget(1.0), max_bytes=132).pipeline(100_000)
        >>> pipeline.coordinates, pipeline.channel.bits
        (800, 1)
        """

    def body_bytes(self, dimension: int) -> int:
        return self.pipeline(dimension).body_bytes

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return LetterTally(self.pipeline(dimension), public_seed)

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        return self.pipeline(header.dimension).shortest_input(body)

    def _variance(self, dimension: int) -> float:
        return self.pipeline(dimension).channel.variance


class Average:
    """The mean of a mechanism's payloads, as they arrive. `Mechanism.average` makes one.

    Attributes
    ----------
    count : int
        The number of payloads so far.
    last_length : float
        The least length, in clip norms, of the longest input behind the last call of `add`.
    """

    def __init__(
        self, mechanism: Mechanism, dimension: int, public_seed: int | None, longest: float | None
    ) -> None:
        self.count = 0
        self.last_length = 0.0
        self._longest_input = longest or (math.inf if mechanism.adjacency == ADD_REMOVE else 1.0)
        self._mechanism = mechanism
        self._dimension = dimension
        self._required_seed = public_seed
        self._fingerprint = mechanism.fingerprint
        self._payload_bytes = mechanism.payload_bytes(dimension=dimension)
        self._tally: Tally | None = None
        """The latest payloads, which share `_tally_seed` and are decoded together."""
        self._tally_seed: int | None = None
        self._decoded_sum: np.ndarray | None = None
        """All earlier payloads."""

    def add(self, payloads: Iterable[object]) -> None:
        """Add all of `payloads`, or raise `PayloadError` and add none."""
        checked = [self._read(payload) for payload in payloads]
        length = max((self._mechanism._shortest_input(*each) for each in checked), default=0.0)
        if length > SLACK * self._longest_input:
            raise ImplausibleError(
                f"It takes an input of at least {length:.3g} clip norms, and the limit is "
                f"{self._longest_input:,.0f}."
            )
        self.last_length = length
        for header, body in checked:
            if self._tally is None or header.public_seed != self._tally_seed:
                self._decode()
                self._tally = self._mechanism._tally(self._dimension, header.public_seed)
                self._tally_seed = header.public_seed
            self._tally.add(header, body)
            self.count += 1

    def mean(self) -> np.ndarray:
        """Return the mean of what was added. Nothing may be added afterwards."""
        total = self._decode()
        if total is None:
            raise ValueError("There are no payloads to average. Give at least one.")
        total *= self._mechanism.clip_norm / self.count
        return total

    def partial_sum(self) -> np.ndarray | None:
        """Return what `resume` needs to go on from here, or None if nothing was added."""
        return self._decode()

    def resume(self, partial_sum: np.ndarray, count: int) -> None:
        """Go on from the `partial_sum` of an earlier average of `count` payloads."""
        self._decoded_sum = partial_sum
        self.count = count

    def _decode(self) -> np.ndarray | None:
        """Return the sum of all payloads so far, in clip norms."""
        if self._tally is not None:
            total = self._tally.total()
            self._tally = None
            if self._decoded_sum is not None:
                total = total + self._decoded_sum
            self._decoded_sum = total
        return self._decoded_sum

    def _read(self, payload: object) -> tuple[Header, memoryview]:
        header, body = payload_format.read(
            payload,
            fingerprint=self._fingerprint,
            dimension=self._dimension,
            size=self._payload_bytes,
        )
        if self._required_seed is not None and header.public_seed != self._required_seed:
            raise PayloadError("The payload has the public seed of another round.")
        return header, body
