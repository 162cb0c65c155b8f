"""`CustomMechanism`, the base class of a researcher's own mechanism.

"A mechanism of one's own" in docs/proofs.md says what is trusted of a subclass, and what follows.
"""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, DISTANCES, REPLACE
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import Budget, SampledBudget, check_budget, check_reports
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism, Tally
from flwr_mvu.mechanisms.normal import LARGEST_SUM, shrinkage
from flwr_mvu.mechanisms.steps.clipping import check_dimension, l2_norm
from flwr_mvu.mechanisms.steps.custom_body import BodyFormat, EncodingError, Output
from flwr_mvu.mechanisms.steps.custom_bound import LEAST_NOISE, MOST_NOISE, StatedBound
from flwr_mvu.mechanisms.steps.discrete_gaussian import clamped_centres
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.randomness import KeyStream, SecretStream
from flwr_mvu.mechanisms.steps.secret_noise import SecretNoise

SUBCLASSES: dict[str, type["CustomMechanism"]] = {}
"""Those that this process has defined, by `full_name`. A new definition replaces an older one."""

_T = TypeVar("_T")
_TRIAL_DIMENSION = 64
_COORDINATES_FOR_A_VARIANCE = 2**14
_MOST_TRIALS = 1024
_TRIALS_FOR_A_LENGTH = 16
_LENGTH_FACTOR = 2
_LENGTH_DEVIATIONS = 60
"""With these margins, honest Laplace noise on one coordinate passes, as do lighter tails."""
_PARAMETER_TYPES = (int, float, str, tuple, list, np.ndarray, np.generic)
_LONGEST_DESCRIPTION = 32
_WATCHED_ORDERS = ORDERS[::25]


