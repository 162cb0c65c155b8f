"""The file in which a server keeps its answers, its spend and its model. See docs/formats.md."""

import json
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.migration import migrate
from flwr_mvu.aggregation.rows import Filed, Rows, path_of_rows, read_filed
from flwr_mvu.files import PathLike, atomic_write
from flwr_mvu.trial import is_trial

VERSION = 4
_STAMP_BYTES = 8
_MAX_RECENT_BYTES = 2**15
"""With more changes than this, rows go into the file beside the checkpoint."""
_READ_ERRORS = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


class Checkpoint:
    """A NumPy archive of some JSON and of arrays. Without a path, nothing is stored.

    Attributes
    ----------
    state : dict
        The JSON, always in the form of the current version.
    arrays : dict
        Groups of named arrays, such as "model" and "answers".
    rows : Rows
        What it holds for each node and each round.
    is_default : bool
        Whether the library has chosen the path, and not the app.
    awaits_path : bool
        Whether it gets a path as soon as a node shows a ledger.
    """

    def __init__(self, path: PathLike | None) -> None:
        self._path = Path(path).expanduser() if path else None
        self.state: dict[str, Any] = {}
        self.arrays: dict[str, dict[Any, np.ndarray]] = {}
        self.rows = Rows()
        self.is_default = False
        self.awaits_path = False
        self._stamp: bytes | None = None
        """Random bytes that are new with each save, as this run last read or wrote them."""

    @property
    def path(self) -> Path | None:
        """Where the file is. A trial has none."""
        return None if is_trial() else self._path

    @property
    def may_be_saved(self) -> bool:
        """Whether `state` and `arrays` must be kept up to date."""
        return bool(self.path) or self.awaits_path

    def use_default(self, path: Path | None) -> None:
        """Use a file that the library has chosen. None leaves that file, and forgets its state."""
        self._path = path
        self._stamp = None
        self.is_default = path is not None
        self.rows.leave_file()
        if path is None:
            self.state = {}
            self.arrays = {}

    def load(self) -> bool:
        """Read the file, and return whether there is one.

        Raises
        ------
        ValueError
            If the file is damaged, or is from a later release.
        """
        if is_dry_run() or not self.path or not self.path.exists():
            return False
        with _opened(self.path) as file:
            self._stamp = _stamp_of(file)
            self.state = _state_in(file)
            self.arrays = {}
            for group, names in self.state["names"].items():
                self.arrays[group] = {name: file[f"{group}.{i}"] for i, name in enumerate(names)}
            if self.state["version"] < VERSION:
                self.rows.load(path_of_rows(self.path), Filed(), b"")
                migrate(self.state, self.arrays, self.rows)
            else:
                self.rows.load(path_of_rows(self.path), _filed_in(file), file["rows"].tobytes())
        return True

    def save(self) -> None:
        """Replace the file in one step.

        Raises
        ------
        RuntimeError
            If another run has written the file since this one last read or wrote it.
        OSError
            If it cannot be written.
        """
        if is_dry_run() or not self.path:
            return
        self._check_no_other_writer(self.path)
        stamp = secrets.token_bytes(_STAMP_BYTES)
        try:
            self._write(self.path, self._members(stamp) | self._members_for_rows(self.path))
        except OSError as error:
            raise OSError(
                f"Cannot write {self.path}: {error}. Make room and run again, or move "
                f"{self.path.name}* and set mvu-checkpoint to its new place. The run then goes on "
                "where it was."
            ) from error
        self._stamp = stamp

    def gather(self) -> None:
        """Move the rows from the file beside the checkpoint into it, so that one file holds all.

        It stores nothing new. If it fails, the two files still hold the run.
        """
        path = self.path
        if not (path and self.rows.filed.length):
            return
        with suppress(OSError, ValueError, RuntimeError):
            self._check_no_other_writer(path)
            with _opened(path) as file:
                members = dict(file)
                filed = read_filed(path_of_rows(path), _filed_in(file))
            all_rows = filed + members["rows"].tobytes()
            self._write(path, members | _rows_as_members(all_rows, Filed()))
            self.rows.leave_file()
            path_of_rows(path).unlink()

    def delete(self) -> None:
        """Remove the file, once there is nothing left to resume."""
        if self.path and not is_dry_run():
            self.path.unlink(missing_ok=True)
            path_of_rows(self.path).unlink(missing_ok=True)
            self.rows.leave_file()

    def _write(self, path: Path, members: dict[str, np.ndarray]) -> None:
        with atomic_write(path, private=self.is_default) as file:
            np.savez(file, **members)  # type: ignore[arg-type]

    def _members_for_rows(self, path: Path) -> dict[str, np.ndarray]:
        """Return the archive's members for the rows, once the file beside it has the others."""
        recent = self.rows.recent()
        if len(recent) > _MAX_RECENT_BYTES:
            self.rows.file_away(recent, path_of_rows(path), private=self.is_default)
            recent = b""
        return _rows_as_members(recent, self.rows.filed)

    def _check_no_other_writer(self, path: Path) -> None:
        if not path.exists():
            return
        with _opened(path) as file:
            stamp = _stamp_of(file)
        if stamp != self._stamp:
            raise RuntimeError(f"flwr-mvu: another run is using {path}, so this one stops.")

    def _members(self, stamp: bytes) -> dict[str, np.ndarray]:
        """Return the archive's members. Arrays are numbered, as not every name suits an archive."""
        names = {group: list(arrays) for group, arrays in self.arrays.items()}
        state = json.dumps(self.state | {"version": VERSION, "names": names}, default=dict)
        members = {
            "state": np.frombuffer(state.encode(), np.uint8),
            "stamp": np.frombuffer(stamp, np.uint8),
        }
        for group, arrays in self.arrays.items():
            for index, array in enumerate(arrays.values()):
                members[f"{group}.{index}"] = array
        return members


def read_state(path: Path) -> dict[str, Any]:
    """Return a checkpoint's JSON as it is stored, without reading its arrays."""
    with _opened(path) as file:
        return _state_in(file)


def _state_in(file: NpzFile) -> dict[str, Any]:
    state: dict[str, Any] = json.loads(file["state"].tobytes())
    if state["version"] not in range(1, VERSION + 1):
        raise ValueError(f"it has version {state['version']}, which needs a later flwr-mvu")
    return state


@contextmanager
def _opened(path: Path) -> Iterator[NpzFile]:
    """Open the archive. Any sign of damage within the block becomes one clear error."""
    try:
        if not path.is_file():
            raise ValueError("it is not a file")
        with path.open("rb") as raw, NpzFile(raw, allow_pickle=False) as file:
            yield file
    except _READ_ERRORS as error:
        raise ValueError(
            f"Cannot read the checkpoint {path}: {error}. Restore it, or use another."
        ) from error


def _rows_as_members(recent: bytes, filed: Filed) -> dict[str, np.ndarray]:
    return {"rows": np.frombuffer(recent, np.uint8), "filed": np.array(filed, np.int64)}


def _filed_in(file: NpzFile) -> Filed:
    return Filed(*file["filed"].tolist())


def _stamp_of(file: NpzFile) -> bytes:
    return bytes(file["stamp"].tobytes()) if "stamp" in file else b""
