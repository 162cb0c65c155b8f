"""The SQLite file of a ledger: transactions, and rows that carry a checksum."""

import contextlib
import os
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from flwr_mvu.files import sync_folder

VERSIONS = (1, 2, 3)
"""A spend under a secure sum makes it 2, as a reader of 1 would take that for a local spend. One in
batches by id makes it 3, as a reader of 2 would go on with the pass under another batch rule."""
_APPLICATION_ID = int.from_bytes(b"MVUL")
_LOCK_TIMEOUT_SECONDS = 60
_TABLES = {
    "spend": (
        "account TEXT, mechanism TEXT, dimension INTEGER, unit TEXT, adjacency TEXT, "
        "batches INTEGER, devices INTEGER",
        "reports INTEGER, rdp BLOB",
    ),
    "bounds": ("scheme TEXT", "bounds TEXT, accountant TEXT"),
    "runs": ("account TEXT, run TEXT", "began TEXT, entries TEXT, exact_replies INTEGER"),
    "run_notes": ("account TEXT, run TEXT", "notes TEXT"),
    "contexts": ("context TEXT", ""),
    "sessions": ("account TEXT, run TEXT", "until REAL, session TEXT"),
    "replies": ("account TEXT, run TEXT", "request TEXT, reply BLOB"),
}
"""Each table's key and its other columns. All but the first are made on first need."""


class LedgerError(ValueError):
    """The ledger cannot be read or written. It is left as it is."""


def read(connection: sqlite3.Connection, table: str, **where: str) -> list[Any]:
    """Return the rows with these values, in the order in which they were first written."""
    exists = connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchone()
    if not exists and table != "spend":
        return []
    condition = " AND ".join(f"{column} = :{column}" for column in where) or "1"
    query = f"SELECT * FROM {table} WHERE {condition} ORDER BY rowid"
    rows = connection.execute(query, where).fetchall()
    if any(row[-1] != _checksum(row[:-1]) for row in rows):
        raise sqlite3.DatabaseError("a row does not match its checksum")
    return [row[:-1] for row in rows]


def write(connection: sqlite3.Connection, table: str, *row: object) -> None:
    """Add a row, or change the one with its key."""
    connection.execute(_schema(table))
    key, others = (", ".join(_names(part)) for part in _TABLES[table])
    changes = ", ".join(f"{name} = excluded.{name}" for name in _names(f"{others}, checksum"))
    marks = ", ".join("?" * (len(row) + 1))
    query = f"INSERT INTO {table} VALUES ({marks}) ON CONFLICT ({key}) DO UPDATE SET {changes}"
    connection.execute(query, (*row, _checksum(row)))


def delete(connection: sqlite3.Connection, table: str, **where: object) -> None:
    """Remove the rows with these values."""
    condition = " AND ".join(f"{column} = :{column}" for column in where)
    connection.execute(f"DELETE FROM {table} WHERE {condition}", where)


@contextlib.contextmanager
def transaction(path: Path, writes: bool) -> Iterator[sqlite3.Connection]:
    """Yield a checked ledger under a lock, and commit unless the block raises."""
    path = path.expanduser().absolute()
    if not os.path.lexists(path):
        if not writes:
            raise LedgerError(f"There is no ledger at {path}. A node makes it at its first report.")
        try:
            _create(path)
        except (sqlite3.Error, OSError) as error:
            raise LedgerError(
                f"Cannot create the ledger {path}: {error}. Choose a folder that the node can "
                "write to, on a disk that supports file locks."
            ) from error
    try:
        uri = f"{file_uri(path)}?mode=rw"
        opened = sqlite3.connect(uri, _LOCK_TIMEOUT_SECONDS, isolation_level=None, uri=True)
        with contextlib.closing(opened) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the cache.
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN DEFERRED")
            _check(connection)
            yield connection
            connection.execute("COMMIT")
    except (sqlite3.Error, OSError, UnicodeError) as error:
        raise LedgerError(
            f"Cannot use the ledger {path}: {error}. Check the path and its permissions, or "
            "restore the file from a backup. A new ledger would forget what was spent."
        ) from error


def file_uri(path: PurePath) -> str:
    """Return a URI with no authority, as SQLite refuses the host name of a UNC path there."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _create(path: Path) -> None:
    """Put a whole ledger in place at once, so that an empty file always means damage."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / "ledger"
        with contextlib.closing(sqlite3.connect(draft)) as connection:
            marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = 1"
            connection.executescript(f"{marks}; {_schema('spend')}")
        try:
            os.link(draft, path)
        except FileExistsError:
            pass  # Another process was first.
        except OSError:  # The disk has no hard links. A rename overwrites, so it needs a lock.
            lock = sqlite3.connect(f"{path}.lock", _LOCK_TIMEOUT_SECONDS, isolation_level=None)
            with contextlib.closing(lock):
                lock.execute("BEGIN EXCLUSIVE")
                if not os.path.lexists(path):
                    draft.rename(path)
    sync_folder(path.parent)


def _check(connection: sqlite3.Connection) -> None:
    def pragma(name: str) -> object:
        return connection.execute(f"PRAGMA {name}").fetchone()[0]

    if pragma("application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is not a flwr-mvu ledger")
    if (version := pragma("user_version")) not in VERSIONS:
        raise sqlite3.DatabaseError(f"it has version {version}, and this flwr-mvu reads 1 to 3")
    if pragma("integrity_check") != "ok":
        raise sqlite3.DatabaseError("it fails SQLite's integrity check")


def _schema(table: str) -> str:
    columns = ", ".join([*filter(None, _TABLES[table]), "checksum INTEGER"])
    key = ", ".join(_names(_TABLES[table][0]))
    return f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key}))"


def _names(columns: str) -> list[str]:
    return [column.split()[0] for column in columns.split(",") if column.strip()]


def _checksum(row: tuple[object, ...]) -> int:
    parts = (value if isinstance(value, bytes) else str(value).encode() for value in row)
    return zlib.crc32(b"\0".join(parts))
