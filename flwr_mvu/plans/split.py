"""One budget, split into named shares. Both sides derive each share's mechanism from it."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import RDP, Budget, SampledBudget, check_reports
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.filters import admits
from flwr_mvu.accounting.shares import Share, cost_of, part_of, sampled_part, size_of
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import AUTO, DEFAULT, DISCRETE, NEAR, best, options_for
from flwr_mvu.mechanisms.index import IndexMechanism
from flwr_mvu.mechanisms.summed import SecureSum

_EARLIER_MARGIN = 1.03
"""Earlier reports of few bits can take a little more room than their epsilon says."""
_NAME = re.compile(r"[\w -]{1,100}")
_TRIES = (1, 0.998, 0.995, 0.99, 0.98, 0.96, 0.92, 0.85, 0.7, 0.5)


@dataclass(frozen=True)
class BudgetSplit:
    """The share named "training" has the run's mechanism. Others sum vectors of norm at most 1."""

    budget: Budget
    shares: tuple[Share, ...]
    mechanism: str
    options: tuple[tuple[str, Any], ...]
    """The other arguments of that mechanism."""
    spent: float = 0.0
    """The epsilon of earlier runs, for which this one leaves room."""
    colluders: int | None = None
    """With a number, every report is part of a secure sum."""
    sample_rate: float = 1.0
    """Below 1, the whole run is planned by Renyi DP, which alone gives credit for it."""
    in_order: bool = False
    """Whether the first share is asked first."""

    def __post_init__(self) -> None:
        options, names = dict(self.options), {share.name for share in self.shares}
        if len(names) < len(self.shares) or not all(map(_NAME.fullmatch, names)):
            raise ValueError("Shares need distinct names of letters, digits, spaces, _ and -.")
        if not sum(share.weight for share in self.shares) <= 1 + 1e-9:
            raise ValueError("The shares add up to over 1. Lower one.")
        is_sized = options["bits"] != 1 or options["max_bytes"]
        if self.colluders is not None and (is_sized or not self.budget.delta):
            raise ValueError(
                "A secure sum needs a delta above 0, and no mvu-bits or mvu-max-bytes."
            )
        if self.sample_rate < 1 and (options["adjacency"] != ADD_REMOVE or not self.budget.delta):
            raise ValueError(
                "mvu-sample-rate samples a node's examples, so it needs mvu-examples and a delta "
                "above 0. To sample nodes, use the inner strategy's fraction_train."
            )
        if self._room(self._whole) <= 0:
            raise ValueError("mvu-spent leaves nothing of mvu-epsilon, which is the total.")

    def share(self, name: str) -> Share:
        """Return the share of this name. One that the run lacks is empty."""
        return next((share for share in self.shares if share.name == name), Share(name, 0, 0))

    @lru_cache(maxsize=256)  # noqa: B019
    def mechanisms(
        self, name: str, dimension: int | None = None
    ) -> tuple[list[Mechanism], Budget | None]:
        """Return a share's possible mechanisms, the best first, and the most that it may spend."""
        share, is_pure = self.share(name), self._is_shared and self._is_pure()
        if name != TRAINING:
            most = min(share.weight * (1 + share.spare / share.reports), 1)
            return [self._for_vectors(share, is_pure)], self._part(most, is_pure)
        options = dict(self.options)
        for scale in _TRIES:
            part = self._sampled() if self._samples else self._part(share.weight, is_pure, scale)
            found = self._options(self.mechanism, part, reports=share.reports, **options)
            if self._is_shared and not is_pure:  # A pure epsilon adds up badly with the others.
                found = [each for each in found if not isinstance(each, IndexMechanism)]
            if dimension is None:
                return found, part
            first = best(found, dimension, options["max_bytes"], self.mechanism == DEFAULT)
            if self._samples or not self._is_shared or self._admits(first.cost(dimension)):
                ranked = sorted(found, key=lambda each: each is not first)
                return ranked + self._as_named_mvu(dimension), part if self._is_shared else None
        raise ValueError(
            "No node's filter would pass these shares together. Set mvu-mechanism to auto, or give "
            "no one question over a third of the budget, or set mvu-accountant to rdp."
        )

    def _as_named_mvu(self, dimension: int) -> list[Mechanism]:
        """Beside other shares MVU may need a margin, and a checkpoint may hold it with that."""
        if self.mechanism == DEFAULT and self._is_shared:
            with suppress(ValueError):
                return replace(self, mechanism="mvu").mechanisms(TRAINING, dimension)[0]
        return []

    @lru_cache(maxsize=16)  # noqa: B019
    def divergences(self) -> tuple[float, ...]:
        """If the run samples, return those of all of it, which fix a new node's filter."""
        if not self._samples:
            return ()
        training = sampled_rdp(self._sampled().rho, self.sample_rate) * self.share(TRAINING).reports
        return tuple((self._total(self._other_costs()).rdp + training).tolist())

    @property
    def _is_shared(self) -> bool:
        return bool(self.spent) or any(share.name != TRAINING for share in self.shares)

    @property
    def _samples(self) -> bool:
        return self.sample_rate < 1 and self.share(TRAINING).weight > 0

    @property
    def _whole(self) -> Budget:
        return replace(self.budget, accountant=RDP) if self._samples else self.budget

    @lru_cache(maxsize=16)  # noqa: B019
    def _sampled(self) -> SampledBudget:
        whole, reports = self._whole, check_reports(self.share(TRAINING).reports)
        others = self._total(self._other_costs()) + cost_of(whole, 1 - self._room(whole))
        return sampled_part(whole, others, self.sample_rate, reports)

    def _other_costs(self) -> dict[str, Cost]:
        names = (share.name for share in self.shares if share.name != TRAINING)
        return {name: self.mechanisms(name)[0][0].cost(1) for name in names}

    def _total(self, costs: dict[str, Cost]) -> Cost:
        return sum((cost * self.share(name).reports for name, cost in costs.items()), NOTHING)

    def _admits(self, training: Cost) -> bool:
        """Tell whether a node's filter passes the whole run, whichever report comes first."""
        costs, budget = self._other_costs() | {TRAINING: training}, self.budget
        total = self._total(costs)
        if self.spent and not math.isfinite(total.pure):
            total += cost_of(budget, 1 - self._room(self._whole))
        firsts = [costs[self.shares[0].name]] if self.in_order else costs.values()
        return all(admits(budget, total, first, budget.accountant) for first in firsts)

    @lru_cache(maxsize=16)  # noqa: B019
    def _usable(self) -> float:
        """Return how much of the budget a node's filter passes, after the first share's report."""
        budget, first, room = self.budget, self.shares[0], self._room(self._whole)
        for scale in _TRIES if self.in_order else ():
            report = room * scale * first.weight / first.reports
            total = cost_of(budget, (1 - room + room * scale) * (1 - 1e-6))
            firsts = (cost_of(budget, report * rounding) for rounding in (1, 0.999))
            if all(admits(budget, total, each, budget.accountant) for each in firsts):
                return scale
        return 1

    def _room(self, whole: Budget) -> float:
        """Return the share of `whole` that earlier runs have left."""
        if not self.spent:
            return 1
        earlier = size_of(Budget(self.spent, whole.delta, self.budget.accountant)) / size_of(whole)
        return 1 - earlier * (_EARLIER_MARGIN if whole.delta else 1)

    def _part(self, weight: float, is_pure: bool, scale: float = 1) -> Budget:
        whole = replace(self.budget, delta=0) if is_pure else self._whole
        return part_of(whole, self._room(whole) * self._usable() * weight * scale)

    def _for_vectors(self, share: Share, is_pure: bool) -> Mechanism:
        part, adjacency = self._part(share.weight, is_pure), dict(self.options)["adjacency"]
        shared = {"adjacency": adjacency, "batch_size": 1 if adjacency == ADD_REMOVE else None}
        name = "index" if is_pure else DISCRETE
        return self._options(name, part, reports=share.reports, **shared)[0]

    def _options(self, name: str, part: Budget, **options: Any) -> list[Mechanism]:
        if self.colluders is None:
            return options_for(name, part, **options)
        shared = {k: v for k, v in options.items() if k not in ("bits", "max_bytes", "rotate")}
        return [SecureSum.for_budget(part, **shared).against(self.colluders)]

    def _is_pure(self) -> bool:
        """Tell whether all shares use the index mechanism. For "auto", the largest decides."""
        if self.colluders is not None:
            return False
        if not self.budget.delta or self.mechanism == "index":
            return True
        options = dict(self.options)
        if self.mechanism not in (AUTO, DEFAULT) or options["adjacency"] == ADD_REMOVE:
            return False
        largest = max(self.shares, key=lambda share: (share.weight, share.name == TRAINING))
        index, normal = (self._for_vectors(largest, each) for each in (True, False))
        margin = 1.0
        if self.mechanism == DEFAULT:  # MVU cannot run beside pure shares.
            margin = NEAR if options["bits"] == 1 and options["rotate"] else math.inf
        return margin * index.expected_error(dimension=1) < normal.expected_error(dimension=1)
