"""The finished runs of all comparisons in one output folder, from which a comparison resumes.

Each run is a file whose name holds a hash of all that decides its result. So changed code never
finds an old row, and no row is overwritten. docs/formats.md describes the files.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from flwr_mvu.compare.rows import Row, Run
from flwr_mvu.files import atomic_write
from flwr_mvu.outputs import check_writable

STORE_NAME = "compare-runs"
VERSION = 1
_SUFFIX = ".row"
"""Flower would put a .json file into the bundle of an app that holds the output folder."""
_DIGITS = 16
_LONGEST_LABEL = 40


@contextmanager
def locked(output: Path) -> Iterator[Path]:
    """Yield the folder of the stored runs, which no other comparison uses meanwhile."""
    folder = output / STORE_NAME
    check_writable(folder)
    lock = FileLock(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another comparison is writing to {output}. Wait for it, or give another --output."
        ) from None
    try:
        yield folder
    finally:
        lock.release()


class Store:
    """The runs of one app with its settings.

    Parameters
    ----------
    folder : Path
        What `locked` yields.
    fingerprint : str
        All that the results of every run depend on.
    mechanism_fingerprints : mapping
        For the label of each of the user's own mechanisms, a hash of its code.
    """

    def __init__(
        self, folder: Path, fingerprint: str, mechanism_fingerprints: Mapping[str, str]
    ) -> None:
        self.folder = folder / _short_hash(fingerprint)
        self._mechanism_fingerprints = mechanism_fingerprints
        self.folder.mkdir(exist_ok=True)

    def count_other_runs(self) -> int:
        """Return how many stored runs are of other code, data or settings."""
        paths = self.folder.parent.glob(f"*/*{_SUFFIX}")
        return sum(path.parent != self.folder for path in paths)

    def log_of(self, run: Run) -> Path:
        """Return the file for all that a run prints."""
        return self._path(run, ".log")

    def read(self, run: Run) -> Row | None:
        """Return the row of a run, if it has finished."""
        path = self._path(run, _SUFFIX)
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] == VERSION:
                return TypeAdapter(Row).validate_python(stored["row"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged. Delete it to repeat that run.") from error
        raise ValueError(f"{path} is from a later flwr-mvu. Upgrade, or give another --output.")

    def write(self, row: Row) -> None:
        """Keep the row of a finished run."""
        with atomic_write(self._path(row.run, _SUFFIX)) as file:
            file.write(json.dumps({"version": VERSION, "row": asdict(row)}).encode())

    def _path(self, run: Run, suffix: str) -> Path:
        label = re.sub(r"[^A-Za-z0-9-]", "_", run.mechanism)[-_LONGEST_LABEL:]
        code = self._mechanism_fingerprints.get(run.mechanism)
        if code:
            label += f"-{_short_hash(run.mechanism + code)}"
        return self.folder / f"{label}-{run.epsilon!r}-{run.repeat}{suffix}"


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGITS]
