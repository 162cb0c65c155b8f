"""What reports cost, by every bound that is known for them."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache

import numpy as np

from flwr_mvu import checks
from flwr_mvu.accounting.bounds.draws import Draws
from flwr_mvu.accounting.bounds.gaussian_dp import Letters, largest_mu
from flwr_mvu.accounting.bounds.renyi import ORDERS, to_epsilon, unbounded_if_nan
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import RDP, TIGHT, Budget, affords
from flwr_mvu.accounting.search import last_count

_BENT = 0.9
"""Sampling brings the divergences of low orders this far below a straight line, or further."""


@dataclass(frozen=True, eq=False)
class Cost:
    """Bounds that all hold at once. Costs add, and a whole number multiplies one."""

    rdp: np.ndarray = field(repr=False)
    """The divergences at `ORDERS`."""
    pure: float = math.inf
    """The epsilon at delta 0."""
    letters: Letters = field(default_factory=Letters)
    draws: Draws | None = None
    colluders: float = math.inf
    """The bounds assume that at most this many members of a secure sum side with the server."""
    local: "Cost | None" = None
    """The bounds that hold without that assumption, if it is made."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "pure", unbounded_if_nan(self.pure))
        if np.isnan(self.rdp).any():
            object.__setattr__(self, "rdp", np.full(self.rdp.shape, math.inf))

    @classmethod
    def of_pure(cls, rdp: np.ndarray, pure: float, draws: Draws | None = None) -> "Cost":
        """Return the cost of a report with a pure epsilon, which makes it one letter."""
        return cls(rdp, pure, Letters(pure**2, pure**2), draws)

    def __add__(self, other: "Cost") -> "Cost":
        draws = self._draws_with(other, int.__add__)
        bounds = self.rdp + other.rdp, self.pure + other.pure, self.letters + other.letters, draws
        return Cost(*bounds, *self._assuming_with(other, Cost.__add__))

    def __mul__(self, count: int) -> "Cost":
        if not count:
            return NOTHING
        draws = self.draws and self.draws.joined(self.draws, self.draws.count * count)
        bounds = self.rdp * count, self.pure * count, self.letters * count, draws
        return Cost(*bounds, self.colluders, self.local and self.local * count)

    def at_least(self, other: "Cost") -> "Cost":
        """Return a cost that bounds either of the two."""
        rdp, letters = np.maximum(self.rdp, other.rdp), self.letters.at_least(other.letters)
        bounds = rdp, max(self.pure, other.pure), letters, self._draws_with(other, max)
        return Cost(*bounds, *self._assuming_with(other, Cost.at_least))

    def sampled(self, rate: float) -> "Cost":
        """Return the cost if each unit takes part with this chance, which the server never sees."""
        if rate == 1:
            return self
        rho = max(self.letters.total / 2, self.rho)  # The letters bound every real order.
        local = self.local and self.local.sampled(rate)
        return Cost(sampled_rdp(rho, rate), colluders=self.colluders, local=local)

    @property
    def rho(self) -> float:
        """The least number for which `rho * ORDERS` bounds the divergences."""
        return float((self.rdp / ORDERS).max())

    def against(self, colluders: float) -> "Cost":
        """Return the bounds that hold if this many members side with the server."""
        return self.local if self.local and colluders > self.colluders else self

    def epsilon(self, delta: float, accountant: str = RDP) -> float:
        """Return the least epsilon that the accountant proves."""
        epsilon = to_epsilon(self.rdp, delta)
        if accountant == TIGHT and delta:
            draws = self.draws.epsilon(delta) if self.draws else math.inf
            epsilon = min(epsilon, self.letters.epsilon(delta), draws)
        # A pure epsilon says more than one that is less by a hair and has a delta.
        return self.pure if self.pure <= epsilon * 1.001 else epsilon

    def fits(self, budget: Budget | None) -> bool:
        """Tell whether this is within `budget`. Without one, anything is."""
        if budget is None or self.pure <= budget.epsilon or affords(budget, self.rdp):
            return True
        is_tight = budget.accountant == TIGHT and budget.delta > 0
        return is_tight and (self.letters_fit(budget) or self.draws_fit(budget))

    def letters_fit(self, budget: Budget) -> bool:
        return self.letters.fit(largest_mu(budget.epsilon, budget.delta))

    def draws_fit(self, budget: Budget) -> bool:
        return self.draws is not None and self.draws.fit(budget.epsilon, budget.delta)

    def times_within(self, budget: Budget) -> int:
        """Return how many times this cost fits into `budget`."""
        return last_count(lambda count: (self * count).fits(budget))

    def to_json(self, beside_rho: bool = False) -> str:
        """Return the finite bounds besides `rdp`, or those besides `rho`."""
        bounds = {"pure": (self.pure,), "letters": astuple(self.letters)}
        bounds |= {"draws": astuple(self.draws)} if self.draws else {}
        if local := self.local:
            letters = astuple(local.letters) if math.isfinite(local.letters.total) else ()
            bounds["local"] = (self.colluders, local.rho, *letters)
        for name, cost in (("rdp", beside_rho and self), ("local-rdp", local)):
            if cost and cost.rdp[0] < _BENT * cost.rho * ORDERS[0]:
                bounds[name] = tuple(cost.rdp.tolist())
        return json.dumps({name: row for name, row in bounds.items() if math.isfinite(row[0])})

    @classmethod
    def from_json(cls, rdp: np.ndarray, text: str = "{}") -> "Cost":
        """Read what `to_json` wrote. A bound that is not there is infinite."""
        bounds = read_bounds(text)
        [pure], draws = bounds.get("pure", [math.inf]), None
        if "draws" in bounds:
            loss, hit, count = bounds["draws"]
            draws = Draws(loss, min(hit, 1), int(count))
        cost = cls(
            np.reshape(bounds.get("rdp", rdp), ORDERS.shape),
            pure,
            Letters(*bounds.get("letters", ())),
            draws,
        )
        if "local" not in bounds:
            return cost
        colluders, rho, *letters = bounds["local"]
        alone = np.reshape(bounds.get("local-rdp", rho * ORDERS), ORDERS.shape)
        return replace(cost, colluders=colluders, local=cls(alone, letters=Letters(*letters)))

    def to_text(self) -> str:
        """Return every bound, `rdp` too."""
        return json.dumps([self.rdp.tolist(), self.to_json()])

    @classmethod
    def from_text(cls, text: str | bytes) -> "Cost":
        """Raise ValueError or TypeError unless `text` is from `to_text`."""
        rdp, bounds = json.loads(text)
        divergences = np.array([checks.number("rdp", each, 0, 1e100) for each in rdp])
        return cls.from_json(divergences.reshape(ORDERS.shape), bounds)

    def _assuming_with(
        self, other: "Cost", join: Callable[["Cost", "Cost"], "Cost"]
    ) -> tuple[float, "Cost | None"]:
        local = (self.local or other.local) and join(self.local or self, other.local or other)
        return min(self.colluders, other.colluders), local

    def _draws_with(self, other: "Cost", count: Callable[[int, int], int]) -> Draws | None:
        if self.draws is None or other.draws is None:
            return None
        return self.draws.joined(other.draws, count(self.draws.count, other.draws.count))


NOTHING = Cost(np.zeros(len(ORDERS)), 0.0, Letters(0.0), Draws(0.0, 0.0, 0))


@lru_cache(maxsize=32)
def read_bounds(text: str) -> Mapping[str, tuple[float, ...]]:
    """Each message reads the same few texts several times, and a sampled cost's is long."""
    rows = dict(json.loads(text)).items()
    return {name: tuple(checks.number(name, each, 0, 1e100) for each in row) for name, row in rows}
