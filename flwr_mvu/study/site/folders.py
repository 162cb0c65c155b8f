"""The sites of a simulated study: a folder with one file for each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flwr_mvu.study.reader.source import FileSettings, settings_in
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import SiteTable, read_site

RAND = Path(__file__).parents[1] / "rand"
"""The six sites of the RAND Health Insurance Experiment. Its README has the source."""
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt"}
_TYPED_SUFFIXES = {
    ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".sav", ".zsav", ".dta", ".sas7bdat",
    ".xpt",
}  # fmt: skip
_TABLE_SUFFIXES = _TEXT_SUFFIXES | _TYPED_SUFFIXES


def is_table(path: Path) -> bool:
    """Return whether a file is named like a table, and not like its settings or a lock file."""
    suffixes = _suffixes_of(path)
    if path.name.startswith((".", "~")) or ".toml" in suffixes:
        return False
    return bool(suffixes & _TABLE_SUFFIXES)


def site_files(folder: str) -> list[Path]:
    """Return the folder's tables in the order of their names. No folder means RAND's.

    Of north.xlsx and north.csv, the second was saved from the first, and is the site.
    """
    path = Path(folder).expanduser().absolute() if folder else RAND
    tables = sorted(filter(is_table, path.iterdir())) if path.is_dir() else []
    if not tables:
        raise ValueError(
            f"There are no CSV files or other tables in {path}. Set data to the full path of a "
            "folder that has one for each site."
        )
    sites_in_text = {_site_name(table) for table in tables if _is_text(table)}
    return [table for table in tables if _is_text(table) or _site_name(table) not in sites_in_text]


def simulated_source(path: Path, person: str) -> FileSettings:
    """Return a simulated site's file with its settings, given the study's heading of the ids.

    The site of north.csv is named north, and may have its own settings in north.csv.toml.
    """
    settings = {"person": person, "site": _site_name(path)}
    settings_file = path.with_name(f"{path.name}.toml")
    if settings_file.is_file():
        settings |= settings_in(settings_file)
    return FileSettings.from_config(path, settings)


def pooled_table(files: Sequence[Path], study: Study) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the columns of all these sites together, and each row's person."""
    sites = [_read_without_open_choices(path, study) for path in files]
    columns = {}
    for column in study.columns:
        columns[column.name] = np.concatenate([site.columns[column.name] for site in sites])
    persons = []
    persons_before = 0
    for site in sites:
        persons.append(site.persons + persons_before)
        persons_before += len(site.ids)
    return columns, np.concatenate(persons)


def _read_without_open_choices(path: Path, study: Study) -> SiteTable:
    site = read_site(simulated_source(path, study.person), study)
    choices = site.findings.texts(only_choices=True)
    if choices:
        raise ValueError(f"In {path}: {choices[0]}\nThat site's settings go in {path}.toml.")
    return site


def _suffixes_of(path: Path) -> set[str]:
    return {suffix.lower() for suffix in path.suffixes}


def _is_text(table: Path) -> bool:
    return table.suffix.lower() not in _TYPED_SUFFIXES


def _site_name(table: Path) -> str:
    """Return the file's name up to the table's suffix: north for north.csv.gz."""
    suffix = min(_suffixes_of(table) & _TABLE_SUFFIXES)
    return table.name[: table.name.lower().rindex(suffix)]
