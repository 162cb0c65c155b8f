"""What a node has spent and answered. docs/formats.md describes the file."""

import contextlib
import datetime
import json
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.database import delete, read, transaction, write
from flwr_mvu.accounting.spend import Account, Entry, Scheme
from flwr_mvu.files import PathLike

WHOLE_NODE = ""
"""The account of a node that has the file to itself. Others are named by a partition."""
RESERVED_SECONDS = 600
"""How long a plan stays reserved after its run was last heard of."""
_SESSIONS_KEPT = 8
Accounts = dict[str, dict[Scheme, Entry]]


@dataclass
class Session:
    """What a ledger keeps for one server's run, through all of its resumptions."""

    token: str = field(default_factory=lambda: secrets.token_hex(8))
    """By this the server knows the ledger again, whatever id the node has."""
    reserved: Account = field(default_factory=Account)
    """The reports that the run still plans."""
    request: str = ""
    reply: bytes = b""
    """The last request that was answered, and all that left the node for it. While a request is
    paid for and not yet answered, they are its receipt and the facts for its reply."""


@dataclass
class Balance:
    """All that a node has spent, and the part of it that is the current Flower run's."""

    account: Account = field(default_factory=Account)
    run: Account = field(default_factory=Account)
    exact_replies: int = 0
    """The run's replies whose metrics have left without noise."""
    answered: set[str] = field(default_factory=set)
    """Requests, and contexts of secure sums. A ledger loads only those that it is asked about."""
    session: Session | None = None
    others: Sequence[Account] = ()
    reserved_until: float = 0
    """What other runs have reserved, and when the last of that lapses."""

    def copy(self, also_spent: Sequence[Entry] = ()) -> "Balance":
        """Return the spend, to try reports on."""
        account = Account(dict(self.account.entries), [*self.account.stored, *also_spent])
        return Balance(account, Account(dict(self.run.entries)))


class Run(NamedTuple):
    account: str
    name: str
    began: str
    spend: Account
    exact_replies: int
    notes: dict[str, Any]
    """Its app's name and the node's limit, as far as they are known. No decision rests on them."""


def counts_for(owner: str, account: str) -> bool:
    """Tell whether the entries of `owner` may be the spend of the node that uses `account`."""
    return owner == account or WHOLE_NODE in (owner, account)


def read_ledger(path: PathLike) -> Accounts:
    """Return every account of an existing ledger."""
    accounts: Accounts = {}
    with transaction(Path(path), writes=False) as connection:
        for name, entry in _entries(connection):
            accounts.setdefault(name, {})[entry.scheme] = entry
    return accounts


def read_runs(path: PathLike) -> list[Run]:
    """Return the runs that a ledger knows of, the oldest first. Version 0.1 noted none."""
    with transaction(Path(path), writes=False) as connection:
        notes = {(a, run): json.loads(text) for a, run, text in read(connection, "run_notes")}
        runs = [
            Run(a, run, began, Account.from_json(json.loads(spend)), exact, notes.get((a, run), {}))
            for a, run, began, spend, exact in read(connection, "runs")
        ]
    return sorted(runs, key=lambda run: run.began)


