"""A node's spend in an SQLite file. docs/formats.md describes it."""

import contextlib
import os
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flwr_mvu.accounting.renyi import ORDERS
from flwr_mvu.accounting.spend import Entry, Scheme
from flwr_mvu.files import PathLike, sync_folder

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"MVUL")
_LOCK_TIMEOUT_SECONDS = 60
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE spend (
    account TEXT, mechanism TEXT, dimension INTEGER, unit TEXT, adjacency TEXT,
    batches INTEGER, devices INTEGER, reports INTEGER, rdp BLOB, checksum INTEGER,
    PRIMARY KEY (account, mechanism, dimension, unit, adjacency, batches, devices)
);
"""
# Unlike REPLACE, this keeps the rows in the order of their first use.
_UPSERT = """
INSERT INTO spend VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (account, mechanism, dimension, unit, adjacency, batches, devices)
DO UPDATE SET reports = excluded.reports, rdp = excluded.rdp, checksum = excluded.checksum
"""
Accounts = dict[str, dict[Scheme, Entry]]


class LedgerError(ValueError):
    """The ledger cannot be read or written. It is left as it is."""


def read_ledger(path: PathLike) -> Accounts:
    """Return every account of an existing ledger."""
    with _transaction(Path(path), "DEFERRED") as connection:
        return _read(connection)


@contextlib.contextmanager
def open_account(path: PathLike, account: str) -> Iterator[dict[Scheme, Entry]]:
    """Yield an account's entries under a lock, and commit them unless the block raises."""
    with _transaction(Path(path), "IMMEDIATE", create=True) as connection:
        entries = _read(connection).get(account, {})
        yield entries
        for entry in entries.values():
            row = (account, *entry.scheme, entry.reports, entry.rdp.astype("<f8").tobytes())
            connection.execute(_UPSERT, (*row, _checksum(row)))


@contextlib.contextmanager
def _transaction(path: Path, mode: str, create: bool = False) -> Iterator[sqlite3.Connection]:
    path = path.expanduser().absolute()
    try:
        if create and not os.path.lexists(path):
            _create(path)
        with contextlib.closing(
            sqlite3.connect(
                f"{path.as_uri()}?mode=rw", _LOCK_TIMEOUT_SECONDS, isolation_level=None, uri=True
            )
        ) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute(f"BEGIN {mode}")
            yield connection
            connection.execute("COMMIT")
    except (sqlite3.Error, OSError, UnicodeError) as error:
        raise LedgerError(
            f"Cannot use the ledger {path}: {error}. Check the path and its permissions, or "
            "restore the file from a backup. A new ledger would forget what was spent."
        ) from error


def _create(path: Path) -> None:
    """Put a whole ledger in place at once, so that an empty file always means damage."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / "ledger"
        with contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.executescript(_SCHEMA)
        with contextlib.suppress(FileExistsError):  # Another process was first.
            os.link(draft, path)
    sync_folder(path.parent)


def _read(connection: sqlite3.Connection) -> Accounts:
    def pragma(name: str) -> object:
        return connection.execute(f"PRAGMA {name}").fetchone()[0]

    if pragma("application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is not a flwr-mvu ledger")
    if (version := pragma("user_version")) != VERSION:
        raise sqlite3.DatabaseError(f"it has version {version}, and this flwr-mvu reads {VERSION}")
    if pragma("integrity_check") != "ok":
        raise sqlite3.DatabaseError("it fails SQLite's integrity check")
    accounts: Accounts = {}
    for *row, checksum in connection.execute("SELECT * FROM spend ORDER BY rowid"):
        if checksum != _checksum(tuple(row)) or len(row[-1]) != ORDERS.nbytes:
            raise sqlite3.DatabaseError("a row does not match its checksum")
        account, *scheme, reports, rdp = row
        entry = Entry(Scheme(*scheme), np.frombuffer(rdp, "<f8"), reports)
        accounts.setdefault(account, {})[entry.scheme] = entry
    return accounts


def _checksum(row: tuple[object, ...]) -> int:
    parts = (value if isinstance(value, bytes) else str(value).encode() for value in row)
    return zlib.crc32(b"\0".join(parts))
