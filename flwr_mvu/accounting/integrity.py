"""The check of a ledger's whole file, and when it is due.

`rows` checks what a message reads, but must trust the schema to find it. So a schema that has not
passed this check gets it at once. Otherwise the check only finds damage to what nobody has read,
and its cost is spread over so many writes that their mean does not grow with the file.
"""

import hashlib
import sqlite3

from flwr_mvu.accounting import rows

_PAGES_FOR_EACH_WRITE = 4


def is_due(connection: sqlite3.Connection, writes: bool) -> bool:
    """Return whether a transaction must check the file. Only a writer can note that it has."""
    noted = rows.read(connection, "checks", schema=_schema_hash(connection))
    if not noted:
        return True
    [(_, writes_since)] = noted
    return writes and bool(writes_since >= writes_between_checks(connection))


def writes_between_checks(connection: sqlite3.Connection) -> int:
    """Return after how many writes a file of this size is checked again."""
    [pages] = connection.execute("PRAGMA page_count").fetchone()
    return int(pages // _PAGES_FOR_EACH_WRITE)


def check_file(connection: sqlite3.Connection) -> None:
    """Raise sqlite3.DatabaseError if any page, index or account's spend is damaged."""
    if connection.execute("PRAGMA integrity_check").fetchone() != ("ok",):
        raise sqlite3.DatabaseError("it fails SQLite's integrity check")
    rows.check_columns(connection)
    rows.read(connection, "spend")
    rows.read(connection, "bounds")


def note_check(connection: sqlite3.Connection) -> None:
    """Give a file that is new or has just been checked all of its tables, and note that."""
    rows.create_tables(connection)
    rows.write(connection, "checks", _schema_hash(connection), 0)


def note_write(connection: sqlite3.Connection) -> None:
    """Bring the next check nearer by one write."""
    for schema, writes_since in rows.read(connection, "checks", schema=_schema_hash(connection)):
        rows.write(connection, "checks", schema, writes_since + 1)


def _schema_hash(connection: sqlite3.Connection) -> str:
    """Return a hash of the tables and indexes, with their definitions and first pages."""
    schema = connection.execute("SELECT * FROM sqlite_master").fetchall()
    return hashlib.sha256(repr(schema).encode()).hexdigest()
