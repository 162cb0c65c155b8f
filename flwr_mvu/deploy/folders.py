"""What the folders of a node and of a federation have in common."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from flwr_mvu.files import require_private, sync_folder

_LOCK = "running.lock"


@contextlib.contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a folder that only its owner can enter. It becomes `folder` once it is complete."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} exists, and is left as it is. Choose a new or empty folder.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    is_given = folder.exists()  # Its parent may be another user's.
    draft = Path(tempfile.mkdtemp(prefix=".new-", dir=folder if is_given else folder.parent))
    try:
        require_private(draft)  # Before it holds a key: its disk may keep no modes.
        (draft / ".gitignore").write_text("# This folder holds secret keys.\n*\n")
        yield draft
        if is_given:
            folder.chmod(0o700)
            for each in draft.iterdir():
                each.rename(folder / each.name)
        else:
            os.rename(draft, folder)
        sync_folder(folder if is_given else folder.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def only_process(folder: Path, patience: float = 3) -> Iterator[None]:
    """Hold the folder's lock, which ends with the process. SQLite has one on every system."""
    with contextlib.closing(sqlite3.connect(folder / _LOCK, patience)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise BlockingIOError(f"{folder} is running already. Stop that first.") from None
        yield


def is_running(folder: Path) -> bool:
    try:
        with only_process(folder, 0.2):
            return False
    except BlockingIOError:
        return True
