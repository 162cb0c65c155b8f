"""The SQLite file under a ledger: its creation, and durable transactions.

`rows` reads and writes its tables, and `ledger` gives them their meaning. A damaged file is refused
and left as it is, because a new one would forget what was spent.
"""

import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from filelock import FileLock

from flwr_mvu.accounting import integrity
from flwr_mvu.accounting.migrations import FIRST_VERSION, VERSIONS
from flwr_mvu.accounting.recovery import LedgerError, cure_for, undo_crash
from flwr_mvu.files import sync_folder

__all__ = ["LedgerError", "file_uri", "raise_version", "transaction"]

_APPLICATION_ID = int.from_bytes(b"MVUL")
_LOCK_TIMEOUT_SECONDS = 60


def raise_version(connection: sqlite3.Connection, version: int) -> None:
    """Mark the file as having at least this version, so that older readers refuse it."""
    if version > _pragma(connection, "user_version"):
        connection.execute(f"PRAGMA user_version = {version}")


@contextlib.contextmanager
def transaction(path: Path, writes: bool, checks_all: bool = False) -> Iterator[sqlite3.Connection]:
    """Yield a connection to a ledger, and commit to disk unless the block raises.

    Parameters
    ----------
    path : Path
        The ledger's file.
    writes : bool
        Whether to keep all other writers out, and to create the file if there is none.
    checks_all : bool
        Whether to check the whole file, even if that is not due.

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
            connection.execute("PRAGMA cell_size_check = ON")  # It checks each page as it is read.
            _begin(connection, path, writes)
            if checks_all or integrity.is_due(connection, writes):
                integrity.check_file(connection)
                if writes:  # Commit the note, or each refusal would have to check again.
                    integrity.note_check(connection)
                    connection.execute("COMMIT")
                    _begin(connection, path, writes)
            changes_before = connection.total_changes
            yield connection
            if connection.total_changes > changes_before:
                integrity.note_write(connection)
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
            connection.execute("BEGIN")
            connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {FIRST_VERSION}")
            integrity.note_check(connection)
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


def _begin(connection: sqlite3.Connection, path: Path, writes: bool) -> None:
    """Begin a transaction, or refuse a file that is no ledger of a known version."""
    connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN DEFERRED")
    if _pragma(connection, "application_id") != _APPLICATION_ID:
        raise sqlite3.DatabaseError("it is not a flwr-mvu ledger")
    version = _pragma(connection, "user_version")
    if version not in VERSIONS:
        raise LedgerError(
            f"Cannot use the ledger {path}: it has version {version}, and this flwr-mvu reads "
            f"{VERSIONS[0]} to {VERSIONS[-1]}. Keep the file, and upgrade flwr-mvu."
        )


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]
