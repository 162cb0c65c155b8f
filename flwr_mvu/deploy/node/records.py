"""What a node remembers beside its ledger: apps, approvals, the audit log and unfinished work.

They share one SQLite file, so that nothing happens without its line in the log. The node's service
and the operator's commands are separate processes, and meet only here.
"""

import contextlib
import datetime
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from flwr_mvu.accounting.database import file_uri
from flwr_mvu.deploy.adapter import Envelope, Objects
from flwr_mvu.deploy.bundles import SHORT_ID_DIGITS, Bundle
from flwr_mvu.reports.approvals import Consent
from flwr_mvu.reports.audit import APPROVAL, OFFER, WITHDRAWAL, AuditEvent

VERSION = 1
OFFERS_KEPT = 20
"""So many of the latest apps that are not approved stay for review."""
_STATES_KEPT = 4
_LOCK_SECONDS = 60
_ROW_BYTES = 2**28
"""A larger object takes several rows, as SQLite stores at most 10^9 bytes in one."""
_CURES = {
    sqlite3.SQLITE_BUSY: "Another program has it open. Close that.",
    sqlite3.SQLITE_FULL: "Free some disk.",
    sqlite3.SQLITE_IOERR: "Check the disk, and that it has room.",
    sqlite3.SQLITE_READONLY: "Let this account write to it and to its folder.",
    sqlite3.SQLITE_CANTOPEN: "Check that it is there, and that this account may open it.",
}
_CURE_FOR_DAMAGE = (
    "Stop the node, move the file away with any records.db-journal, and restore it alone from a "
    "backup. Leave ledger.db as it is."
)
_PRIMARY_CODE_MASK = 0xFF
_REQUEST = "request"
_REPLY = "reply"
_SCHEMA = f"""
PRAGMA user_version = {VERSION};
CREATE TABLE apps (id TEXT PRIMARY KEY, name TEXT, bundle BLOB, overrides TEXT);
CREATE TABLE approvals (app TEXT PRIMARY KEY, number INTEGER, frozen TEXT);
CREATE TABLE audit (time, kind, app, name, run, size, spend, epsilon, note);
CREATE INDEX audit_by_kind ON audit (kind, run);
CREATE TABLE objects (owner TEXT, name TEXT, data BLOB);
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
"""
_CONSENTS = "CREATE TABLE IF NOT EXISTS consents (event INTEGER PRIMARY KEY, consent TEXT)"
"""A file gets this table with its next approval. An `event` is the rowid of a line of the log."""
_EVENT_FIELDS = "kind, app, name, run, size, spend, epsilon, note, time"
_FORGET_OLD_OFFERS = """
DELETE FROM apps WHERE id IN (
    SELECT id FROM apps WHERE id NOT IN (SELECT app FROM approvals)
    ORDER BY rowid DESC LIMIT -1 OFFSET ?
)
"""
_FORGET_OLD_STATES = """
DELETE FROM objects WHERE owner IN (
    SELECT owner FROM objects WHERE owner LIKE 'state %'
    GROUP BY owner ORDER BY max(rowid) DESC LIMIT -1 OFFSET ?
)
"""
_FIND_APP_IDS = """
SELECT DISTINCT app FROM audit
WHERE kind IN (:offer, :approval)
AND (run = :given OR (length(:given) >= :least AND substr(app, 1, length(:given)) = :given))
"""


class Approval(NamedTuple):
    """The operator's consent to one app with one run config."""

    app: str
    """The id of its `Bundle`."""
    number: int
    """All runs under one approval count as one in the ledger, so together they get one budget."""
    table: str
    """The file name of a study's table. It is empty for any other app."""


