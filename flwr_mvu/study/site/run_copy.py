"""The copy of a site's file from which a stock SuperNode answers one run.

A file may be exported again in mid-run. To read on would mix two tables in one result, and to
refuse would show the server that the file has changed. So a run keeps to a private copy, which
lies beside the ledger. Runs that began on the same export share it.
"""

import hashlib
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from flwr_mvu.files import atomic_write
from flwr_mvu.log import log_once
from flwr_mvu.study.reader.lines import check_size
from flwr_mvu.study.reader.statistical import label_catalog

APPROVED_SETTINGS = ".settings.toml"
"""It lies beside the copy that `flwr-mvu node approve` has made, which needs no other."""
KEPT_DAYS = 7
"""A copy that no run has read for so long is deleted at a study's next message."""
_SECONDS_IN_A_DAY = 24 * 3600
_TRIES = 3
_DIGEST_LENGTH = 32


class CopyIsGone(ValueError):
    """A run's copy was deleted, and the table's time stamps have moved since it was made."""


def copy_table(table: Path, folder: Path) -> None:
    """Make a private copy of a table and its value labels. The table appears last, and whole."""
    check_size(table, table.stat().st_size)
    catalog = label_catalog(table)
    paths = [catalog, table] if catalog else [table]
    for path in paths:
        with path.open("rb") as file, atomic_write(folder / path.name, private=True) as copy:
            shutil.copyfileobj(file, copy)


def is_approved_copy(table: Path) -> bool:
    """Return whether `flwr-mvu node approve` has made this table, which then never changes."""
    return table.with_name(APPROVED_SETTINGS).is_file()


@dataclass(frozen=True)
class RunCopy:
    """The copy of `table` for the `run` of that name, which stays the same when it is resumed."""

    table: Path
    ledger: Path
    run: str

    def find(self) -> Path:
        """Return the run's copy, or the table if it has none. This reads no row.

        Raises
        ------
        CopyIsGone
            If neither is the export with which the run began.
        """
        self._delete_unused()
        if not self._marker.is_file():
            return self.table
        copy = self._copy()
        if copy.is_file():
            return copy
        if copy.parent.name != _export_of(self.table):
            raise CopyIsGone(
                "this node's file was saved again since the run began, and the run's copy is gone. "
                "Start a new run, without the checkpoint."
            )
        return self.table

    def freeze(self) -> Path:
        """Return what `find` does, after making the copy if this is the run's first question."""
        if not self._marker.is_file():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            export = self._copy_export()
            with atomic_write(self._marker, private=True) as file:
                file.write(export.encode())
        found = self.find()
        if found == self.table:
            return found
        found.parent.touch()  # It counts as read, and is kept.
        if found.parent.name != _export_of(self.table):
            log_once(f"{self.table} has changed. The run goes on with its copy, {found}.")
        return found

    def _copy_export(self) -> str:
        """Copy the table as it is now, unless another run has, and return that export's name."""
        for _ in range(_TRIES):
            export = _export_of(self.table)
            folder = self._folder / export
            if (folder / self.table.name).is_file():
                return export
            try:
                copy_table(self.table, folder)
            except OSError as error:  # The table serves for as long as its time stamps stay.
                log_once(f"Cannot copy {self.table} ({error}). Leave it alone until the run ends.")
                return export
            if export == _export_of(self.table):
                return export
            shutil.rmtree(folder)
        raise ValueError(f"{self.table} changed each time that it was copied.")

    def _delete_unused(self) -> None:
        own_folder = self._copy().parent if self._marker.is_file() else None
        oldest = time.time() - KEPT_DAYS * _SECONDS_IN_A_DAY
        for folder in self._folder.glob("export-*"):
            if folder != own_folder and folder.stat().st_mtime < oldest:
                shutil.rmtree(folder, ignore_errors=True)

    def _copy(self) -> Path:
        export = self._marker.read_text("ascii")
        return self._folder / export / self.table.name

    @property
    def _folder(self) -> Path:
        return self.ledger.with_name(f"{self.ledger.name}.tables-v1")

    @property
    def _marker(self) -> Path:
        """The file that names the run's export. The server names the run, so that is hashed."""
        return self._folder / f"run-{_digest(self.run, self.table)}"


def _export_of(table: Path) -> str:
    """Return a name for the file's version, from its time stamps and not from its rows."""
    if not table.is_file():
        return "export-absent"
    status = table.stat()
    return f"export-{_digest(table, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)}"


def _digest(*parts: object) -> str:
    text = ascii([str(part) for part in parts])
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
