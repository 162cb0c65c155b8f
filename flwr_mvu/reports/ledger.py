"""What a ledger says, for `flwr-mvu ledger` and for a data protection officer."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.ledger import Run
from flwr_mvu.accounting.search import last_true
from flwr_mvu.accounting.shares import cost_of, rounded_down
from flwr_mvu.accounting.spend import Entry, covers, total_cost

_LEAST_WORTH_A_RUN = 0.01
"""As a share of the limit."""


@dataclass(frozen=True)
class Statement:
    """One account, with all entries and runs that count for it."""

    account: str
    entries: Sequence[Entry]
    runs: Sequence[Run]
    limit: Budget | None
    delta: float
    accountant: str | None
    """By default, that of the first entry."""

    @property
    def epsilon(self) -> float:
        """All that the account has spent."""
        if not self.entries:
            return 0.0
        accountant = self.accountant or self.entries[0].accountant
        return total_cost(self.entries).epsilon(self.delta, accountant)

    def spend(self, entries: Sequence[Entry]) -> dict[str, Any]:
        """Return the guarantee of these entries together. An epsilon of None has no bound."""
        schemes, total = [entry.scheme for entry in entries], total_cost(entries)
        weakest = max(schemes, key=lambda scheme: sum(covers(other, scheme) for other in schemes))
        accountant = self.accountant or entries[0].accountant
        facts = {
            "epsilon": total.epsilon(self.delta, accountant),
            "colluders": int(total.colluders) if total.local else None,
            "local_epsilon": total.against(math.inf).epsilon(self.delta, accountant),
            "unit": weakest.unit,
            "adjacency": weakest.adjacency,
            "reports": sum(entry.reports for entry in entries),
            "accountant": accountant,
            "renyi_epsilon": total.epsilon(self.delta),
            "pure_epsilon": total.pure,
        }
        return {name: None if value == math.inf else value for name, value in facts.items()}

    def left(self) -> float:
        """Return about the largest epsilon of one more run that the node's limit would pass."""
        if not (limit := self.limit):
            return 0
        if not self.entries:
            return limit.epsilon
        first, spent = self.entries[0], total_cost(self.entries)

        def fits(epsilon: float) -> bool:
            run = Budget(epsilon, limit.delta, first.accountant)
            return first.admits(limit, spent + cost_of(run, 1.02))

        least = limit.epsilon * _LEAST_WORTH_A_RUN
        return rounded_down(last_true(fits, least, limit.epsilon, 12), 2) if fits(least) else 0

    def by_run(self) -> list[tuple[Run | None, list[Entry]]]:
        """Return each run's entries. Any that are older than the list of runs come first."""
        listed, older = Counter[object](), []
        for run in self.runs:
            listed.update({scheme: entry.reports for scheme, entry in run.spend.entries.items()})
        for entry in self.entries:
            known = min(listed[entry.scheme], entry.reports)
            listed[entry.scheme] -= known
            older += [replace(entry, reports=entry.reports - known)] * (known < entry.reports)
        runs = [(run, list(run.spend.entries.values())) for run in self.runs]
        return [(None, older), *runs] if older else [*runs]