class Records:
    """A node's records.db. Each method is one transaction, and raises `OSError` if that fails."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()

    @staticmethod
    def create(path: Path) -> None:
        """Make an empty file of records."""
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(_SCHEMA)

    def offer(self, run: int, bundle: Bundle | None, note: str = "") -> None:
        """Log a run when it first comes, and keep its app for review.

        For an app that cannot be used, `bundle` is None and `note` says why.
        """
        event = AuditEvent(OFFER, app="", name="", run=str(run), note=note)
        if bundle:
            event = event._replace(app=bundle.id, name=bundle.name, size=len(bundle.content))
        is_logged = "SELECT 1 FROM audit WHERE kind = ? AND run = ? AND app = ?"
        with self._transaction(writes=True) as db:
            if not db.execute(is_logged, (OFFER, event.run, event.app)).fetchone():
                _log(db, event)
            if bundle:
                _store_app(db, bundle)
            db.execute(_FORGET_OLD_OFFERS, (OFFERS_KEPT,))

    def apps(self) -> list[dict[str, Any]]:
        """Return for each app that is kept its "id", its name as "app", and if it is "approved"."""
        query = "SELECT id, name, app IS NOT NULL FROM apps LEFT JOIN approvals ON app = id"
        with self._transaction() as db:
            return [
                {"id": app_id, "app": name, "approved": bool(is_approved)}
                for app_id, name, is_approved in db.execute(query)
            ]

    def find(self, given: str) -> Bundle | None:
        """Return the app whose id starts with `given`, or that of the run with this id.

        The log is searched, as it never forgets: no later app can pass for one that was read.
        """
        values = {
            "given": given.lower(),
            "least": SHORT_ID_DIGITS,
            "offer": OFFER,
            "approval": APPROVAL,
        }
        with self._transaction() as db:
            ids = db.execute(_FIND_APP_IDS, values).fetchall()
            if not ids:
                return None
            if len(ids) > 1:
                raise ValueError(f"{given} fits several apps. Give a whole id from status --json.")
            row = db.execute("SELECT bundle, overrides FROM apps WHERE id = ?", ids[0]).fetchone()
        if row is None:
            return None
        content, overrides = row
        return Bundle.read(content, json.loads(overrides))

    def approval(self, app: str) -> Approval | None:
        """Return the approval that is in force for the app with this id."""
        with self._transaction() as db:
            return _approval_of(db, app)

    def approve(
        self, bundle: Bundle, approval: Approval, consent: Consent, spent: float
    ) -> Approval | None:
        """Put an approval in force, and return the one that it replaces.

        `spent` is the node's epsilon so far, from which the log counts later spends.
        """
        note = "a study" if bundle.is_study else "trusted code"
        with self._transaction(writes=True) as db:
            earlier = _approval_of(db, bundle.id)
            _store_app(db, bundle)
            db.execute("REPLACE INTO approvals VALUES (?, ?, ?)", approval)
            _log(db, AuditEvent(APPROVAL, bundle.id, bundle.name, epsilon=spent, note=note))
            db.execute(_CONSENTS)
            db.execute("INSERT INTO consents VALUES (last_insert_rowid(), ?)", (consent.to_json(),))
        return earlier

    def withdraw(self, app: str) -> Approval:
        """End the approval of the app with this id, forget the app, and return that approval."""
        with self._transaction(writes=True) as db:
            approval = _approval_of(db, app)
            if approval is None:
                raise ValueError(
                    f"{app[:SHORT_ID_DIGITS]} is not approved. See flwr-mvu node status."
                )
            [name] = db.execute("DELETE FROM apps WHERE id = ? RETURNING name", (app,)).fetchone()
            db.execute("DELETE FROM approvals WHERE app = ?", (app,))
            _log(db, AuditEvent(WITHDRAWAL, app, name))
        return approval

    def audit(self) -> list[AuditEvent]:
        """Return the whole audit log, the oldest event first."""
        with self._transaction() as db:
            return [AuditEvent(*row) for row in db.execute(f"SELECT {_EVENT_FIELDS} FROM audit")]

    def decisions(self) -> list[tuple[AuditEvent, Consent | None]]:
        """Return each approval and withdrawal in order, with its consent if that is on record."""
        query = f"SELECT rowid, {_EVENT_FIELDS} FROM audit WHERE kind IN (?, ?) ORDER BY rowid"
        with self._transaction() as db:
            consents = _consents(db)
            rows = db.execute(query, (APPROVAL, WITHDRAWAL))
            return [(AuditEvent(*fields), consents.get(number)) for number, *fields in rows]

    def unfinished(self) -> tuple[Envelope | None, Envelope | None]:
        """Return the request that is in hand, and its reply if that is ready."""
        with self._transaction() as db:
            return _load_envelope(db, _REQUEST), _load_envelope(db, _REPLY)

    def hold(self, request: Envelope | None) -> None:
        """Store the request that is in hand from here on, and drop the last one's reply."""
        with self._transaction(writes=True) as db:
            _store_envelope(db, _REQUEST, request)
            _store_envelope(db, _REPLY, None)

    def answer(self, reply: Envelope, event: AuditEvent, state: Objects | None) -> None:
        """Store a reply with its line in the log, and the run's state if that has changed.

        An object of the state that is among `state_ids` may be left empty.
        """
        with self._transaction(writes=True) as db:
            if event.epsilon is not None:
                event = event._replace(spend=max(0.0, event.epsilon - _last_epsilon(db)))
            _log(db, event)
            _store_envelope(db, _REPLY, reply)
            if state:
                _update_objects(db, _state_owner(event.run, event.app), state)
                db.execute(_FORGET_OLD_STATES, (_STATES_KEPT,))

    def state(self, run: int, app: str) -> Objects:
        """Return a run's `Context.state` as of its last reply."""
        with self._transaction() as db:
            return _load_objects(db, _state_owner(str(run), app))

    def state_ids(self, run: int, app: str) -> set[str]:
        """Return the ids of the objects that `state` would return."""
        with self._transaction() as db:
            return _names_of(db, _state_owner(str(run), app))

    def facts(self) -> dict[str, Any]:
        """Return all that `note` has stored."""
        with self._transaction() as db:
            rows = db.execute("SELECT name, value FROM facts")
            return {name: json.loads(value) for name, value in rows}

    def note(self, **facts: object) -> None:
        """Store facts about the running node, for its next process and for `node status`."""
        rows = [(name, json.dumps(value)) for name, value in facts.items()]
        with self._transaction(writes=True) as db:
            db.executemany("REPLACE INTO facts VALUES (?, ?)", rows)

    @contextlib.contextmanager
    def _transaction(self, *, writes: bool = False) -> Iterator[sqlite3.Connection]:
        """Yield the file, which is never made anew. Once the block ends, it is on the disk."""
        uri = f"{file_uri(self._path)}?mode=rw"
        try:
            db = sqlite3.connect(uri, timeout=_LOCK_SECONDS, isolation_level=None, uri=True)
            with contextlib.closing(db):
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("PRAGMA fullfsync = ON")
                db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                [version] = db.execute("PRAGMA user_version").fetchone()
                if version != VERSION:
                    raise OSError(
                        f"Cannot use {self._path}: it has version {version}, and not {VERSION}. "
                        + ("Upgrade flwr-mvu." if version > VERSION else _CURE_FOR_DAMAGE)
                    )
                yield db
                db.execute("COMMIT")
        except sqlite3.Error as error:
            cure = _cure_for(error)
            raise OSError(f"Cannot use {self._path}: {error}. {cure}".rstrip()) from error


