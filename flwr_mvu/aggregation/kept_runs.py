"""The folder of the checkpoints that servers keep by default. docs/recovery.md has its rules."""

import datetime
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from flwr_mvu.aggregation.checkpoint import read_state
from flwr_mvu.aggregation.rows import path_of_rows
from flwr_mvu.log import log_once

FOLDER_VARIABLE = "FLWR_MVU_CHECKPOINTS"
MAX_FINISHED = 5
MAX_UNFINISHED = 100
IDENTITY = "identity"
"""The key of a checkpoint that says whose run it is. A file without it is left alone."""
IS_FINISHED = "is_finished"
EARLIER = "earlier"
FIRST_MODEL = "first model"
"""The one entry of an identity that may differ. It only tells one app's runs apart."""
_PRIVATE_FOLDER = 0o700
_LONGEST_APP_NAME = 40

Identity = dict[str, str]
"""All that must be the same for a run to go on with another's checkpoint, each by its name."""


class KeptRun(NamedTuple):
    """A checkpoint in the folder."""

    path: Path
    run: str
    """The id by which the nodes' ledgers know it."""
    identity: Identity
    is_finished: bool
    is_unspent: bool
    earlier: list[str]
    """The names of the files of the runs that its app had finished before, in the same process."""

    @property
    def first_model(self) -> str | None:
        """A hash of the model with which its training began, if it has."""
        return self.identity.get(FIRST_MODEL)

    @property
    def holds_paid_work(self) -> bool:
        """Whether to delete it would lose something that no app has been given."""
        return not (self.is_finished or self.is_unspent)


def checkpoint_folder() -> Path:
    """Return the folder. It is no cache, as what it holds cannot be made again."""
    chosen = os.environ.get(FOLDER_VARIABLE)
    if chosen:
        return Path(chosen).expanduser().absolute()
    all_states = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(all_states) / "flwr-mvu" / "checkpoints"


def kept_runs(folder: Path | None = None) -> list[KeptRun]:
    """Return the runs in this or the usual folder, the last saved first. Nothing is written."""
    saved_at = {}
    for path in (folder or checkpoint_folder()).glob("*.npz"):
        try:
            modified = path.stat().st_mtime_ns
            state = read_state(path)
        except (OSError, ValueError) as error:
            if path.exists():  # Or else another server has just deleted it.
                log_once(str(error))
            continue
        if IDENTITY in state:
            run = KeptRun(
                path,
                state["run"],
                state[IDENTITY],
                state[IS_FINISHED],
                state["is_unspent"],
                state[EARLIER],
            )
            saved_at[modified, path] = run
    return [saved_at[key] for key in sorted(saved_at, reverse=True)]


def new_path(app: str) -> Path:
    """Return the path for a new run's checkpoint, once there is room for one.

    Raises
    ------
    OSError
        If the folder cannot be made, or has too many unfinished runs.
    """
    folder = checkpoint_folder()
    folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
    if sum(run.holds_paid_work for run in kept_runs()) >= MAX_UNFINISHED:
        raise OSError(f"it has {MAX_UNFINISHED} unfinished runs. Delete those that you give up")
    name = re.sub(r"\W+", "-", app, flags=re.ASCII)[:_LONGEST_APP_NAME].strip("-") or "run"
    return folder / f"{name}-{datetime.datetime.now():%Y-%m-%d-%H%M}-{secrets.token_hex(4)}.npz"


def lock_of(path: Path) -> FileLock:
    """Return the lock that a run holds while it uses a checkpoint. It ends with its process."""
    return FileLock(f"{path}.lock", timeout=0, thread_local=False)


def delete_old_runs() -> None:
    """Delete all but the latest few of the runs that no resumed app would need."""
    runs = kept_runs()
    needed = {name for run in runs if not run.is_finished for name in run.earlier}
    dispensable = [run for run in runs if not (run.holds_paid_work or run.path.name in needed)]
    for run in dispensable[MAX_FINISHED:]:
        with suppress(Timeout, OSError):
            delete_run(run.path)


def delete_run(path: Path) -> None:
    """Remove a checkpoint and its lock's file, or raise Timeout if a run is using it."""
    lock = lock_of(path)
    with lock:
        path.unlink(missing_ok=True)
        path_of_rows(path).unlink(missing_ok=True)
        delete_partial_files(path)
    Path(lock.lock_file).unlink(missing_ok=True)


def delete_partial_files(path: Path) -> None:
    """Remove what a server has left that was killed while it saved. Hold the lock for this."""
    for partial in path.parent.glob(f".{path.name}.*.partial"):
        partial.unlink(missing_ok=True)
