"""What the folders of a node and of a federation share: a safe creation, and a lock."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from flwr_mvu.files import require_private, sync_folder

_LOCK_FILE = "running.lock"
_START_PATIENCE_SECONDS = 3.0
_PROBE_PATIENCE_SECONDS = 0.2
"""Long enough for another call of `is_running` to let go of the lock."""


@contextlib.contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a draft that only its owner can enter. It becomes `folder` once it is complete."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} exists, and is left as it is. Choose a new or empty folder.")
    folder.parent.mkdir(parents=True, exist_ok=True)

    # An empty folder that was made for us may lie in one that is another user's.
    was_made_for_us = folder.exists()
    writable = folder if was_made_for_us else folder.parent
    draft = Path(tempfile.mkdtemp(prefix=".new-", dir=writable))
    try:
        require_private(draft)  # Before it holds a key: its disk may keep no modes.
        (draft / ".gitignore").write_text("# This folder holds secret keys.\n*\n")
        yield draft
        if was_made_for_us:
            folder.chmod(0o700)
            for path in draft.iterdir():
                path.rename(folder / path.name)
        else:
            draft.rename(folder)
        sync_folder(writable)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def only_process(folder: Path, patience: float = _START_PATIENCE_SECONDS) -> Iterator[None]:
    """Hold the folder's lock, which the system releases if the process dies.

    Raises
    ------
    BlockingIOError
        If another process still holds it after `patience` seconds.
    """
    try:
        held = filelock.FileLock(folder / _LOCK_FILE).acquire(timeout=patience)
    except filelock.Timeout:
        raise BlockingIOError(f"{folder} is running already. Stop that first.") from None
    with held:
        yield


def is_running(folder: Path) -> bool:
    """Return whether a process serves this node's or federation's folder."""
    try:
        with only_process(folder, patience=_PROBE_PATIENCE_SECONDS):
            return False
    except BlockingIOError:
        return True
