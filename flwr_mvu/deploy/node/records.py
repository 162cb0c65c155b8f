"""What a node remembers beside its ledger: apps, approvals, the audit log and unfinished work.

They share one SQLite file, so that nothing happens without its line in the log.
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
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.reports.audit import APPROVAL, OFFER, WITHDRAWAL, Event

VERSION, OFFERS_KEPT, _STATES_KEPT, _LOCK_SECONDS = 1, 20, 4, 60
SHORT_ID = 12
_SCHEMA = f"""
PRAGMA user_version = {VERSION};
CREATE TABLE apps (id TEXT PRIMARY KEY, name TEXT, bundle BLOB, overrides TEXT);
CREATE TABLE approvals (app TEXT PRIMARY KEY, number INTEGER, frozen TEXT);
CREATE TABLE audit (time, kind, app, name, run, size, spend, epsilon, note);
CREATE INDEX audit_by_kind ON audit (kind, run);
CREATE TABLE objects (owner TEXT, name TEXT, data BLOB);
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
"""


class Approval(NamedTuple):
    app: str
    number: int
    """All runs under one approval count as one in the ledger, so together they get one budget."""
    table: str
    """The name of a study's table."""


class Records:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()

    @staticmethod
    def create(path: Path) -> None:
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(_SCHEMA)

    def offer(self, run: int, bundle: Bundle | None, note: str = "") -> None:
        """Log a run when it first comes, and keep its app for review."""
        app, name = (bundle.id, bundle.name) if bundle else ("", "")
        with self._open(writes=True) as db:
            known = "SELECT 1 FROM audit WHERE kind = ? AND run = ? AND app = ?"
            if not db.execute(known, (OFFER, str(run), app)).fetchone():
                _log(
                    db,
                    Event(
                        OFFER,
                        app,
                        name,
                        str(run),
                        len(bundle.content if bundle else b""),
                        note=note,
                    ),
                )
            if bundle:
                _keep(db, bundle)
            waiting = "SELECT id FROM apps WHERE id NOT IN (SELECT app FROM approvals)"
            db.execute(
                f"DELETE FROM apps WHERE id IN ({waiting} ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                (OFFERS_KEPT,),
            )

    def apps(self) -> list[dict[str, Any]]:
        rows = "SELECT id, name, app IS NOT NULL FROM apps LEFT JOIN approvals ON app = id"
        with self._open() as db:
            return [{"id": i, "app": n, "approved": bool(a)} for i, n, a in db.execute(rows)]

    def find(self, given: str) -> Bundle | None:
        """Return the app whose id starts so, or that of the run with this id.

        The log is searched, as it never forgets: no later app can pass for one that was read.
        """
        fits = "run = :id OR (length(:id) >= :least AND substr(app, 1, length(:id)) = :id)"
        ids = f"SELECT DISTINCT app FROM audit WHERE kind IN (:offer, :approval) AND ({fits})"
        values = {"id": given.lower(), "least": SHORT_ID, "offer": OFFER, "approval": APPROVAL}
        with self._open() as db:
            if len(apps := db.execute(ids, values).fetchall()) > 1:
                raise ValueError(f"{given} fits several apps. Give a whole id from status --json.")
            kept = "SELECT bundle, overrides FROM apps WHERE id = ?"
            row = db.execute(kept, apps[0]).fetchone() if apps else None
        return Bundle.read(row[0], json.loads(row[1])) if row else None

    def approval(self, app: str) -> Approval | None:
        with self._open() as db:
            return _approval(db, app)

    def approve(self, bundle: Bundle, approval: Approval, spent: float) -> Approval | None:
        """Return the approval that this one replaces. Later spends are counted from `spent`."""
        with self._open(writes=True) as db:
            earlier = _approval(db, bundle.id)
            _keep(db, bundle)
            db.execute("REPLACE INTO approvals VALUES (?, ?, ?)", approval)
            note = "a study" if bundle.is_study else "trusted code"
            _log(db, Event(APPROVAL, bundle.id, bundle.name, epsilon=spent, note=note))
        return earlier

    def withdraw(self, app: str) -> Approval:
        with self._open(writes=True) as db:
            if not (approval := _approval(db, app)):
                raise ValueError(f"{app[:SHORT_ID]} is not approved. See flwr-mvu node status.")
            [name] = db.execute("DELETE FROM apps WHERE id = ? RETURNING name", (app,)).fetchone()
            db.execute("DELETE FROM approvals WHERE app = ?", (app,))
            _log(db, Event(WITHDRAWAL, app, name))
        return approval

    def audit(self) -> list[Event]:
        with self._open() as db:
            return [Event._make([*row[1:], row[0]]) for row in db.execute("SELECT * FROM audit")]

    def unfinished(self) -> tuple[Envelope | None, Envelope | None]:
        """Return the request that is in hand, and its reply if that is ready."""
        with self._open() as db:
            return _envelope(db, "request"), _envelope(db, "reply")

    def hold(self, request: Envelope | None) -> None:
        with self._open(writes=True) as db:
            _store(db, "request", _parts(request) if request else {})
            _store(db, "reply", {})

    def answer(self, reply: Envelope, event: Event, state: Objects | None) -> None:
        """Store a reply with its line in the log, and the run's state if that has changed."""
        last = "SELECT epsilon FROM audit WHERE epsilon IS NOT NULL ORDER BY rowid DESC"
        with self._open(writes=True) as db:
            if event.epsilon is not None:
                [before] = db.execute(last).fetchone() or [0]
                event = event._replace(spend=max(0.0, event.epsilon - before))
            _log(db, event)
            _store(db, "reply", _parts(reply))
            if state:
                _store(db, _state(event.run, event.app), state)
                db.execute(
                    "DELETE FROM objects WHERE owner IN (SELECT owner FROM objects WHERE owner "
                    "LIKE 'state %' GROUP BY owner ORDER BY max(rowid) DESC LIMIT -1 OFFSET ?)",
                    (_STATES_KEPT,),
                )

    def state(self, run: int, app: str) -> Objects:
        with self._open() as db:
            return _load(db, _state(str(run), app))

    def facts(self) -> dict[str, Any]:
        with self._open() as db:
            return {name: json.loads(text) for name, text in db.execute("SELECT * FROM facts")}

    def note(self, **facts: object) -> None:
        with self._open(writes=True) as db:
            rows = [(name, json.dumps(value)) for name, value in facts.items()]
            db.executemany("REPLACE INTO facts VALUES (?, ?)", rows)

    @contextlib.contextmanager
    def _open(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            uri = f"{file_uri(self._path)}?mode=rw"
            opened = sqlite3.connect(uri, _LOCK_SECONDS, isolation_level=None, uri=True)
            with contextlib.closing(opened) as db:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("PRAGMA fullfsync = ON")
                db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                if (found := db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                    raise sqlite3.DatabaseError(f"it has version {found}, and not {VERSION}")
                yield db
                db.execute("COMMIT")
        except sqlite3.Error as error:
            raise OSError(
                f"Cannot use {self._path}: {error}. Free some disk, upgrade flwr-mvu, or restore "
                "the file from a backup."
            ) from error


def _log(db: sqlite3.Connection, event: Event) -> None:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    db.execute("INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (now, *event[:-1]))


def _keep(db: sqlite3.Connection, bundle: Bundle) -> None:
    row = bundle.id, bundle.name, bundle.content, json.dumps(bundle.overrides)
    db.execute("REPLACE INTO apps VALUES (?, ?, ?, ?)", row)


def _approval(db: sqlite3.Connection, app: str) -> Approval | None:
    row = db.execute("SELECT * FROM approvals WHERE app = ?", (app,)).fetchone()
    return Approval(*row) if row else None


def _state(run: str, app: str) -> str:
    return f"state {run} {app}"


def _parts(envelope: Envelope) -> Objects:
    return {"head": envelope.head, "tree": envelope.tree, **envelope.objects}


def _envelope(db: sqlite3.Connection, owner: str) -> Envelope | None:
    parts = _load(db, owner)
    return Envelope(parts.pop("head"), parts.pop("tree"), parts) if parts else None


def _store(db: sqlite3.Connection, owner: str, objects: Objects) -> None:
    db.execute("DELETE FROM objects WHERE owner = ?", (owner,))
    db.executemany("INSERT INTO objects VALUES (?, ?, ?)", [(owner, *p) for p in objects.items()])


def _load(db: sqlite3.Connection, owner: str) -> Objects:
    return dict(
        db.execute("SELECT name, data FROM objects WHERE owner = ? ORDER BY rowid", (owner,))
    )
