"""The privacy cost of reports: every bound that is known for them, as one value.

A mechanism states the `Cost` of one report. Ledgers, filters and the server compose such costs, as
in "Composition" in docs/proofs.md.
"""

import json
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.bounds.draws import Draws
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths, largest_mu
from flwr_mvu.accounting.bounds.renyi import ORDERS, to_epsilon, unbounded_if_nan
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import RDP, TIGHT, Budget, affords
from flwr_mvu.accounting.search import last_count

MAX_STORED_BOUND = 1e100
"""A larger number in a file or a reply is taken for damage."""
NO_BOUNDS = "{}"
"""The JSON of a cost of which only the Renyi divergences are known."""

_PURE_PREFERENCE = 1.001
"""A pure epsilon says more than one that is less by a hair and has a delta."""
_AMPLIFIED_BELOW = 0.9
"""Sampling brings the divergences of low orders below this share of `rho * order`."""


@dataclass(frozen=True, eq=False)
class Cost:
    """Privacy bounds that all hold at once, for one report or for several.

    `a + b` composes two costs, and `cost * n` composes n equal ones. A bound that is not known is
    infinite, and so is one that is given as NaN.

    Attributes
    ----------
    rdp : ndarray
        The Renyi divergences at `ORDERS`.
    pure : float
        The epsilon at a delta of 0.
    letters : LetterWidths
        The widths of the letters' log-ratios, for the tight accountant.
    draws : Draws, optional
        The exact privacy loss, if all reports are equal draws of the index mechanism.
    colluders : float
        The bounds assume that at most this many members of a secure sum side with the server.
    local : Cost, optional
        The bounds that hold without that assumption, if it is made.
    """

    rdp: np.ndarray = field(repr=False)
    pure: float = math.inf
    letters: LetterWidths = field(default_factory=LetterWidths)
    draws: Draws | None = None
    colluders: float = math.inf
    local: "Cost | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "pure", unbounded_if_nan(self.pure))
        if np.isnan(self.rdp).any():
            object.__setattr__(self, "rdp", np.full(self.rdp.shape, math.inf))

    @classmethod
    def of_pure(cls, rdp: np.ndarray, pure: float, draws: Draws | None = None) -> "Cost":
        """Return the cost of a report with a pure epsilon, which counts as one letter."""
        return cls(rdp, pure, LetterWidths(total=pure**2, largest=pure**2), draws)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            rdp=self.rdp + other.rdp,
            pure=self.pure + other.pure,
            letters=self.letters + other.letters,
            draws=self._combined_draws(other, operator.add),
            colluders=min(self.colluders, other.colluders),
            local=self._combined_local(other, operator.add),
        )

    def __mul__(self, count: int) -> "Cost":
        if count == 0:  # Zero times an infinite bound would be NaN.
            return NOTHING
        return Cost(
            rdp=self.rdp * count,
            pure=self.pure * count,
            letters=self.letters * count,
            draws=None if self.draws is None else self.draws * count,
            colluders=self.colluders,
            local=None if self.local is None else self.local * count,
        )

    def at_least(self, other: "Cost") -> "Cost":
        """Return a cost that bounds either of the two: the larger of each bound."""
        return Cost(
            rdp=np.maximum(self.rdp, other.rdp),
            pure=max(self.pure, other.pure),
            letters=self.letters.at_least(other.letters),
            draws=self._combined_draws(other, max),
            colluders=min(self.colluders, other.colluders),
            local=self._combined_local(other, Cost.at_least),
        )

    def sampled(self, rate: float) -> "Cost":
        """Return the cost if each unit takes part with probability `rate`, unseen by the server.

        Only the Renyi divergences are amplified. See "Sampling" in docs/proofs.md.
        """
        if rate == 1:
            return self
        rho = max(self.letters.total / 2, self.rho)  # The letters bound every real order.
        local = None if self.local is None else self.local.sampled(rate)
        return Cost(sampled_rdp(rho, rate), colluders=self.colluders, local=local)

    @property
    def rho(self) -> float:
        """The least number for which `rho * ORDERS` bounds the divergences."""
        return float((self.rdp / ORDERS).max())

    def against(self, colluders: float) -> "Cost":
        """Return the bounds that hold if this many members of a secure sum side with the server."""
        if self.local is not None and colluders > self.colluders:
            return self.local
        return self

    def epsilon(self, delta: float, accountant: str = RDP) -> float:
        """Return the least epsilon that the accountant proves at `delta`.

        Taking the best bound afterwards is sound only if no mechanism was chosen in the light of
        earlier replies. A node therefore decides with `filters.admits`.
        """
        epsilon = to_epsilon(self.rdp, delta)
        if accountant == TIGHT and delta > 0:
            epsilon = min(epsilon, self.letters.epsilon(delta))
            if self.draws is not None:
                epsilon = min(epsilon, self.draws.epsilon(delta))
        if self.pure <= epsilon * _PURE_PREFERENCE:
            return self.pure
        return epsilon

    def fits(self, budget: Budget | None) -> bool:
        """Return whether any bound of the budget's accountant is within it. None is no limit."""
        if budget is None or self.pure <= budget.epsilon or affords(budget, self.rdp):
            return True
        if budget.accountant == TIGHT and budget.delta > 0:
            return self.letters_fit(budget) or self.draws_fit(budget)
        return False

    def letters_fit(self, budget: Budget) -> bool:
        """Return whether the Gaussian DP bound on the letters is within `budget`."""
        return self.letters.fit(largest_mu(budget.epsilon, budget.delta))

    def draws_fit(self, budget: Budget) -> bool:
        """Return whether all reports are equal draws whose exact composition is within `budget`."""
        return self.draws is not None and self.draws.fit(budget.epsilon, budget.delta)

    def times_within(self, budget: Budget) -> int:
        """Return how many times this cost fits into `budget`."""
        return last_count(lambda count: (self * count).fits(budget))

    def to_json(self, beside_rho: bool = False) -> str:
        """Return the finite bounds besides `rdp`, as a ledger and a reply hold them.

        Parameters
        ----------
        beside_rho : bool
            Whether the reader will have only `rho` in place of `rdp`. The divergences are then
            included where `rho` would overstate them much, as after sampling.
        """
        bounds: dict[str, tuple[float, ...]] = {
            "pure": (self.pure,),
            "letters": astuple(self.letters),
        }
        if self.draws is not None:
            bounds["draws"] = astuple(self.draws)
        if self.local is not None:
            bounds["local"] = (self.colluders, self.local.rho)
            if math.isfinite(self.local.letters.total):
                bounds["local"] += astuple(self.local.letters)
        if beside_rho and self._is_amplified:
            bounds["rdp"] = tuple(self.rdp.tolist())
        if self.local is not None and self.local._is_amplified:
            bounds["local-rdp"] = tuple(self.local.rdp.tolist())
        finite = {name: numbers for name, numbers in bounds.items() if math.isfinite(numbers[0])}
        return json.dumps(finite)

    @classmethod
    def from_json(cls, rdp: np.ndarray, text: str = NO_BOUNDS) -> "Cost":
        """Return the cost with these divergences and the bounds that `to_json` wrote."""
        bounds = read_bounds(text)
        [pure] = bounds.get("pure", [math.inf])
        draws = None
        if "draws" in bounds:
            loss, probability, count = bounds["draws"]
            draws = Draws(loss, min(probability, 1), int(count))
        cost = cls(
            rdp=np.reshape(bounds.get("rdp", rdp), ORDERS.shape),
            pure=pure,
            letters=LetterWidths(*bounds.get("letters", ())),
            draws=draws,
        )
        if "local" not in bounds:
            return cost
        colluders, local_rho, *local_letters = bounds["local"]
        local_rdp = np.reshape(bounds.get("local-rdp", local_rho * ORDERS), ORDERS.shape)
        local = cls(local_rdp, letters=LetterWidths(*local_letters))
        return replace(cost, colluders=colluders, local=local)

    def to_text(self) -> str:
        """Return every bound as JSON, `rdp` too."""
        return json.dumps([self.rdp.tolist(), self.to_json()])

    @classmethod
    def from_text(cls, text: str | bytes) -> "Cost":
        """Return the cost that `to_text` wrote. Raise ValueError or TypeError for other text."""
        rdp, bounds = json.loads(text)
        divergences = np.array(_checked_numbers("rdp", rdp))
        return cls.from_json(divergences.reshape(ORDERS.shape), bounds)

    @property
    def _is_amplified(self) -> bool:
        return bool(self.rdp[0] < _AMPLIFIED_BELOW * self.rho * ORDERS[0])

    def _combined_local(
        self, other: "Cost", combine: Callable[["Cost", "Cost"], "Cost"]
    ) -> "Cost | None":
        """Combine the local bounds. A cost that assumes nothing is its own local bound."""
        if self.local is None and other.local is None:
            return None
        return combine(self.local or self, other.local or other)

    def _combined_draws(
        self, other: "Cost", combine_counts: Callable[[int, int], int]
    ) -> Draws | None:
        if self.draws is None or other.draws is None:
            return None
        count = combine_counts(self.draws.count, other.draws.count)
        return self.draws.joined(other.draws, count)


NOTHING = Cost(
    rdp=np.zeros(len(ORDERS)),
    pure=0.0,
    letters=LetterWidths(total=0.0),
    draws=Draws(loss=0.0, probability=0.0, count=0),
)
"""The cost of no report."""


@lru_cache(maxsize=32)
def read_bounds(text: str) -> Mapping[str, tuple[float, ...]]:
    """Return the checked lists of numbers in a JSON object of bounds.

    It is cached, as each message reads the same few texts several times, and some are long.
    """
    stored = dict(json.loads(text))
    return {name: _checked_numbers(name, numbers) for name, numbers in stored.items()}


def _checked_numbers(name: str, numbers: list[object]) -> tuple[float, ...]:
    return tuple(checks.number(name, number, 0, MAX_STORED_BOUND) for number in numbers)