def _cure_for(error: sqlite3.Error) -> str:
    """Return what to do about an error. Only damage calls for a backup, which loses log lines."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & _PRIMARY_CODE_MASK
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return _CURE_FOR_DAMAGE
    return _CURES.get(code, "")


def _log(db: sqlite3.Connection, event: AuditEvent) -> None:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    values = ":time, :kind, :app, :name, :run, :size, :spend, :epsilon, :note"
    db.execute(f"INSERT INTO audit VALUES ({values})", event._replace(time=now)._asdict())


def _consents(db: sqlite3.Connection) -> dict[int, Consent]:
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'consents'").fetchone():
        return {}
    rows = db.execute("SELECT event, consent FROM consents")
    return {event: Consent.from_json(text) for event, text in rows}


def _last_epsilon(db: sqlite3.Connection) -> float:
    query = "SELECT epsilon FROM audit WHERE epsilon IS NOT NULL ORDER BY rowid DESC"
    row = db.execute(query).fetchone()
    return float(row[0]) if row else 0.0


def _store_app(db: sqlite3.Connection, bundle: Bundle) -> None:
    row = (bundle.id, bundle.name, bundle.content, json.dumps(bundle.overrides))
    db.execute("REPLACE INTO apps VALUES (?, ?, ?, ?)", row)


def _approval_of(db: sqlite3.Connection, app: str) -> Approval | None:
    row = db.execute("SELECT app, number, frozen FROM approvals WHERE app = ?", (app,)).fetchone()
    return Approval(*row) if row else None


def _state_owner(run: str, app: str) -> str:
    return f"state {run} {app}"


def _store_envelope(db: sqlite3.Connection, owner: str, envelope: Envelope | None) -> None:
    parts: Objects = {}
    if envelope:
        parts = {"head": envelope.head, "tree": envelope.tree, **envelope.objects}
    _store_objects(db, owner, parts)


def _load_envelope(db: sqlite3.Connection, owner: str) -> Envelope | None:
    parts = _load_objects(db, owner)
    if not parts:
        return None
    return Envelope(head=parts.pop("head"), tree=parts.pop("tree"), objects=parts)


def _store_objects(db: sqlite3.Connection, owner: str, objects: Objects) -> None:
    db.execute("DELETE FROM objects WHERE owner = ?", (owner,))
    _add_objects(db, owner, objects)


def _update_objects(db: sqlite3.Connection, owner: str, objects: Objects) -> None:
    """Store objects that are named by their content, and leave those rows that are there."""
    stored = _names_of(db, owner)
    outdated = [(owner, name) for name in stored - objects.keys()]
    db.executemany("DELETE FROM objects WHERE owner = ? AND name = ?", outdated)
    _add_objects(db, owner, {name: data for name, data in objects.items() if name not in stored})


def _add_objects(db: sqlite3.Connection, owner: str, objects: Objects) -> None:
    for name, data in objects.items():
        for start in range(0, max(len(data), 1), _ROW_BYTES):
            row = (owner, name, data[start : start + _ROW_BYTES])
            db.execute("INSERT INTO objects VALUES (?, ?, ?)", row)


def _names_of(db: sqlite3.Connection, owner: str) -> set[str]:
    return {name for [name] in db.execute("SELECT name FROM objects WHERE owner = ?", (owner,))}


def _load_objects(db: sqlite3.Connection, owner: str) -> Objects:
    query = "SELECT name, data FROM objects WHERE owner = ? ORDER BY rowid"
    pieces: dict[str, list[bytes]] = {}
    for name, data in db.execute(query, (owner,)):
        pieces.setdefault(name, []).append(data)
    return {name: b"".join(rows) for name, rows in pieces.items()}
