"""The ledger: a node's lasting record of what it has spent, reserved and answered.

This module maps the values of `spend` to the tables of `rows`, which docs/formats.md describes.
`migrations` reads their older forms. A message reads only the rows that bear on it.
"""

import contextlib
import datetime
import json
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.accounting import migrations
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.database import raise_version, transaction
from flwr_mvu.accounting.rows import delete, read, search, write
from flwr_mvu.accounting.spend import Account, Entry, Scheme
from flwr_mvu.files import PathLike

WHOLE_NODE = ""
"""The account of a node that has the file to itself. Others are named by a partition."""
RESERVED_SECONDS = 600
"""How long a plan stays reserved after its run was last heard of."""
MAX_REPLY_BYTES = 990_000_000
"""The most payloads in one reply. With their facts they must fit SQLite's 10^9 bytes for a row."""
_SESSIONS_KEPT = 8
_SESSION_VERSION = 1
_TOKEN_BYTES = 8
_STORED_FLOAT = "<f8"
_AFTER_ALL_JSON = "\x7f"
"""It sorts after every character that `json.dumps` writes."""

Accounts = dict[str, dict[Scheme, Entry]]
"""The entries of each account, by the account's name."""


@dataclass
class Session:
    """What a ledger keeps for one server's run, through all of its resumptions.

    Attributes
    ----------
    token : str
        By this the server knows the ledger again, whatever id the node has.
    reserved : Account
        The reports that the run still plans.
    request, reply
        The last request that was answered, and all that left the node for it. While a request is
        paid for and not yet answered, they are its receipt and the facts for its reply. See
        "Repeated replies" in docs/proofs.md.
    """

    token: str = field(default_factory=lambda: secrets.token_hex(_TOKEN_BYTES))
    reserved: Account = field(default_factory=Account)
    request: str = ""
    reply: bytes = b""


@dataclass
class Balance:
    """The state of a node's ledger, as one message of one run sees it.

    Attributes
    ----------
    account : Account
        All that the node has spent.
    run : Account
        The part of it that is the current Flower run's.
    exact_replies : int
        The run's replies whose metrics have left without noise.
    answered : set of str
        Requests, and contexts of secure sums. A ledger loads only those that it is asked about.
    session : Session, optional
        That of the server's run, if it has one.
    others : sequence of Account
        What other runs have reserved.
    reserved_until : float
        When the last of those reservations lapses, as a Unix time.
    """

    account: Account = field(default_factory=Account)
    run: Account = field(default_factory=Account)
    exact_replies: int = 0
    answered: set[str] = field(default_factory=set)
    session: Session | None = None
    others: Sequence[Account] = ()
    reserved_until: float = 0

    def copy(self, also_spent: Sequence[Entry] = ()) -> "Balance":
        """Return a copy of the spend to try reports on, with `also_spent` counted as spent."""
        account = Account(dict(self.account.entries), [*self.account.stored, *also_spent])
        return Balance(account, run=Account(dict(self.run.entries)))


class Run(NamedTuple):
    """What a ledger knows of one Flower run.

    Attributes
    ----------
    account, name : str
        The account that it spent from, and its id.
    began : str
        The time of its first reply, in ISO 8601.
    spend : Account
        Its own part of the spend.
    exact_replies : int
        Its replies whose metrics have left without noise.
    notes : dict
        Its app's name and the node's limit, as far as they are known. No decision rests on them.
    """

    account: str
    name: str
    began: str
    spend: Account
    exact_replies: int
    notes: dict[str, Any]


class _RunTotals(NamedTuple):
    """The columns of a run's row that change as it goes on."""

    entries_json: str
    exact_replies: int


_EMPTY_RUN = _RunTotals(entries_json="[]", exact_replies=0)


def counts_for(owner: str, account: str) -> bool:
    """Return whether the entries of `owner` may be the spend of the node that uses `account`."""
    return owner == account or WHOLE_NODE in (owner, account)


def check_reply_fits(payload_bytes: int) -> None:
    """Raise ValueError if a ledger could not store a reply. Call it before the spend."""
    if payload_bytes > MAX_REPLY_BYTES:
        raise ValueError(
            f"the reply would have {payload_bytes:,} bytes, and a ledger stores at most "
            f"{MAX_REPLY_BYTES:,}. Lower mvu-bits, set mvu-max-bytes, or train fewer parameters."
        )


