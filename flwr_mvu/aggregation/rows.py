"""What a checkpoint holds for each node and each round. A save costs only what has changed.

The latest changes go into the checkpoint itself. Once they are many, they are appended to a file
beside it, of which the checkpoint has the length and a checksum. See docs/formats.md.
"""

import json
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from flwr_mvu.files import atomic_write, sync_file


class Filed(NamedTuple):
    """The part of the file beside a checkpoint that counts. A crash may have left more."""

    length: int = 0
    checksum: int = 0


class Rows:
    """Named tables of values that JSON can hold, which know what is not in the file yet.

    Attributes
    ----------
    tables : dict
        Each table's rows by their keys. Change them only through `put`.
    filed : Filed
        How much of the file holds earlier changes.
    """

    def __init__(self) -> None:
        self.tables: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        self.filed = Filed()
        self._recent: dict[tuple[str, str], Any] = {}

    def put(self, table: str, key: str, row: Any) -> None:
        """Set a row, or remove it if it is None. The value must not change afterwards."""
        if row is None:
            self.tables[table].pop(key, None)
        else:
            self.tables[table][key] = row
        self._recent[table, key] = row

    def clear(self, table: str) -> None:
        """Remove all rows of a table."""
        for key in list(self.tables[table]):
            self.put(table, key, None)

    def recent(self) -> bytes:
        """Return the changes that are not in the file, as one line of JSON."""
        changes = [(table, key, row) for (table, key), row in self._recent.items()]
        return json.dumps(changes, separators=(",", ":")).encode() + b"\n"

    def file_away(self, recent: bytes, path: Path, *, private: bool) -> None:
        """Append what `recent` has returned to the file. Only its owner reads a `private` one."""
        if not self.filed.length:
            with atomic_write(path, private):
                pass
        with path.open("r+b") as file:
            file.truncate(self.filed.length)
            file.seek(self.filed.length)
            file.write(recent)
            sync_file(file)
        checksum = zlib.crc32(recent, self.filed.checksum)
        self.filed = Filed(self.filed.length + len(recent), checksum)
        self._recent = {}

    def leave_file(self) -> None:
        """Count every row as recent again, as no file holds it."""
        self.filed = Filed()
        self._recent = {
            (table, key): row for table, rows in self.tables.items() for key, row in rows.items()
        }

    def load(self, path: Path, filed: Filed, recent: bytes) -> None:
        """Replace all rows with those of the file and the `recent` changes."""
        earlier = read_filed(path, filed)
        self.tables.clear()
        self._apply(earlier)
        self._recent = {}
        self._apply(recent)
        self.filed = filed

    def _apply(self, lines: bytes) -> None:
        for line in lines.splitlines():
            for table, key, row in json.loads(line):
                self.put(table, key, row)


def path_of_rows(checkpoint: Path) -> Path:
    """Return the path of the file beside a checkpoint."""
    return checkpoint.with_name(f"{checkpoint.name}.rows")


def read_filed(path: Path, filed: Filed) -> bytes:
    """Return the part of the file that counts, or raise ValueError if that is not whole."""
    if not filed.length:
        return b""
    lines = path.read_bytes()[: filed.length] if path.exists() else b""
    if Filed(len(lines), zlib.crc32(lines)) != filed:
        raise ValueError(f"the file {path.name}, which belongs beside it, is missing or damaged")
    return lines
