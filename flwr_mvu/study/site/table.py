"""A site's table, as the arrays that its sums are made from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from flwr_mvu.per_example.splitting import in_test_part
from flwr_mvu.study.queries.design import included_rows
from flwr_mvu.study.queries.regression import SITE_SLOT, SITE_SLOTS
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import SITE, read_rows
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.inputs import HELD_OUT, Inputs
from flwr_mvu.study.settings.study import Study


@dataclass(frozen=True)
class SiteTable:
    """A study's columns as they were read from a site's file.

    Attributes
    ----------
    source
        The file, and the site's settings for it.
    columns
        For each row, a number or the index of a category. NaN is a missing cell.
    persons
        For each row, the index of its person among the `ids`.
    ids
        Each person's id.
    lines
        For each row, its line in the file.
    findings
        What the reader has found wrong, for the operator alone.
    rows_in_the_file
        The number of rows before a person's were combined.
    digest
        The SHA-256 of the file's bytes.
    """

    source: FileSettings
    columns: dict[str, np.ndarray]
    persons: np.ndarray
    ids: Sequence[str]
    lines: np.ndarray
    findings: Findings
    rows_in_the_file: int
    digest: str

    @cached_property
    def held_out(self) -> np.ndarray:
        """For each row, whether its person is kept out of training. That follows from their id."""
        return in_test_part(self.ids, HELD_OUT)[self.persons]

    def cells_of(self, name: str) -> np.ndarray:
        """Return a column for a query. A site's slot comes from its settings, and not its rows."""
        if name != SITE_SLOT:
            return self.columns[name]
        site_name = self.source[SITE] or str(self.source.path)
        digest = hashlib.sha256(site_name.encode(errors="replace")).digest()
        return np.full(len(self.persons), digest[0] % SITE_SLOTS)

    def rows(self, inputs: Inputs, held_out: bool) -> np.ndarray:
        """Return a prediction's held-out rows or its training rows, each person's together."""
        labels = self.columns[inputs.label.name]
        rows = included_rows(inputs.where, [labels], self.cells_of, len(labels))
        rows = rows[self.held_out[rows] == held_out]
        return rows[np.argsort(self.persons[rows], kind="stable")]


def read_site(source: FileSettings, study: Study, show_progress: bool = False) -> SiteTable:
    """Return the file's table. A process keeps the last few, until their files change."""
    person = source["person"] or study.person
    stamp = _stamp(source)
    site = _read(source, study.columns, person, stamp, show_progress)
    if stamp != _stamp(source):
        raise ValueError(f"{source.path} changed while it was read. Try again when it is whole.")
    return site


def _stamp(source: FileSettings) -> tuple[int, ...] | None:
    """Return what changes whenever the file is saved."""
    if not source.path.is_file():
        return None
    status = source.path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=8)
def _read(
    source: FileSettings,
    columns: tuple[DeclaredColumn, ...],
    person: str,
    stamp: object,
    show_progress: bool,
) -> SiteTable:
    """Read the file. `stamp` is only a part of the cache's key."""
    rows = read_rows(source, columns, person, show_progress=show_progress)
    with source.path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return SiteTable(
        source=source,
        columns={name: np.asarray(values) for name, values in rows.values.items() if name},
        persons=np.asarray(rows.persons),
        ids=rows.ids,
        lines=np.asarray(rows.lines),
        findings=rows.findings,
        rows_in_the_file=rows.in_the_file,
        digest=digest,
    )