class CustomMechanism(Mechanism):
    """The base class of a mechanism of your own, which runs wherever a built-in one does.

    A subclass defines `privatise` and `renyi_bound`, and `estimate` if its output needs decoding.
    One with rare, large estimates also defines `longest_estimate`. Any other override is refused.
    Its parameters are class attributes, and those that are numbers, texts or arrays become part of
    its name in payloads, ledgers and checkpoints.

    The library clips, frames the payload, finds the noise for a budget, and composes the bound by
    Renyi DP. It cannot prove that bound, so every epsilon is only as true as `renyi_bound`.

    In a simulation, `mvu-mechanism` selects a subclass by its name once the app has imported it. A
    real node runs one only as an argument of `MVUMod`.

    Parameters
    ----------
    noise : float
        The level that the three methods are given, from 1e-6 to 1e12. Its meaning is the
        subclass's, but more of it must give more privacy. `for_budget` finds it for a budget.
    clip_norm : float
        The bound on the L2 norm of one update, or of one example's gradient.
    adjacency : {"replace", "zero-out", "add-remove"}
        Whether the guarantee compares any two updates, an update with zero, or two sums that
        differ by one example.
    batch_size : int, optional
        With "add-remove", and only then: the typical number of examples in a sum.

    Raises
    ------
    ValueError
        If the subclass overrides anything else, or fails a trial on a few made-up vectors.

    Examples
    --------
    >>> from flwr_mvu import Budget, CustomMechanism
    >>> class NoisySigns(CustomMechanism):
    ...     def privatise(self, vector, noise, random):
    ...         return vector + noise * random.normal(len(vector)) > 0
    ...     def estimate(self, output, noise, dimension):
    ...         return (2 * output - 1) * noise * 1.2533
    ...     def renyi_bound(self, orders, noise, dimension):
    ...         return orders * (self.sensitivity / noise) ** 2 / 2
    >>> mechanism = NoisySigns.for_budget(Budget(8.0), reports=20)
    >>> round(mechanism.epsilon(1e-5, reports=20, dimension=8000), 3)
    8.0
    >>> mechanism.payload_bytes(dimension=8000)
    1032
    """

    _MAY_OVERRIDE = ("privatise", "estimate", "renyi_bound", "longest_estimate")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        SUBCLASSES[full_name(cls)] = cls

    def __init__(
        self,
        noise: float = 1.0,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> None:
        level = checks.number("noise", noise, LEAST_NOISE, MOST_NOISE)
        self._set_up(level, 1, clip_norm, adjacency, batch_size)

    @classmethod
    def for_budget(
        cls,
        budget: Budget,
        reports: int = 1,
        clip_norm: float = 1.0,
        *,
        adjacency: str = REPLACE,
        batch_size: int | None = None,
    ) -> Self:
        """Return the mechanism with the least noise whose `reports` reports fit the budget.

        The noise is found anew for each dimension, as the bound may depend on that.

        Parameters
        ----------
        budget : Budget
            The total for all reports. Its delta must be above 0. Reports are composed by Renyi DP,
            whichever accountant it names.
        reports : int
            The number of payloads that one client sends or, with "add-remove", the number of sums
            that one example is part of.
        clip_norm, adjacency, batch_size
            As for the class.

        Examples
        --------
        >>> from flwr_mvu import Budget, CustomMechanism
        >>> class Normal(CustomMechanism):
        ...     def privatise(self, vector, noise, random):
        ...         return vector + noise * random.normal(len(vector))
        ...     def renyi_bound(self, orders, noise, dimension):
        ...         return orders * (self.sensitivity / noise) ** 2 / 2
        >>> round(Normal.for_budget(Budget(8.0), reports=20).noise_for(dimension=100), 1)
        5.7
        """
        if not check_budget(budget).delta:
            raise ValueError(f"{cls.__name__} has only a Renyi bound. Give a delta such as 1e-5.")
        mechanism = cls.__new__(cls)  # The constructor takes a noise, and not a budget.
        mechanism._set_up(budget, check_reports(reports), clip_norm, adjacency, batch_size)
        if isinstance(budget, SampledBudget):
            mechanism.sample_rate = budget.rate
        return mechanism

    @abstractmethod
    def privatise(self, vector: np.ndarray, noise: float, random: SecretNoise) -> Output:
        """Return what a node sends for a vector. Keep nothing from one call to the next.

        Parameters
        ----------
        vector : ndarray
            Flat float64 values, in units of the clip norm. Their L2 norm is at most 1, unless the
            adjacency is "add-remove": they are then a sum of many such vectors.
        noise : float
            The level of noise.
        random
            The source of all randomness, a cryptographic stream. Its `uniform(count)`,
            `normal(count)` and `laplace(count)` return arrays of standard draws.

        Returns
        -------
        ndarray or bytes
            Finite numbers, whose type and shape depend on the vector's length alone. The type
            decides the payload's size, and a boolean takes one bit.

        Examples
        --------
        >>> def privatise(self, vector, noise, random):
        ...     return (vector + noise * random.normal(len(vector))).astype("float32")
        """

    @abstractmethod
    def renyi_bound(self, orders: np.ndarray, noise: float, dimension: int) -> ArrayLike:
        """Return an upper bound on the Renyi divergence of two outputs, at each order.

        It must hold for any two vectors, of any norm, that are at most `sensitivity` apart in L2.
        It must be finite and above 0, and fall as the noise grows.

        Parameters
        ----------
        orders : ndarray
            Numbers from just above 1 to about two million.
        noise : float
            The level of noise.
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> def renyi_bound(self, orders, noise, dimension):
        ...     return orders * (self.sensitivity / noise) ** 2 / 2
        """

    def estimate(self, output: Output, noise: float, dimension: int) -> ArrayLike:
        """Return the server's estimate of the vector. By default that is the output itself.

        The server averages such estimates, so they should be unbiased.

        Parameters
        ----------
        output : ndarray or bytes
            What `privatise` has returned.
        noise : float
            The level of noise.
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> def estimate(self, output, noise, dimension):
        ...     return (2 * output - 1) * noise * 1.2533
        """
        return output

    def longest_estimate(self, noise: float, dimension: int) -> float:
        """Return an L2 norm that no honest estimate exceeds. The server drops longer ones.

        It is for a vector of norm 1 or, with "add-remove", of the norm `divisor`. The server scales
        it up for longer sums. By default it is measured on made-up vectors, with a margin that
        suits tails up to those of Laplace noise. Return `math.inf` to have nothing dropped.

        Parameters
        ----------
        noise : float
            The level of noise.
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> def longest_estimate(self, noise, dimension):
        ...     return 1.2533 * noise * dimension**0.5  # Each coordinate is a scaled sign.
        """
        stream = _insecure_stream(0)
        length = self._usual_length * shrinkage(self.adjacency)
        lengths = []
        for _ in range(_TRIALS_FOR_A_LENGTH):
            direction = SecretNoise(stream).normal(dimension)
            vector = direction * (length / l2_norm(direction))
            body = self._body_of(vector, stream)
            lengths.append(l2_norm(self._estimate_of(memoryview(body), dimension)))
        longest = max(self._usual_length, *lengths)
        return _LENGTH_FACTOR * longest + _LENGTH_DEVIATIONS * float(np.std(lengths))

    @property
    def sensitivity(self) -> float:
        """How far apart two adjacent vectors can be in L2: 2 under "replace", and otherwise 1."""
        return DISTANCES[self.adjacency]

    def noise_for(self, *, dimension: int) -> float:
        """Return the level of noise for vectors of this length.

        Parameters
        ----------
        dimension : int
            The length of the vector.

        Examples
        --------
        >>> from flwr_mvu import CustomMechanism
        >>> class Normal(CustomMechanism):
        ...     def privatise(self, vector, noise, random):
        ...         return vector + noise * random.normal(len(vector))
        ...     def renyi_bound(self, orders, noise, dimension):
        ...         return orders * (self.sensitivity / noise) ** 2 / 2
        >>> Normal(noise=3.0).noise_for(dimension=100)
        3.0
        """
        for name, value in self._parameters:
            if _description(getattr(self, name)) != value:
                raise ValueError(
                    f"{self._method(name)} has changed since the mechanism was made. Set it in the "
                    "class, and then make the mechanism."
                )
        dimension = check_dimension(dimension)
        noise = self._remembered(self._find_noise, dimension)
        self._check_bound_is_unchanged(dimension, noise)
        return noise

    def cost(self, dimension: int) -> Cost:
        return self._remembered(self._find_cost, dimension, self.sample_rate)

    def body_bytes(self, dimension: int) -> int:
        return self._remembered(self._find_format, dimension).size

    def __repr__(self) -> str:
        return f"custom.{super().__repr__()}"

    def _set_up(
        self,
        target: float | Budget,
        reports: int,
        clip_norm: float,
        adjacency: str,
        batch_size: int | None,
    ) -> None:
        """Take a level of noise, or a budget for so many reports, and try the subclass's code."""
        Mechanism.__init__(self, clip_norm=clip_norm, adjacency=adjacency, batch_size=batch_size)
        self._target = target
        self._reports = reports
        self._parameters = parameters_of(type(self))
        self._found: dict[tuple[object, ...], Any] = {}
        self._try_on_made_up_vectors()

    def _settings(self) -> dict[str, object]:
        noise: dict[str, object] = {"noise": self._target}
        if isinstance(self._target, Budget):
            noise = {"budget": self._target, "reports": self._reports}
        return noise | {f"self.{name}": value for name, value in self._parameters}

    def _method(self, name: str) -> str:
        return f"{type(self).__name__}.{name}"

    def _remembered(self, find: Callable[..., _T], *arguments: object) -> _T:
        """Return `find(*arguments)`, which is called once. A subclass need not be hashable."""
        key = (find.__name__, *arguments)
        if key not in self._found:
            self._found[key] = find(*arguments)
        found: _T = self._found[key]
        return found

    # The bound.

    def _bound(self, dimension: int) -> StatedBound:
        return StatedBound(self._method("renyi_bound"), self.renyi_bound, dimension)

    def _find_noise(self, dimension: int) -> float:
        bound = self._bound(dimension)
        target = self._target
        noise = bound.least_noise(target, self._reports) if isinstance(target, Budget) else target
        bound.check_falls(noise)
        return noise

    def _check_bound_is_unchanged(self, dimension: int, noise: float) -> None:
        """Refuse a bound that follows something other than a parameter, such as a global."""
        at_first = self._remembered(self._sample_of_bound, dimension, noise)
        if not np.allclose(self._sample_of_bound(dimension, noise), at_first, rtol=1e-9, atol=0):
            raise ValueError(
                f"{self._method('renyi_bound')} has changed since its noise was found. Make what "
                "it depends on a class attribute that is a number, a text or an array."
            )

    def _sample_of_bound(self, dimension: int, noise: float) -> np.ndarray:
        return self._bound(dimension).at(_WATCHED_ORDERS, noise)

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        return self._bound(dimension).at(orders, self.noise_for(dimension=dimension))

    def _cost(self, dimension: int) -> Cost:
        # It has no letters, no draws and no pure epsilon, so only Renyi DP applies to it.
        return Cost(self._rdp(ORDERS, dimension))

    def _find_cost(self, dimension: int, sample_rate: float) -> Cost:
        if sample_rate == 1 and not isinstance(self._target, SampledBudget):
            return self._cost(dimension)
        rho = self._bound(dimension).rho(self.noise_for(dimension=dimension))
        if sample_rate == 1:  # Beside other shares, it counts as the Gaussian noise that bounds it.
            return Cost(rho * ORDERS)
        return Cost(sampled_rdp(rho, sample_rate))

    # From a vector to a body, and back.

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> list[bytes]:
        scaled = clamped_centres(vector, factor * shrinkage(self.adjacency), LARGEST_SUM)
        return [self._body_of(scaled, SecretStream())]

    def _clip(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        return super()._clip(vector.astype(np.float64, copy=False))

    def _output_of(self, vector: np.ndarray, stream: KeyStream) -> tuple[Output, BodyFormat]:
        method = self._method("privatise")
        noise = self.noise_for(dimension=len(vector))
        random = SecretNoise(stream)
        try:
            output = self.privatise(vector.copy(), noise, random)
        except Exception as error:  # Its text may hold data.
            logger.exception("flwr-mvu: %s has failed.", method)
            raise EncodingError(f"{method} has failed. The log has the cause.") from error
        body_format = BodyFormat.of(output)
        if body_format is None:
            raise EncodingError(f"{method} must return bytes, or a NumPy array of finite numbers.")
        if not random.is_used:
            raise self._not_from_the_stream()
        return output, body_format

    def _not_from_the_stream(self) -> EncodingError:
        return EncodingError(
            f"{self._method('privatise')} must draw all its noise from its argument `random`, and "
            "keep nothing between calls. Other generators can be seeded or predicted."
        )

    def _find_format(self, dimension: int) -> BodyFormat:
        _, body_format = self._output_of(np.zeros(dimension), _insecure_stream(0))
        return body_format

    def _body_of(self, vector: np.ndarray, stream: KeyStream) -> bytes:
        output, body_format = self._output_of(vector, stream)
        if body_format != self._remembered(self._find_format, len(vector)):
            raise EncodingError(
                f"The length or the type of what {self._method('privatise')} returns varies, which "
                "could reveal the data. Pad it to a size that depends on the dimension alone."
            )
        return body_format.write(output)

    def _estimate_of(self, body: memoryview, dimension: int) -> np.ndarray:
        method = self._method("estimate")
        output = self._remembered(self._find_format, dimension).read(body)
        noise = self.noise_for(dimension=dimension)
        cure = "Define it to turn privatise's output into one finite number for each coordinate."
        try:
            values = np.asarray(self.estimate(output, noise, dimension), np.float64)
        except Exception as error:
            raise PayloadError(f"{method} has failed with {error!r:.200}. {cure}") from error
        if values.shape != (dimension,) or not np.isfinite(values).all():
            raise PayloadError(f"{method} has not given {dimension:,} finite numbers. {cure}")
        return values

    @property
    def _usual_length(self) -> float:
        return max(self.divisor, 1)

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        length = l2_norm(self._estimate_of(body, header.dimension))
        longest = self._remembered(self._find_longest, header.dimension, self._usual_length)
        return self._usual_length * length / longest

    def _find_longest(self, dimension: int, usual_length: float) -> float:
        """Return `longest_estimate`. It is found anew if a sample rate changes the usual length."""
        longest = float(self.longest_estimate(self.noise_for(dimension=dimension), dimension))
        if not longest > 0:
            raise ValueError(f"{self._method('longest_estimate')} must return a number above 0.")
        return longest

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        return _EstimateTally(dimension, self._estimate_of)

    # Trials on vectors that hold no data.

    def _variance(self, dimension: int) -> float:
        return self._remembered(self._measure_variance, dimension)

    def _measure_variance(self, dimension: int) -> float:
        trials = min(math.ceil(_COORDINATES_FOR_A_VARIANCE / dimension), _MOST_TRIALS)
        stream = _insecure_stream(0)
        total = 0.0
        for _ in range(trials):
            body = self._body_of(np.zeros(dimension), stream)
            total += float(np.mean(self._estimate_of(memoryview(body), dimension) ** 2))
        return total / trials

    def _try_on_made_up_vectors(self) -> None:
        """Raise ValueError for the faults that show without data, before anything is spent."""
        one_hot = np.eye(_TRIAL_DIMENSION)[0]
        dense = np.cos(np.arange(_TRIAL_DIMENSION))
        dense /= np.linalg.norm(dense)
        vectors = [0 * dense, one_hot, -one_hot, dense, -np.abs(dense)]
        if self.adjacency == ADD_REMOVE:
            vectors.append(dense * self.batch_size)
        for seed, vector in enumerate(vectors):
            body = self._body_of(vector, _insecure_stream(seed))
            if body != self._body_of(vector, _insecure_stream(seed)):
                raise self._not_from_the_stream()
            self._estimate_of(memoryview(body), _TRIAL_DIMENSION)


class _EstimateTally:
    """The sum of the estimates that a function makes of each body."""

    def __init__(self, dimension: int, estimate: Callable[[memoryview, int], np.ndarray]) -> None:
        self._sums = np.zeros(dimension)
        self._estimate = estimate

    def add(self, header: Header, body: memoryview) -> None:
        """Add the estimate of one payload."""
        self._sums += self._estimate(body, header.dimension)

    def total(self) -> np.ndarray:
        """Return the sum, in clip norms."""
        return self._sums


def full_name(kind: type[CustomMechanism]) -> str:
    """Return the name of a subclass with that of its module, as in "my_app.noise:Laplace"."""
    return f"{kind.__module__}:{kind.__name__}"


def parameters_of(kind: type[CustomMechanism]) -> tuple[tuple[str, str], ...]:
    """Return the name and a description of each number, text and array that a subclass defines."""
    added = sorted(set(dir(kind)) - set(dir(CustomMechanism)))
    values = {name: getattr(kind, name) for name in added if not name.startswith("__")}
    return tuple(
        (name, _description(value))
        for name, value in values.items()
        if isinstance(value, _PARAMETER_TYPES)
    )


def _description(value: object) -> str:
    """Return a parameter as Python writes it, or a hash of that if it is long."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    text = repr(value)
    if len(text) <= _LONGEST_DESCRIPTION:
        return text
    return hashlib.sha256(text.encode()).hexdigest()[:_LONGEST_DESCRIPTION]


def _insecure_stream(seed: int) -> KeyStream:
    """Return a stream that repeats, for trials whose outputs never leave."""
    return KeyStream(hashlib.sha256(f"flwr-mvu trial {seed}".encode()).digest())