def read_ledger(path: PathLike, checks_all: bool = True) -> Accounts:
    """Return every account of an existing ledger. `checks_all` checks the rest of the file too."""
    accounts: Accounts = {}
    with transaction(Path(path), writes=False, checks_all=checks_all) as connection:
        for name, entry in _read_entries(connection, WHOLE_NODE):
            accounts.setdefault(name, {})[entry.scheme] = entry
    return accounts


def read_runs(path: PathLike) -> list[Run]:
    """Return the runs that a ledger has a record of, the oldest first."""
    with transaction(Path(path), writes=False, checks_all=True) as connection:
        stored_notes = {}
        for account, name, text in read(connection, "run_notes"):
            stored_notes[account, name] = json.loads(text)
        runs = []
        for account, name, began, entries_json, exact_replies in read(connection, "runs"):
            spend = Account.from_text(entries_json)
            notes = migrations.migrate_notes(stored_notes.get((account, name)))
            runs.append(Run(account, name, began, spend, exact_replies, notes))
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
    """Yield an account's balance under a lock, and store its changes unless the block raises.

    Parameters
    ----------
    path : path
        The ledger's file.
    name : str
        The account: `WHOLE_NODE`, or a simulated node's partition.
    run : str
        The id of the current Flower run.
    session : str
        The id of the server's run through all of its resumptions. Without it, no session and no
        reservation is loaded.
    requests : collection of str
        The requests and contexts to look up. Those that were answered are in `Balance.answered`.
    notes : callable
        Returns the JSON value to store beside a run's first reply.
    writes : bool
        False only reads, and needs the file to exist.

    Raises
    ------
    LedgerError
        If the file cannot be read or written.
    """
    with transaction(Path(path), writes=writes) as connection:
        account = _read_account(connection, name)
        began, totals_before = _read_run(connection, name, run)
        balance = Balance(
            account=account,
            run=Account.from_text(totals_before.entries_json),
            exact_replies=totals_before.exact_replies,
            answered=_read_answered(connection, name, requests),
        )
        if session:
            _load_sessions(connection, balance, name, session)
        entries_before = dict(account.entries)
        answered_before = set(balance.answered)

        yield balance

        if not writes:
            return
        for request in balance.answered - answered_before:
            write(connection, "contexts", _context_key(name, request))
        _write_changed_entries(connection, name, entries_before, account.entries)
        if balance.session is not None:
            _write_session(connection, name, session, balance.session)

        totals = _RunTotals(balance.run.to_text(), balance.exact_replies)
        if totals == _EMPTY_RUN and totals_before.entries_json != _EMPTY_RUN.entries_json:
            delete(connection, "runs", account=name, run=run)  # Its only report was taken back.
        elif totals != totals_before:
            write(connection, "runs", name, run, began, *totals)
            if totals_before == _EMPTY_RUN:
                write(connection, "run_notes", name, run, json.dumps(notes()))


def _read_entries(connection: sqlite3.Connection, name: str) -> list[tuple[str, Entry]]:
    """Return the entries that count for an account, with their owners, in the order of first use.

    An entry has a row in two tables. So if it has gone from `spend`, its bounds still show it.
    """
    if name == WHOLE_NODE:
        spend_rows = read(connection, "spend")
        bounds_rows = read(connection, "bounds")
    else:
        spend_rows = search(connection, "spend", "account IN (?, ?)", [name, WHOLE_NODE])
        bounds_rows = _read_bounds(connection, name) + _read_bounds(connection, WHOLE_NODE)

    unclaimed = {key: columns for key, *columns in bounds_rows}
    entries = []
    for account, *scheme, reports, rdp_bytes in spend_rows:
        if len(rdp_bytes) != ORDERS.nbytes:
            raise sqlite3.DatabaseError("a row has the wrong number of orders")
        rdp = np.frombuffer(rdp_bytes, _STORED_FLOAT)
        bounds_and_accountant = unclaimed.pop(_bounds_key(account, scheme), ())
        entries.append((account, Entry.from_row([scheme, rdp, reports, *bounds_and_accountant])))
    if unclaimed:
        raise sqlite3.DatabaseError("a row of spend is missing")
    return entries


def _read_bounds(connection: sqlite3.Connection, name: str) -> list[Any]:
    """Return an account's rows of bounds. Their keys are JSON lists that start with its name."""
    start = _bounds_key(name, scheme=()).removesuffix("]")
    return search(connection, "bounds", "scheme BETWEEN ? AND ?", [start, start + _AFTER_ALL_JSON])


