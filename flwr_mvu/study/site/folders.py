"""The sites of a simulation: a folder with one file for each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flwr_mvu.study.reader.source import FileSettings, settings_in
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import read_site

RAND = Path(__file__).parents[1] / "rand"
"""The six sites of the RAND Health Insurance Experiment. Its README has the source."""
_TEXT = {".csv", ".tsv", ".txt"}
_TYPED = set(".parquet .xlsx .xlsm .xlsb .xls .ods .sav .zsav .dta .sas7bdat .xpt".split())  # noqa: SIM905


def is_table(path: Path) -> bool:
    suffixes = {each.lower() for each in path.suffixes}
    return (
        bool((_TEXT | _TYPED) & suffixes) and ".toml" not in suffixes and path.name[0] not in ".~"
    )


def site_files(folder: str) -> list[Path]:
    """Return the folder's tables in the order of their names. No folder means RAND's.

    Of north.xlsx and north.csv, the second was saved from the first, and is the site.
    """
    path = Path(folder).expanduser().absolute() if folder else RAND
    files = sorted(filter(is_table, path.iterdir())) if path.is_dir() else []
    texts = {_stem(each) for each in files if each.suffix.lower() not in _TYPED}
    if not files:
        raise ValueError(
            f"There are no CSV files or other tables in {path}. Set data to the full path of a "
            "folder that has one for each site."
        )
    return [each for each in files if each.suffix.lower() not in _TYPED or _stem(each) not in texts]


def simulated_source(path: Path, person: str) -> FileSettings:
    """The site of north.csv is named north, and may have its own settings in north.csv.toml."""
    own = path.with_name(f"{path.name}.toml")
    settings = settings_in(own) if own.is_file() else {}
    return FileSettings.from_config(path, {"person": person, "site": _stem(path)} | settings)


def _stem(path: Path) -> str:
    return path.name[
        : path.name.lower().rindex(min((_TEXT | _TYPED) & {*map(str.lower, path.suffixes)}))
    ]


def pooled_table(files: Sequence[Path], study: Study) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the columns of all these sites together, and each row's person."""
    sites = [read_site(simulated_source(path, study.person), study) for path in files]
    for site in sites:
        if choices := site.findings.texts(only_choices=True):
            path = site.source.path
            raise ValueError(f"In {path}: {choices[0]}\nThat site's settings go in {path}.toml.")
    starts = np.cumsum([0, *(len(site.ids) for site in sites)])
    columns = {
        c.name: np.concatenate([site.columns[c.name] for site in sites]) for c in study.columns
    }
    return columns, np.concatenate(
        [site.persons + n for site, n in zip(sites, starts, strict=False)]
    )
