"""A ledger's tables, and rows that are checked as they are read.

A checksum shows that a row is whole, but not that none is missing. So each table has two indexes of
its key, which SQLite keeps on different pages, and a search must find the same in both.
"""

import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from flwr_mvu.accounting.migrations import FIRST_TABLE


class _Columns(NamedTuple):
    """The names and types of a table's columns. A checksum follows them."""

    key: dict[str, type]
    values: dict[str, type]

    @property
    def stored(self) -> dict[str, type]:
        """All columns, in their order."""
        return self.key | self.values | {"checksum": int}


_SQL_TYPES: dict[type, str] = {str: "TEXT", int: "INTEGER", float: "REAL", bytes: "BLOB"}
_SCHEME_KEY: dict[str, type] = {
    "account": str,
    "mechanism": str,
    "dimension": int,
    "unit": str,
    "adjacency": str,
    "batches": int,
    "devices": int,
}
_RUN_KEY: dict[str, type] = {"account": str, "run": str}
_TABLES = {
    "spend": _Columns(_SCHEME_KEY, {"reports": int, "rdp": bytes}),
    "bounds": _Columns({"scheme": str}, {"bounds": str, "accountant": str}),
    "runs": _Columns(_RUN_KEY, {"began": str, "entries": str, "exact_replies": int}),
    "run_notes": _Columns(_RUN_KEY, {"notes": str}),
    "contexts": _Columns({"context": str}, {}),
    "sessions": _Columns(_RUN_KEY, {"until": float, "session": str}),
    "replies": _Columns(_RUN_KEY, {"request": str, "reply": bytes}),
    "checks": _Columns({"schema": str}, {"writes": int}),
}


def read(connection: sqlite3.Connection, table: str, **where: str) -> list[Any]:
    """Return the rows with these values, without their checksums, in the order of first writing."""
    return search(connection, table, _condition(where), list(where.values()))


def search(
    connection: sqlite3.Connection, table: str, condition: str, parameters: Sequence[str]
) -> list[Any]:
    """Return the rows whose keys meet an SQL condition, in the same form as `read`.

    Raises
    ------
    sqlite3.DatabaseError
        If one of them is damaged, or the indexes differ on which they are.
    """
    if table != FIRST_TABLE and not _exists(connection, table):
        return []
    key = ", ".join(_TABLES[table].key)

    def keys_in(index: str) -> list[Any]:
        query = f"SELECT rowid, {key} FROM {table} INDEXED BY {index} WHERE {condition}"
        return connection.execute(f"{query} ORDER BY rowid", parameters).fetchall()

    found = keys_in(f"sqlite_autoindex_{table}_1")
    twin = _twin_index(table)
    if _exists(connection, twin) and keys_in(twin) != found:
        raise sqlite3.DatabaseError("its two indexes of a table differ")
    return [_checked_row(connection, table, each[0], key=each[1:]) for each in found]


def write(connection: sqlite3.Connection, table: str, *row: object) -> None:
    """Add a row, or change the one with its key, which keeps its place in the order."""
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
    connection.execute(f"DELETE FROM {table} WHERE {_condition(where)}", list(where.values()))


def create_tables(connection: sqlite3.Connection) -> None:
    """Add the tables and the second indexes that the file lacks."""
    for table, columns in _TABLES.items():
        definitions = ", ".join(f"{name} {sql_type}" for name, sql_type in _declared(columns))
        key = ", ".join(columns.key)
        connection.execute(
            f"CREATE TABLE IF NOT EXISTS {table} ({definitions}, PRIMARY KEY ({key}))"
        )
        connection.execute(f"CREATE INDEX IF NOT EXISTS {_twin_index(table)} ON {table} ({key})")


def check_columns(connection: sqlite3.Connection) -> None:
    """Refuse a table with other columns. Under a damaged type, both indexes could miss a key."""
    for table, columns in _TABLES.items():
        found = connection.execute("SELECT name, type FROM pragma_table_info(?)", [table])
        if found.fetchall() not in ([], _declared(columns)):
            raise sqlite3.DatabaseError(f"its table {table} has the wrong columns")


def _checked_row(
    connection: sqlite3.Connection, table: str, rowid: int, key: tuple[object, ...]
) -> tuple[Any, ...]:
    """Return the row to which the indexes point, from the table itself."""
    stored = connection.execute(f"SELECT * FROM {table} WHERE rowid = ?", [rowid]).fetchone()
    if stored is None or stored[: len(key)] != key:
        raise sqlite3.DatabaseError("a row does not match its index")
    row: tuple[Any, ...] = stored[:-1]
    has_its_types = [type(value) for value in stored] == list(_TABLES[table].stored.values())
    if not has_its_types or stored[-1] != _checksum(row):
        raise sqlite3.DatabaseError("a row does not match its checksum")
    return row


def _exists(connection: sqlite3.Connection, name: str) -> bool:
    found = connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [name]).fetchone()
    return found is not None


def _twin_index(table: str) -> str:
    return f"{table}_twin"


def _declared(columns: _Columns) -> list[tuple[str, str]]:
    """Return each column's name with its type in SQL."""
    return [(name, _SQL_TYPES[kind]) for name, kind in columns.stored.items()]


def _condition(columns: Iterable[str]) -> str:
    """Return SQL that is true where the columns equal the parameters, in their order."""
    return " AND ".join(f"{column} = ?" for column in columns) or "1"


def _checksum(row: tuple[object, ...]) -> int:
    parts = (value if isinstance(value, bytes) else str(value).encode() for value in row)
    return zlib.crc32(b"\0".join(parts))
