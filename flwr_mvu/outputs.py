"""Keeping a run's results. A budget has paid for them, so they cannot simply be made again."""

import datetime
import tempfile
from pathlib import Path

from flwr_mvu.files import PathLike


def set_aside(*paths: PathLike) -> None:
    """Move earlier results into a new folder beside them, so that this run overwrites none.

    The folder is named for the time of the results, as in `earlier-2026-03-01-1405-x7k2m9qa`.

    Parameters
    ----------
    *paths : paths
        The files of one folder that the run is about to write. Those that do not exist are skipped.

    Examples
    --------
    Call it before you save a model:

    >>> import tempfile
    >>> from pathlib import Path
    >>> from flwr_mvu import set_aside
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "model.npz")
    ...     path.touch()
    ...     set_aside(path)
    ...     print(path.exists(), len(list(Path(folder).glob("earlier-*/model.npz"))))
    False 1
    """
    earlier = [path for path in map(Path, paths) if path.exists()]
    if not earlier:
        return
    written = datetime.datetime.fromtimestamp(earlier[0].stat().st_mtime)
    prefix = f"earlier-{written:%Y-%m-%d-%H%M}-"
    aside = tempfile.mkdtemp(prefix=prefix, dir=earlier[0].parent)
    for path in earlier:
        path.rename(Path(aside, path.name))


def check_writable(folder: Path) -> None:
    """Make the folder, and raise OSError now if a result could not be saved there later."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
