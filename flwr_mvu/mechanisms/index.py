"""The index mechanism. "The index mechanism" in docs/proofs.md proves its bounds."""

from collections.abc import Iterable

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import Budget, check_budget, check_reports
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.mechanisms.base import Mechanism, Tally
from flwr_mvu.mechanisms.steps.clipping import check_dimension, l2_norm
from flwr_mvu.mechanisms.steps.codebook import INDEX, Codebook, CodewordTally
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.selection import select

_MAX_EPSILON = 10_000
"""Of one report. Its indices grow with its epsilon, and each takes a pass over the vector."""


def suits_index(budget: Budget, reports: int) -> bool:
    """Return whether so many reports leave each an epsilon that indices can carry in good time."""
    return budget.epsilon <= _MAX_EPSILON * reports


class IndexMechanism(Mechanism):
    """Sends the index of a random codeword, drawn so as to favour those closest to the vector.

    Both sides derive the codebook from public seeds. A report has a pure epsilon and the error of
    PrivUnitG, in a size that does not depend on the model. It suits clients that report once or a
    few times. One index of four bytes carries an epsilon of up to 20, and a larger one is split
    over several.

    Parameters
    ----------
    epsilon : float
        The pure epsilon of one report, up to 10,000. For several reports, use `for_budget`.
    clip_norm : float
        The bound on the L2 norm of one update.
    adjacency : {"replace", "zero-out"}
        Whether the guarantee compares any two updates, or an update with zero. "add-remove" is
        refused, as one example can change which codewords are the best.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr_mvu import IndexMechanism
    >>> mechanism = IndexMechanism(8.0)
    >>> len(mechanism.encode(np.ones(1_000_000), public_seed=1))
    36
    """

    def __init__(self, epsilon: float, clip_norm: float = 1.0, adjacency: str = REPLACE) -> None:
        budget = Budget(epsilon, delta=0)
        self._set_up(budget, reports=1, clip_norm=clip_norm, adjacency=adjacency, batch_size=None)

    @classmethod
    def for_budget(
        cls,
        budget: Budget,
        reports: int = 1,
        clip_norm: float = 1.0,
        adjacency: str = REPLACE,
        *,
        batch_size: int | None = None,
    ) -> "IndexMechanism":
        """Return the mechanism with the least error whose `reports` reports fit the budget.

        Parameters
        ----------
        budget : Budget
            The total for all reports. They add up to a pure epsilon, unless its delta allows less
            noise. The delta may be 0.
        reports : int
            The number of payloads that one client sends.
        clip_norm : float
            The bound on the L2 norm of one update.
        adjacency : {"replace", "zero-out"}
            Whether the guarantee compares any two updates, or an update with zero.
        batch_size : None
            It must be left out. It is here so that all mechanisms take the same arguments.

        Examples
        --------
        >>> from flwr_mvu import Budget, IndexMechanism
        >>> mechanism = IndexMechanism.for_budget(Budget(8.0, delta=0), reports=2)
        >>> round(mechanism.epsilon(0, reports=2, dimension=1000), 6)
        8.0
        """
        mechanism = cls.__new__(cls)  # The constructor takes an epsilon, and not a budget.
        mechanism._set_up(budget, reports, clip_norm, adjacency, batch_size)
        return mechanism

    def pure_epsilon(self, *, dimension: int) -> float:
        """Return the epsilon of one report at a delta of 0.

        Parameters
        ----------
        dimension : int
            The length of the vector. The result is the same for every dimension.

        Examples
        --------
        >>> from flwr_mvu import IndexMechanism
        >>> round(IndexMechanism(8.0).pure_epsilon(dimension=1_000_000), 6)
        8.0
        """
        return self.cost(check_dimension(dimension)).pure

    def body_bytes(self, dimension: int) -> int:
        return self.selection.indices * INDEX.itemsize

    def _set_up(
        self, budget: Budget, reports: int, clip_norm: float, adjacency: str, batch_size: int | None
    ) -> None:
        if adjacency == ADD_REMOVE:
            raise ValueError(
                "The index mechanism cannot use add-remove adjacency: one example can change which "
                "codewords are the best, so it would cost as much as the whole node. Use "
                'MVUMechanism ("mvu") to protect examples.'
            )
        super().__init__(clip_norm=clip_norm, adjacency=adjacency, batch_size=batch_size)
        self._budget = check_budget(budget)
        self._reports = check_reports(reports)
        if not suits_index(self._budget, self._reports):
            raise ValueError(
                f"The index mechanism takes an epsilon of up to {_MAX_EPSILON:,} for a report, not "
                f"{budget.epsilon / reports:,.0f}. For next to no noise, use the Gaussian "
                "mechanism, with a delta above 0."
            )
        self.accountant = budget.accountant
        self.selection = select(self._budget, self._reports, adjacency)

    def _settings(self) -> dict[str, object]:
        return {
            "budget": self._budget,
            "reports": self._reports,
            "indices": self.selection.indices,
            "codewords": self.selection.levels.size,
        }

    def _encode(self, vector: np.ndarray, factor: float, header: Header) -> Iterable[bytes]:
        codebook = Codebook(len(vector), self.selection.width)
        length = l2_norm(vector) * factor
        stream = SecretStream()
        indices = []
        for part in range(self.selection.indices):
            scores = codebook.scores(vector, header, part)
            indices.append(self.selection.draw(scores, length, stream))
        return [np.array(indices, INDEX).tobytes()]

    def _shortest_input(self, header: Header, body: memoryview) -> float:
        if np.frombuffer(body, INDEX).max() >= self.selection.levels.size:
            raise PayloadError("The payload holds an index beyond the codebook.")
        return 0.0  # Every input can give every codeword.

    def _tally(self, dimension: int, public_seed: int) -> Tally:
        codebook = Codebook(dimension, self.selection.width)
        scale = 1 / (self.selection.gain * self.selection.indices)
        return CodewordTally(codebook, public_seed, scale)

    def _rdp(self, orders: np.ndarray, dimension: int) -> np.ndarray:
        return self.selection.indices * self.selection.levels.rdp(orders)

    def _cost(self, dimension: int) -> Cost:
        return self.selection.cost()

    def _variance(self, dimension: int) -> float:
        return self.selection.variance
