"""`flwr-mvu ledger`."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu import checks
from flwr_mvu.accounting.budget import ACCOUNTANTS, DEFAULT_DELTA, TIGHT, Budget, check_delta
from flwr_mvu.accounting.ledger import Accounts, Run, counts_for, read_ledger, read_runs
from flwr_mvu.files import atomic_write
from flwr_mvu.progress import say
from flwr_mvu.reports.audit import summarise
from flwr_mvu.reports.ledger import Statement
from flwr_mvu.reports.pages import render
from flwr_mvu.reports.terminal import AsJson, show


def ledger(
    path: Annotated[
        Path, typer.Argument(help="A node's folder, or the file that mvu-ledger names.")
    ],
    delta: float = DEFAULT_DELTA,
    accountant: Annotated[
        str | None, typer.Option(help="rdp or tight. Default: that of the first report.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a report for an officer.")
    ] = None,
    limit: Annotated[
        float | None, typer.Option(help="For the report. Default: the node's at its last run.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what a node has spent."""
    check_delta(delta)
    if accountant is not None:
        checks.choice("--accountant", accountant, ACCOUNTANTS)
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page. Name it {report.stem}.html.")
    path = Path(path, "ledger.db") if Path(path).is_dir() else Path(path)
    stored, runs = read_ledger(path), read_runs(path)
    given = None if limit is None else Budget(limit, delta, accountant or TIGHT)
    names = dict.fromkeys([*stored, *(run.account for run in runs)])
    statements = [_statement(name, stored, runs, given, delta, accountant) for name in names]
    accounts = [
        {"account": each.account} | each.spend(each.entries)
        for each in statements
        if each.account in stored
    ]
    entries = [
        {
            "account": name,
            "for": s.share,
            "reports": e.reports,
            "batches": s.batches,
            "mechanism": s.mechanism,
        }
        for name, account in stored.items()
        for s, e in account.items()
    ]
    exact = sum(run.exact_replies for run in runs)
    show(
        {"delta": delta, "accounts": accounts, "entries": entries, "exact_replies": exact}, as_json
    )
    if any(account["colluders"] is not None for account in accounts) and not as_json:
        print(
            "Epsilon holds if no more members of a secure sum than its colluders side with\n"
            "the server. With 0 it also trusts the server's keys. The local epsilon always holds."
        )
    if exact and not as_json:
        print("Those replies held metrics without noise, and epsilon does not cover them.")
    if report:
        from flwr_mvu.deploy.node.records import Records
        from flwr_mvu.deploy.node.site import LEDGER, RECORDS, SETTINGS

        is_of_a_node = path.name == LEDGER and path.with_name(SETTINGS).exists()
        audit = summarise(Records(path.with_name(RECORDS)).audit()) if is_of_a_node else None
        values = {"name": path.name, "today": date.today(), "statements": statements}
        with atomic_write(report) as file:
            file.write(render("flwr_mvu.reports", "ledger.html", **values, audit=audit))
        say(f"Wrote {report}")


def _statement(
    name: str,
    stored: Accounts,
    runs: list[Run],
    limit: Budget | None,
    delta: float,
    accountant: str | None,
) -> Statement:
    entries = [e for owner in stored if counts_for(owner, name) for e in stored[owner].values()]
    own = [run for run in runs if counts_for(run.account, name)]
    if limit is None and own and "limit" in own[-1].notes:
        limit = Budget(*own[-1].notes["limit"])
    return Statement(name, entries, own, limit, delta, accountant)
