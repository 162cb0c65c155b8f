"""A site's table, as the arrays that its sums are made from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from flwr_mvu.per_example.splitting import in_test_part
from flwr_mvu.study.queries.design import usable
from flwr_mvu.study.queries.regression import SLOT, SLOTS
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import SITE, read_rows
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.settings.study import Study

HELD_OUT = 0.25


@dataclass(frozen=True)
class SiteTable:
    source: FileSettings
    columns: dict[str, np.ndarray]
    """A number, or a place among the categories. NaN is a missing cell."""
    persons: np.ndarray
    """For each row, its person's place among the `ids`."""
    ids: Sequence[str]
    lines: np.ndarray
    findings: Findings
    rows_in_the_file: int
    digest: str
    """Of the file's bytes."""

    @cached_property
    def held_out(self) -> np.ndarray:
        """For each row. The reader keeps ids as text, so they count as they are spelled."""
        return in_test_part(self.ids, HELD_OUT)[self.persons]

    def cells_of(self, name: str) -> np.ndarray:
        """Return a column for a query. A site's slot comes from its settings, and not its rows."""
        if name != SLOT:
            return self.columns[name]
        digest = hashlib.sha256(
            (self.source[SITE] or str(self.source.path)).encode(errors="replace")
        )
        return np.full(len(self.persons), digest.digest()[0] % SLOTS)

    def rows(self, inputs: Inputs, held_out: bool) -> np.ndarray:
        """Return the rows of one side that a prediction uses, each person's together."""
        labels = self.columns[inputs.label.name]
        is_usable = usable(inputs.where, [labels], self.cells_of, len(labels)) == 1
        rows = np.flatnonzero((self.held_out == held_out) & is_usable)
        return rows[np.argsort(self.persons[rows], kind="stable")]


def read_site(source: FileSettings, study: Study, show_progress: bool = False) -> SiteTable:
    """Return the file's table. A process keeps the last few, until their files change."""
    person = source["person"] or study.person
    site = _read(source, study.columns, person, version := _stamp(source), show_progress)
    if version != _stamp(source):
        raise ValueError(f"{source.path} changed while it was read. Try again when it is whole.")
    return site


def _stamp(source: FileSettings) -> object:
    facts = source.path.stat() if source.path.is_file() else None
    return facts and (facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)


@lru_cache(maxsize=8)
def _read(
    source: FileSettings,
    columns: tuple[DeclaredColumn, ...],
    person: str,
    version: object,
    show_progress: bool,
) -> SiteTable:
    rows = read_rows(source, columns, person, show_progress=show_progress)
    with source.path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    persons = np.asarray(rows.persons)
    values = {name: np.asarray(each) for name, each in rows.values.items() if name}
    told = np.asarray(rows.lines), rows.findings, rows.in_the_file
    return SiteTable(source, values, persons, rows.ids, *told, digest)
