"""`flwr-mvu ledger`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_mvu import checks
from flwr_mvu.accounting.budget import ACCOUNTANTS, DEFAULT_DELTA, TIGHT, Budget, check_delta
from flwr_mvu.cli.options import AsJson
from flwr_mvu.files import atomic_write
from flwr_mvu.progress import say
from flwr_mvu.reports.guarantee import upward
from flwr_mvu.reports.ledger import LedgerReport
from flwr_mvu.reports.terminal import show


def ledger(
    path: Annotated[
        Path, typer.Argument(help="A node's folder, or the file that mvu-ledger names.")
    ],
    delta: Annotated[
        float, typer.Option(help="The delta at which every epsilon is stated.")
    ] = DEFAULT_DELTA,
    accountant: Annotated[
        str | None,
        typer.Option(help="How to count: rdp or tight. Default: as for the first report."),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Also write a page for a data protection officer."),
    ] = None,
    limit: Annotated[
        float | None,
        typer.Option(
            help="The limit on epsilon that the page states. Default: the node's in its last run."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what a node has spent. The ledger stays as it is.

    The page of --report lists each run with its date, its app, whom it protects, what it assumes,
    and its epsilon. It gives the total in plain words, the largest run that still fits the limit,
    and whether exact metrics have left, which epsilon does not cover. For a node's folder it also
    has the site's name, the audit log, and each approval with its approver, file, columns and
    formulas.

    An app's name is the one that it gives itself. What an older ledger does not hold is shown as
    "not recorded".
    """
    check_delta(delta)
    if accountant is not None:
        checks.choice("--accountant", accountant, ACCOUNTANTS)
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page. Name it {report.stem}.html.")
    file = Path(path, "ledger.db") if Path(path).is_dir() else Path(path)
    budget = None if limit is None else Budget(limit, delta, accountant or TIGHT)

    contents = LedgerReport(file, delta, accountant, budget)
    facts = contents.facts()
    show(facts if as_json else _for_people(facts), as_json=as_json)
    if not as_json:
        _show_caveats(facts)
    if report:
        from flwr_mvu.deploy.node.history import history_beside

        with atomic_write(report) as page:
            page.write(contents.page(history_beside(file)))
        say(f"Wrote {report}")


def _for_people(facts: dict[str, Any]) -> dict[str, Any]:
    """Return the facts with epsilons rounded up, and a line for each purpose and mechanism."""
    accounts = []
    for account in facts["accounts"]:
        shown = dict(account)
        if account["colluders"] is None:
            del shown["local_epsilon"]
        for name, value in shown.items():
            if name.endswith("epsilon") and value is not None:
                shown[name] = upward(value)
        accounts.append(shown)

    reports = Counter[tuple[str, str, int, str]]()
    for entry in facts["entries"]:
        mechanism = entry["mechanism"].removeprefix(f"{entry['for']}: ").partition("(")[0]
        reports[entry["account"], entry["for"], entry["batches"], mechanism] += entry["reports"]
    has_partitions = any(entry["account"] for entry in facts["entries"])
    entries = []
    for (name, purpose, batches, mechanism), count in reports.items():
        row = {"for": purpose, "reports": count, "batches": batches, "mechanism": mechanism}
        entries.append({"account": name} | row if has_partitions else row)
    return facts | {"accounts": accounts, "entries": entries}


def _show_caveats(facts: dict[str, Any]) -> None:
    if any(account["colluders"] is not None for account in facts["accounts"]):
        print(
            "Epsilon holds if no more members of a secure sum than its colluders side with\n"
            "the server. With 0 it also trusts the server's keys. The local epsilon always holds."
        )
    if facts["exact_replies"]:
        print("Those replies held metrics without noise, and epsilon does not cover them.")