def _read_account(connection: sqlite3.Connection, name: str) -> Account:
    entries = _read_entries(connection, name)
    own = {entry.scheme: entry for owner, entry in entries if owner == name}
    return Account(entries=own, stored=[entry for _, entry in entries])


def _read_run(connection: sqlite3.Connection, name: str, run: str) -> tuple[str, _RunTotals]:
    """Return when a run began, and its totals. One without a row begins at this moment."""
    rows = read(connection, "runs", account=name, run=run)
    if not rows:
        return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"), _EMPTY_RUN
    [(_, _, began, entries_json, exact_replies)] = rows
    return began, _RunTotals(entries_json, exact_replies)


def _read_answered(
    connection: sqlite3.Connection, name: str, requests: Collection[str]
) -> set[str]:
    answered = set()
    for request in requests:
        if read(connection, "contexts", context=_context_key(name, request)):
            answered.add(request)
    return answered


def _context_key(name: str, request: str) -> str:
    # Simulated nodes may share a file. A node with a key has its file to itself.
    return name + request


def _bounds_key(name: str, scheme: Sequence[object]) -> str:
    return json.dumps([name, *scheme])


def _write_changed_entries(
    connection: sqlite3.Connection,
    name: str,
    before: Mapping[Scheme, Entry],
    after: Mapping[Scheme, Entry],
) -> None:
    for scheme, entry in after.items():
        if entry is not before.get(scheme):
            _write_entry(connection, name, entry)
    for scheme in before.keys() - after.keys():
        delete(connection, "spend", account=name, **scheme._asdict())
        delete(connection, "bounds", scheme=_bounds_key(name, scheme))


def _write_entry(connection: sqlite3.Connection, name: str, entry: Entry) -> None:
    rdp_bytes = entry.cost.rdp.astype(_STORED_FLOAT).tobytes()
    write(connection, "spend", name, *entry.scheme, entry.reports, rdp_bytes)
    key = _bounds_key(name, entry.scheme)
    write(connection, "bounds", key, entry.bounds_to_json(), entry.accountant)
    if entry.scheme.has_batches_by_id:
        raise_version(connection, migrations.BATCH_RULE_VERSION)
    elif entry.cost.local is not None:
        raise_version(connection, migrations.SECURE_SUM_VERSION)


def _load_sessions(
    connection: sqlite3.Connection, balance: Balance, name: str, own_run: str
) -> None:
    """Put the session of `own_run`, and the live reservations of all others, into `balance`."""
    for _, run, until, text in read(connection, "sessions", account=name):
        if run != own_run and until <= time.time():
            continue
        stored = json.loads(text)
        reserved = Account.from_json(stored["reserved"])
        if run == own_run:
            request, reply = _read_last_reply(connection, name, run)
            balance.session = Session(stored["token"], reserved, request, reply)
        elif any(entry.reports for entry in reserved.entries.values()):
            balance.others = [*balance.others, reserved]
            balance.reserved_until = max(balance.reserved_until, until)


def _read_last_reply(connection: sqlite3.Connection, name: str, run: str) -> tuple[str, bytes]:
    rows = read(connection, "replies", account=name, run=run)
    if not rows:
        return "", b""
    [(_, _, request, reply)] = rows
    return request, reply


def _write_session(connection: sqlite3.Connection, name: str, run: str, session: Session) -> None:
    stored = {
        "version": _SESSION_VERSION,
        "token": session.token,
        "reserved": session.reserved.to_json(),
    }
    until = float(int(time.time()) + RESERVED_SECONDS)
    write(connection, "sessions", name, run, until, json.dumps(stored))
    write(connection, "replies", name, run, session.request, session.reply)
    _delete_old_sessions(connection, name, run)


def _delete_old_sessions(connection: sqlite3.Connection, name: str, current_run: str) -> None:
    """Keep the sessions and replies of the current run and of the latest others."""
    kept_runs = (
        "SELECT run FROM sessions WHERE account = :name "
        f"ORDER BY run != :run, until DESC LIMIT {_SESSIONS_KEPT}"
    )
    for table in ("replies", "sessions"):
        connection.execute(
            f"DELETE FROM {table} WHERE account = :name AND run NOT IN ({kept_runs})",
            {"name": name, "run": current_run},
        )
