"""The sites of a simulation: a folder with one file for each."""

from pathlib import Path

RAND = Path(__file__).with_name("rand")
"""The six sites of the RAND Health Insurance Experiment. Its README has the source."""
_SUFFIXES = {".csv", ".tsv", ".txt"}


def is_table(path: Path) -> bool:
    return bool(_SUFFIXES & {each.lower() for each in path.suffixes}) and path.name[0] not in ".~"


def site_files(folder: str) -> list[Path]:
    """Return the folder's tables in the order of their names. No folder means RAND's."""
    path = Path(folder).expanduser().absolute() if folder else RAND
    files = sorted(filter(is_table, path.iterdir())) if path.is_dir() else []
    if not files:
        raise ValueError(
            f"There are no CSV files in {path}. Set data to the full path of a folder that has one "
            "for each site."
        )
    return files
