"""The SQLite file under a ledger: durable transactions, and rows that carry a checksum.

`ledger` gives the rows their meaning. A damaged file is refused and left as it is, because a new
one would forget what was spent.
"""

import contextlib
import os
import sqlite3
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from filelock import FileLock

from flwr_mvu.accounting.migrations import FIRST_TABLE, FIRST_VERSION, VERSIONS
from flwr_mvu.accounting.recovery import LedgerError, cure_for, undo_crash
from flwr_mvu.files import sync_folder

__all__ = [
    "LedgerError",
    "delete",
    "file_uri",
    "raise_version",
    "read",
    "transaction",
    "write",
]

_APPLICATION_ID = int.from_bytes(b"MVUL")
_LOCK_TIMEOUT_SECONDS = 60


class _Columns(NamedTuple):
    """The names and SQL types of a table's columns. A checksum follows them."""

    key: dict[str, str]
    values: dict[str, str]


_SCHEME_KEY = {
    "account": "TEXT",
    "mechanism": "TEXT",
    "dimension": "INTEGER",
    "unit": "TEXT",
    "adjacency": "TEXT",
    "batches": "INTEGER",
    "devices": "INTEGER",
}
_RUN_KEY = {"account": "TEXT", "run": "TEXT"}
_TABLES = {
    "spend": _Columns(_SCHEME_KEY, {"reports": "INTEGER", "rdp": "BLOB"}),
    "bounds": _Columns({"scheme": "TEXT"}, {"bounds": "TEXT", "accountant": "TEXT"}),
    "runs": _Columns(_RUN_KEY, {"began": "TEXT", "entries": "TEXT", "exact_replies": "INTEGER"}),
    "run_notes": _Columns(_RUN_KEY, {"notes": "TEXT"}),
    "contexts": _Columns({"context": "TEXT"}, {}),
    "sessions": _Columns(_RUN_KEY, {"until": "REAL", "session": "TEXT"}),
    "replies": _Columns(_RUN_KEY, {"request": "TEXT", "reply": "BLOB"}),
}


def read(connection: sqlite3.Connection, table: str, **where: str) -> list[Any]:
    """Return the rows with these values, without their checksums, in the order of first writing."""
    if table != FIRST_TABLE and not _has_table(connection, table):
        return []
    query = f"SELECT * FROM {table} WHERE {_condition(where)} ORDER BY rowid"
    rows = []
    for stored in connection.execute(query, where).fetchall():
        row = stored[:-1]
        if stored[-1] != _checksum(row):
            raise sqlite3.DatabaseError("a row does not match its checksum")
        rows.append(row)
    return rows


def write(connection: sqlite3.Connection, table: str, *row: object) -> None:
    """Add a row, or change the one with its key, which keeps its place in the order."""
    connection.execute(_schema(table))
    columns = _TABLES[table]
    stored = (*row, _checksum(row))
    placeholders = ", ".join("?" for _ in stored)
    key = ", ".join(columns.key)
    changes = ", ".join(f"{name} = excluded.{name}" for name in [*columns.values, "checksum"])
    connection.execute(
        f"INSERT INTO {table} VALUES ({placeholders}) ON CONFLICT ({key}) DO UPDATE SET {changes}",
        stored,
    )


def delete(connection: sqlite3.Connection, table: str, **where: object) -> None:
    """Remove the rows with these values."""
    if not where:
        raise ValueError("Name the rows to delete.")
    connection.execute(f"DELETE FROM {table} WHERE {_condition(where)}", where)


def raise_version(connection: sqlite3.Connection, version: int) -> None:
    """Mark the file as having at least this version, so that older readers refuse it."""
    if version > _pragma(connection, "user_version"):
        connection.execute(f"PRAGMA user_version = {version}")


