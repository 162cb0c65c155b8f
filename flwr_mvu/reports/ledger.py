"""What a ledger says, for `flwr-mvu ledger` and for a data protection officer."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.ledger import Run, counts_for, read_ledger, read_runs
from flwr_mvu.accounting.search import last_true
from flwr_mvu.accounting.shares import cost_of, rounded_down
from flwr_mvu.accounting.spend import Entry, Scheme, covers, total_cost
from flwr_mvu.reports.approvals import NodeHistory
from flwr_mvu.reports.audit import summarise
from flwr_mvu.reports.pages import render

_LEAST_WORTH_A_RUN = 0.01
"""As a share of the limit."""
_MARGIN = 1.02
"""A further run is priced this much higher, so that one of the stated size does fit."""
_BISECTIONS = 12
_STATED_DIGITS = 2


@dataclass(frozen=True)
class Statement:
    """One account of a ledger, with all entries and runs that count for it."""

    account: str
    entries: Sequence[Entry]
    runs: Sequence[Run]
    limit: Budget | None
    delta: float
    accountant: str | None
    """None stands for that of the first entry."""

    @property
    def epsilon(self) -> float:
        """All that the account has spent."""
        if not self.entries:
            return 0.0
        accountant = self.accountant or self.entries[0].accountant
        return total_cost(self.entries).epsilon(self.delta, accountant)

    def spend(self, entries: Sequence[Entry]) -> dict[str, Any]:
        """Return the guarantee of these entries together. An epsilon of None has no bound."""
        total = total_cost(entries)
        weakest = _weakest([entry.scheme for entry in entries])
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
        limit = self.limit
        if limit is None:
            return 0
        if not self.entries:
            return limit.epsilon
        first = self.entries[0]
        spent = total_cost(self.entries)

        def fits(epsilon: float) -> bool:
            run = Budget(epsilon, limit.delta, first.accountant)
            return first.admits(limit, spent + cost_of(run, _MARGIN))

        least = limit.epsilon * _LEAST_WORTH_A_RUN
        if not fits(least):
            return 0
        largest = last_true(fits, least, limit.epsilon, _BISECTIONS)
        return rounded_down(largest, _STATED_DIGITS)

    def by_run(self) -> list[tuple[Run | None, list[Entry]]]:
        """Return each run with its entries. Any that no run accounts for come first, with None."""
        rows: list[tuple[Run | None, list[Entry]]] = []
        unlisted = self._unlisted_entries()
        if unlisted:
            rows.append((None, unlisted))
        for run in self.runs:
            rows.append((run, list(run.spend.entries.values())))
        return rows

    def _unlisted_entries(self) -> list[Entry]:
        """Return the spend from before the ledger listed its runs."""
        listed_reports = Counter[Scheme]()
        for run in self.runs:
            for scheme, entry in run.spend.entries.items():
                listed_reports[scheme] += entry.reports

        unlisted = []
        for entry in self.entries:
            listed = min(listed_reports[entry.scheme], entry.reports)
            listed_reports[entry.scheme] -= listed
            if listed < entry.reports:
                unlisted.append(replace(entry, reports=entry.reports - listed))
        return unlisted


class LedgerReport:
    """A whole ledger, as figures or as a page. Reading it changes nothing in the file.

    Parameters
    ----------
    path : Path
        The ledger's file.
    delta : float
        The delta at which every epsilon is stated.
    accountant : str or None
        None stands for that of each account's first entry.
    limit : Budget or None
        None stands for the limit that each account had in its last run.
    """

    def __init__(
        self, path: Path, delta: float, accountant: str | None, limit: Budget | None
    ) -> None:
        self._name = path.name
        self._accounts = read_ledger(path)
        self._runs = read_runs(path)
        self._delta = delta
        self._accountant = accountant
        self._limit = limit

    def facts(self) -> dict[str, Any]:
        """Return each account's guarantee, each entry, and the count of replies without noise."""
        accounts = []
        entries = []
        for name, account in self._accounts.items():
            statement = self._statement(name)
            accounts.append({"account": name} | statement.spend(statement.entries))
            entries += [_entry_row(name, entry) for entry in account.values()]
        return {
            "delta": self._delta,
            "accounts": accounts,
            "entries": entries,
            "exact_replies": sum(run.exact_replies for run in self._runs),
        }

    def page(self, node: NodeHistory | None) -> bytes:
        """Return the page for an officer, with the history of a node that keeps one."""
        # An account that has sent only exact replies has runs, but no entries.
        names = dict.fromkeys([*self._accounts, *(run.account for run in self._runs)])
        return render(
            "flwr_mvu.reports",
            "ledger.html",
            name=self._name,
            today=date.today(),
            statements=[self._statement(name) for name in names],
            node=node,
            audit=summarise(node.events) if node else None,
        )

    def _statement(self, name: str) -> Statement:
        entries: list[Entry] = []
        for owner, account in self._accounts.items():
            if counts_for(owner, name):
                entries += account.values()
        runs = [run for run in self._runs if counts_for(run.account, name)]

        limit = self._limit
        if limit is None and runs and "limit" in runs[-1].notes:
            limit = Budget(*runs[-1].notes["limit"])
        return Statement(name, entries, runs, limit, self._delta, self._accountant)


def _weakest(schemes: Sequence[Scheme]) -> Scheme:
    """Return the scheme whose unit and adjacency the most others also protect."""

    def covering(scheme: Scheme) -> int:
        return sum(covers(other, scheme) for other in schemes)

    return max(schemes, key=covering)


def _entry_row(account: str, entry: Entry) -> dict[str, Any]:
    return {
        "account": account,
        "for": entry.scheme.share,
        "reports": entry.reports,
        "batches": entry.scheme.batches,
        "mechanism": entry.scheme.mechanism,
    }