@contextlib.contextmanager
def open_ledger(
    path: PathLike,
    name: str,
    run: str,
    session: str = "",
    requests: Collection[str] = (),
    notes: Callable[[], object] = dict,
    writes: bool = True,
) -> Iterator[Balance]:
    """Yield an account under a lock. If it `writes`, store its changes unless the block raises."""
    with transaction(Path(path), writes) as connection:
        rows, now = _entries(connection), datetime.datetime.now(datetime.UTC)
        before = {entry.scheme: entry for owner, entry in rows if owner == name}
        account = Account(dict(before), [entry for owner, entry in rows if counts_for(owner, name)])
        new_run = name, run, now.isoformat(timespec="seconds"), "[]", 0
        [(*_, began, entries, exact)] = read(connection, "runs", account=name, run=run) or [new_run]
        # Simulated nodes may share a file. A node with a key has its file to itself.
        known = {each for each in requests if read(connection, "contexts", context=name + each)}
        balance = Balance(account, Account.from_json(json.loads(entries)), exact, set(known))
        _load_sessions(connection, balance, name, session)
        yield balance
        if not writes:
            return
        for each in balance.answered - known:
            write(connection, "contexts", name + each)
        for scheme, entry in account.entries.items():
            if entry is not before.get(scheme):
                _write_entry(connection, name, entry)
        for scheme in before.keys() - account.entries.keys():
            _delete_entry(connection, name, scheme)
        if balance.session:
            _write_session(connection, name, session, balance.session)
        changed = json.dumps(balance.run.to_json()), balance.exact_replies
        if changed == ("[]", 0) and entries != "[]":  # Its only report was taken back.
            delete(connection, "runs", account=name, run=run)
        elif changed != (entries, exact):
            write(connection, "runs", name, run, began, *changed)
            if (entries, exact) == ("[]", 0):
                write(connection, "run_notes", name, run, json.dumps(notes()))


def _entries(connection: sqlite3.Connection) -> list[tuple[str, Entry]]:
    bounds, rows = {key: row for key, *row in read(connection, "bounds")}, []
    for account, *scheme, reports, rdp in read(connection, "spend"):
        if len(rdp) != ORDERS.nbytes:
            raise sqlite3.DatabaseError("a row has the wrong number of orders")
        more = bounds.get(json.dumps([account, *scheme]), ())
        rows.append((account, Entry.from_row(scheme, np.frombuffer(rdp, "<f8"), reports, *more)))
    return rows


def _write_entry(connection: sqlite3.Connection, name: str, entry: Entry) -> None:
    rdp, key = entry.cost.rdp.astype("<f8").tobytes(), json.dumps([name, *entry.scheme])
    write(connection, "spend", name, *entry.scheme, entry.reports, rdp)
    write(connection, "bounds", key, entry.bounds_to_json(), entry.accountant)
    needed = 3 if entry.scheme.has_batches_by_id else 2 if entry.cost.local else 1
    [version] = connection.execute("PRAGMA user_version").fetchone()
    if needed > version:
        connection.execute(f"PRAGMA user_version = {needed}")


def _delete_entry(connection: sqlite3.Connection, name: str, scheme: Scheme) -> None:
    delete(connection, "spend", account=name, **scheme._asdict())
    delete(connection, "bounds", scheme=json.dumps([name, *scheme]))


def _load_sessions(connection: sqlite3.Connection, balance: Balance, name: str, own: str) -> None:
    for _, run, until, text in read(connection, "sessions", account=name) if own else ():
        stored = json.loads(text)
        reserved = Account.from_json(stored["reserved"])
        if run == own:
            replies = read(connection, "replies", account=name, run=own)
            balance.session = Session(stored["token"], reserved, *(replies or [()])[0][2:])
        elif until > time.time() and any(entry.reports for entry in reserved.entries.values()):
            balance.others = [*balance.others, reserved]
            balance.reserved_until = max(balance.reserved_until, until)


def _write_session(connection: sqlite3.Connection, name: str, run: str, session: Session) -> None:
    text = json.dumps(
        {"version": 1, "token": session.token, "reserved": session.reserved.to_json()}
    )
    write(connection, "sessions", name, run, float(int(time.time()) + RESERVED_SECONDS), text)
    write(connection, "replies", name, run, session.request, session.reply)
    latest = "SELECT run FROM sessions WHERE account = :name ORDER BY run != :run, until DESC"
    for table in ("replies", "sessions"):
        stale = f"account = :name AND run NOT IN ({latest} LIMIT {_SESSIONS_KEPT})"
        connection.execute(f"DELETE FROM {table} WHERE {stale}", {"name": name, "run": run})