@contextlib.contextmanager
def transaction(path: Path, writes: bool) -> Iterator[sqlite3.Connection]:
    """Yield a connection to a checked ledger, and commit to disk unless the block raises.

    Parameters
    ----------
    path : Path
        The ledger's file.
    writes : bool
        Whether to keep all other writers out, and to create the file if there is none.

    Raises
    ------
    LedgerError
        If the file is missing, damaged, locked for too long, or of an unknown version.
    """
    path = path.expanduser().absolute()
    if not os.path.lexists(path):
        if not writes:
            raise LedgerError(f"There is no ledger at {path}. A node makes it at its first report.")
        try:
            _create(path)
        except (sqlite3.Error, OSError) as error:
            raise LedgerError(
                f"Cannot create the ledger {path}: {error}. Choose a folder that the node can "
                "write to, on a disk that has room and supports file locks."
            ) from error
    try:
        undo_crash(path, _connect, _lock_of)
        with contextlib.closing(_connect(path, "mode=rw")) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the cache.
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN DEFERRED")
            _check_file(connection, path)
            yield connection
            connection.execute("COMMIT")
    except (sqlite3.Error, OSError, UnicodeError) as error:
        raise LedgerError(f"Cannot use the ledger {path}: {error}. {cure_for(error)}") from error


def file_uri(path: PurePath) -> str:
    """Return a URI with no authority, as SQLite refuses the host name of a UNC path there."""
    uri = path.as_uri()
    if uri.startswith("file:///"):
        return uri
    return "file:////" + uri.removeprefix("file://")


def _connect(path: Path, parameters: str) -> sqlite3.Connection:
    uri = f"{file_uri(path)}?{parameters}"
    return sqlite3.connect(uri, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None, uri=True)


def _lock_of(path: Path) -> FileLock:
    """Return the lock for what SQLite's own locks do not cover."""
    return FileLock(f"{path}.lock", timeout=_LOCK_TIMEOUT_SECONDS)


def _create(path: Path) -> None:
    """Put a whole ledger in place at once, so that an empty file always means damage."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / "ledger"
        with contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FIRST_VERSION}")
            connection.execute(_schema(FIRST_TABLE))
            connection.commit()
        _move_unless_present(draft, path)
    sync_folder(path.parent)


def _move_unless_present(draft: Path, path: Path) -> None:
    """Give `draft` the name `path`, but never replace a ledger that another process has made."""
    try:
        os.link(draft, path)
    except FileExistsError:
        return
    except OSError:  # The disk has no hard links. A rename overwrites, so it needs a lock.
        with _lock_of(path):
            if not os.path.lexists(path):
                draft.rename(path)


def _check_file(connection: sqlite3.Connection, path: Path) -> None:
    if _pragma(connection, "application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is not a flwr-mvu ledger")
    version = _pragma(connection, "user_version")
    if version not in VERSIONS:
        raise LedgerError(
            f"Cannot use the ledger {path}: it has version {version}, and this flwr-mvu reads "
            f"{VERSIONS[0]} to {VERSIONS[-1]}. Keep the file, and upgrade flwr-mvu."
        )
    if _pragma(connection, "integrity_check") != "ok":
        raise sqlite3.DatabaseError("it fails SQLite's integrity check")


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]


def _has_table(connection: sqlite3.Connection, table: str) -> bool:
    found = connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchone()
    return found is not None


def _condition(columns: Iterable[str]) -> str:
    """Return SQL that is true where each column equals the parameter of its name."""
    return " AND ".join(f"{column} = :{column}" for column in columns) or "1"


def _schema(table: str) -> str:
    columns = _TABLES[table]
    types = columns.key | columns.values | {"checksum": "INTEGER"}
    definitions = ", ".join(f"{name} {sql_type}" for name, sql_type in types.items())
    key = ", ".join(columns.key)
    return f"CREATE TABLE IF NOT EXISTS {table} ({definitions}, PRIMARY KEY ({key}))"


def _checksum(row: tuple[object, ...]) -> int:
    parts = (value if isinstance(value, bytes) else str(value).encode() for value in row)
    return zlib.crc32(b"\0".join(parts))
