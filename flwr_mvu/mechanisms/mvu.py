"""The MVU mechanism for vectors. "The channel" in docs/proofs.md proves its bounds."""

import math
from collections.abc import Iterable

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import Budget, rho_per_report
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import SMALL_MODEL, Mechanism, PipelineMechanism
from flwr_mvu.mechanisms.steps.calibration import calibrate
from flwr_mvu.mechanisms.steps.candidates import Requirements
from flwr_mvu.mechanisms.steps.channels import Channel, channel_for
from flwr_mvu.mechanisms.steps.payload import HEADER_BYTES, Header
from flwr_mvu.mechanisms.steps.pipeline import Pipeline
from flwr_mvu.tables.table import Table, check_table, describe

MAX_BITS = 4
# The share of their length on which examples' gradients typically agree.
_AGREEMENT = 0.1
_SMALL_MODEL_AGREEMENT = 0.5


class MVUMechanism(PipelineMechanism):
    """The minimum variance unbiased mechanism of Chaudhuri, Guo and Rabbat (2022).

    It clips a vector, rescales each coordinate to [0, 1], dithers it to a row of a table, and sends
    a letter from that row. It suits silos, and clients that report often. Most users want
    `for_budget`. The constructor runs a table of your own, and its estimate of the clipped vector
    is unbiased, but for inputs being rounded towards zero in steps of about 2^-31 of the range.

    Parameters
    ----------
    table : Table
        From `design_table` or `Table.load`. Its epsilon is that of one coordinate. For that of a
        vector, call `epsilon`.
    clip_norm : float
        The bound on the L2 norm of one update, or of one example's gradient.
    adjacency : {"replace", "zero-out", "add-remove"}
        Whether the guarantee compares any two updates, an update with zero, or two sums that
        differ by one example.
    batch_size : int, optional
        With "add-remove", and only then: the typical number of examples in a sum.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr_mvu import MVUMechanism, design_table
    >>> mechanism = MVUMechanism(design_table(1.0), clip_norm=1.0)
    >>> len(mechanism.encode(np.ones(8000)))
    1032
    >>> round(mechanism.epsilon(1e-5, reports=1, dimension=8000), 1)
    3.0
    """

    _channel_or_requirements: Channel | Requirements
    """The channel of a given table, or what to calibrate one to for each dimension."""

    def __init__(
        self,
        table: Table,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(clip_norm=clip_norm, adjacency=adjacency, batch_size=batch_size)
        self._channel_or_requirements = channel_for(check_table(table))
        self._description: dict[str, object] = {"table": describe(table)}

    @classmethod
    def for_budget(
        cls,
        budget: Budget,
        reports: int = 1,
        clip_norm: float = 1.0,
        *,
        bits: int = 1,
        adjacency: str = REPLACE,
        max_bytes: int | None = None,
        rotate: bool = True,
        batch_size: int | None = None,
    ) -> "MVUMechanism":
        """Return a mechanism whose `reports` reports spend the budget, for any model size.

        It calibrates when it first meets a dimension, in under a second. It never overspends. It
        uses at least 98% of the budget, or warns that the model has too few coordinates for more.

        Parameters
        ----------
        budget : Budget
            The total for all reports. Its delta must be above 0.
        reports : int
            The number of payloads that one client sends or, with "add-remove", the number of sums
            that one example is part of.
        clip_norm : float
            The bound on the L2 norm of one update, or of one example's gradient.
        bits : int
            The bits for each coordinate, 1 to 4. A coordinate is sent as the number of ones among
            2^bits - 1 one-bit responses, which comes closer to Gaussian noise than a designed table
            does. More bits pay off only for a small model or a large epsilon. Where one bit has the
            lower error, one bit is sent.
        adjacency : {"replace", "zero-out", "add-remove"}
            Whether the guarantee compares any two updates, an update with zero, or two sums that
            differ by one example.
        max_bytes : int, optional
            A cap on the whole payload, of 33 or more. A model that does not fit sends a sample of
            its rotation. One of over 2^18 parameters is first folded to 2^18 values, which adds an
            error that more clients do not average out: about `dimension / 2^18` times the squared
            norm of the round's mean update. It cannot go with "add-remove" or `rotate=False`.
        rotate : bool
            Whether to rotate the vector and narrow the table's range, unless that gains under 0.5%
            in error. This adds a small bias, which a new `public_seed` each round spreads out.
            False gives the paper's unbiased table, whose noise cannot go below the clip norm.
        batch_size : int, optional
            With "add-remove", and only then: the typical number of examples in a sum. `encode` then
            takes a sum of clipped vectors, and does not clip it. The range suits sums whose norm
            is `2 * sqrt(batch_size)` clip norms.

        Examples
        --------
        >>> import numpy as np
        >>> from flwr_mvu import Budget, MVUMechanism
        >>> mechanism = MVUMechanism.for_budget(Budget(8.0), reports=20, clip_norm=1.0)
        >>> len(mechanism.encode(np.ones(8000), public_seed=1))
        1032
        >>> round(mechanism.epsilon(1e-5, reports=20, dimension=8000), 1)
        8.0

        With a cap, a model of any size takes 512 bytes:

        >>> capped = MVUMechanism.for_budget(Budget(8.0), max_bytes=512)
        >>> len(capped.encode(np.ones(100_000), public_seed=1))
        512
        """
        mechanism = cls.__new__(cls)  # There is no table until the dimension is known.
        Mechanism.__init__(
            mechanism, clip_norm=clip_norm, adjacency=adjacency, batch_size=batch_size
        )
        rho_per_report(budget, reports)  # Refuses what no noise can meet.
        reports = int(reports)
        bits = checks.integer("bits", bits, 1, MAX_BITS)
        rotate = checks.flag("rotate", rotate)
        if max_bytes is not None:
            max_bytes = _check_max_bytes(max_bytes, adjacency, rotate=rotate)

        mechanism._adopt(budget)
        mechanism._channel_or_requirements = Requirements(
            budget=budget,
            reports=reports,
            adjacency=adjacency,
            bits=bits,
            max_bytes=max_bytes,
            rotate=rotate,
            expected_examples=max(mechanism.divisor, 1),
        )
        mechanism._description = {
            "budget": budget,
            "reports": reports,
            "bits": bits,
            "max_bytes": max_bytes,
            "rotate": rotate,
        }
        return mechanism

    def pipeline(self, dimension: int) -> Pipeline:
        given = self._channel_or_requirements
        if isinstance(given, Requirements):
            return calibrate(given, dimension)
        return Pipeline(dimension, given)

    def _settings(self) -> dict[str, object]:
        return self._description

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        return self.pipeline(len(vector)).encode(vector, factor, header)

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        return self.pipeline(dimension).rdp(orders, self.adjacency)

    def _cost(self, dimension: int) -> Cost:
        return self.pipeline(dimension).cost(self.adjacency)

    def _shared_error(self, dimension: int) -> float:
        sketch = self.pipeline(dimension).sketch
        if sketch is None:
            return 0.0
        return sketch.fold_error * self.clip_norm**2

    def _cuts_sums_short(self, dimension: int) -> bool:
        if self.adjacency != ADD_REMOVE:
            return False
        agreement = _SMALL_MODEL_AGREEMENT if dimension < SMALL_MODEL else _AGREEMENT
        typical_coordinate = self.divisor * agreement / math.sqrt(dimension)
        return 2 * typical_coordinate > self.pipeline(dimension).channel.reach


def _check_max_bytes(max_bytes: object, adjacency: str, *, rotate: bool) -> int:
    checked = checks.integer("max_bytes", max_bytes, low=HEADER_BYTES + 1)
    if adjacency == ADD_REMOVE:
        raise ValueError(
            "max_bytes cannot protect single examples: its sampling can magnify the effect of one. "
            "Leave it out with add-remove adjacency."
        )
    if not rotate:
        raise ValueError("max_bytes samples a rotation. Leave out rotate=False.")
    return checked
