"""What to do when a ledger cannot be used: the cause of each failure, and the undoing of a crash.

No cure here forgets spend. docs/recovery.md has the steps that an operator takes.
"""

import contextlib
import errno
import shutil
import sqlite3
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from flwr_mvu.log import logger

_PRIMARY_CODE = 0xFF
"""The bits of SQLite's error code that give its kind."""
_CHANGE_COUNTER = slice(24, 28)
"""The bytes of SQLite's header that count a file's transactions."""

_KEEP_IT = "It has lost nothing, so keep this very file."
_LOCKED = (
    f"Another program has locked it. {_KEEP_IT} Close that program, which may be a database "
    "viewer or a backup, and the node goes on."
)
_FULL = f"Its disk is full. {_KEEP_IT} Make room, and the node goes on."
_READ_ONLY = (
    f"The file, its folder or its disk is read-only, or closed to this account. {_KEEP_IT} Give "
    "the node the right to write to both the file and its folder."
)
_DISK_FAILS = (
    "Its disk has refused to read or write, as one does that is over its quota, has no file "
    f"locks, or is not connected. {_KEEP_IT} Mend the disk, or move the ledger to another."
)
_TOO_LARGE = f"The reply is too large to store. {_KEEP_IT} Set mvu-max-bytes, or train less."
_DAMAGED = (
    "If that is the right path, the file is damaged. Keep it: a new or an older ledger would "
    "forget spend. docs/recovery.md says how to go on."
)
_CURE_FOR_SQLITE = {
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_LOCKED: _LOCKED,
    sqlite3.SQLITE_PROTOCOL: _LOCKED,
    sqlite3.SQLITE_FULL: _FULL,
    sqlite3.SQLITE_READONLY: _READ_ONLY,
    sqlite3.SQLITE_PERM: _READ_ONLY,
    sqlite3.SQLITE_CANTOPEN: f"It may be no file, or its disk may be full. Or else: {_READ_ONLY}",
    sqlite3.SQLITE_IOERR: _DISK_FAILS,
    sqlite3.SQLITE_NOLFS: _DISK_FAILS,
    sqlite3.SQLITE_TOOBIG: _TOO_LARGE,
}
_CURE_FOR_THE_SYSTEM: dict[int | None, str] = {
    errno.ENOSPC: _FULL,
    errno.EROFS: _READ_ONLY,
    errno.EACCES: _READ_ONLY,
    errno.EPERM: _READ_ONLY,
}

Connect = Callable[[Path, str], sqlite3.Connection]
"""Opens a file with these parameters of SQLite's URI."""


class LedgerError(ValueError):
    """The ledger cannot be read or written. It is left as it is."""


class _Contents(NamedTuple):
    """How far a ledger's file has got."""

    transactions: int
    passes: int | None
    """The passes of all its rows together, or None if the file is not whole."""


def cure_for(error: Exception) -> str:
    """Return the cause of an error of SQLite or of the system, and what the operator should do."""
    if isinstance(error, TimeoutError):
        return _LOCKED
    if isinstance(error, OSError):
        return _CURE_FOR_THE_SYSTEM.get(error.errno, _DISK_FAILS)
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
    return _CURE_FOR_SQLITE.get(code & _PRIMARY_CODE, _DAMAGED)


def undo_crash(path: Path, connect: Connect, lock_of: Callable[[Path], FileLock]) -> None:
    """Undo the write in which a process has died, unless the file was replaced since.

    SQLite would put the old pages of a `-journal` file into whatever file lies beside it. In a copy
    from another time, they would stand for another spend. So the undoing is tried on copies first.

    Raises
    ------
    LedgerError
        If the journal is not this file's. Both are left as they are.
    """
    journal = _journal_of(path)
    if not (journal.exists() and _awaits_undoing(path, connect)):
        return
    with lock_of(path):
        if not _awaits_undoing(path, connect):  # Another process has done it meanwhile.
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = shutil.copyfile(path, Path(folder, path.name))
            found = _contents(copy, connect)
            shutil.copyfile(journal, _journal_of(copy))
            undone = _contents(copy, connect)
        if not _is_one_write_ahead(found, undone):
            raise LedgerError(
                f"Cannot use the ledger {path}: a crash has left {journal.name}, and the ledger "
                "was replaced by a copy from another time. Together they would show a wrong "
                "spend. Put back the ledger that crashed. If that is gone, docs/recovery.md says "
                "how to go on."
            )
        with contextlib.closing(connect(path, "mode=rw")) as connection:
            connection.execute("PRAGMA schema_version")  # To read the file is to undo the write.
    logger.warning(
        "flwr-mvu: a crash had left a write to %s unfinished, and it is undone. No reply had left "
        "for it. If you have copied another file over the ledger since, copy that once more.",
        path,
    )


def _journal_of(path: Path) -> Path:
    resolved = path.resolve()  # SQLite follows links.
    return resolved.with_name(f"{resolved.name}-journal")


def _awaits_undoing(path: Path, connect: Connect) -> bool:
    """Return whether the journal is that of a dead process. A live writer has one too."""
    try:
        with contextlib.closing(connect(path, "mode=ro")) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
        return True
    return False


def _contents(path: Path, connect: Connect) -> _Contents:
    passes = _count_passes(path, connect)
    with path.open("rb") as file:
        header = file.read(_CHANGE_COUNTER.stop)
    return _Contents(int.from_bytes(header[_CHANGE_COUNTER]), passes)


def _count_passes(path: Path, connect: Connect) -> int | None:
    query = "SELECT total((reports + batches - 1) / batches) FROM spend"
    connection = connect(path, "mode=rw")
    with contextlib.closing(connection), contextlib.suppress(sqlite3.DatabaseError):
        if connection.execute("PRAGMA integrity_check").fetchone() == ("ok",):
            return int(connection.execute(query).fetchone()[0])
    return None


def _is_one_write_ahead(found: _Contents, undone: _Contents) -> bool:
    """Return whether one write, whole or in part, can have led from `undone` to `found`."""
    if found.transactions - undone.transactions not in (0, 1):
        return False
    if found.passes is None:
        return True
    return undone.passes is not None and abs(found.passes - undone.passes) <= 1
