"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
import secrets
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

from flwr_mvu.log import log_once

PathLike = str | os.PathLike[str]
_RIGHTS_OF_OTHERS = 0o077
_PRIVATE_CACHES = ("features", "unpacked", "logs")


def cache_dir() -> Path:
    """Return the folder for designed tables, features and downloads."""
    if chosen := os.environ.get("FLWR_MVU_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flwr-mvu"


def private_cache(name: str) -> Path:
    """Return a folder in the cache for what is made from a node's data. Only its owner can enter.

    Any such folder that is open to others is closed first, with all that it holds.
    """
    root = cache_dir()
    if sys.platform == "win32":  # It has no modes, and the default cache is in the user's profile.
        (root / name).mkdir(0o700, parents=True, exist_ok=True)
        return root / name
    try:
        root.mkdir(parents=True, exist_ok=True)
        (root / name).mkdir(0o700, exist_ok=True)
        for folder in (root / each for each in {name, *_PRIVATE_CACHES}):
            if folder.is_dir() and folder.stat().st_mode & _RIGHTS_OF_OTHERS:
                make_private(folder)
        require_private(root / name)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot keep private files in {root}. Set FLWR_MVU_CACHE to a folder of your own, on "
            "a disk that keeps file modes."
        ) from error
    return root / name


def make_private(folder: Path) -> None:
    """Close a folder and all that it holds to other accounts. Links are not followed."""
    folder.chmod(0o700)
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in [*folders, *files]):
            with suppress(FileNotFoundError):  # Another process may be writing here.
                if not path.is_symlink():
                    path.chmod(0o700 if path.is_dir() else 0o600)


@contextmanager
def atomic_write(path: PathLike, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once it is complete and on disk."""
    path = Path(path)
    path.parent.mkdir(0o700 if private else 0o777, parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(0o600 if private else 0o666)
        with partial.open("wb") as file:
            yield file
            sync_file(file)
        partial.replace(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_file(file: IO[Any]) -> None:
    """Put what was written on the disk. On macOS, fsync stops at the disk's own cache."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # Not every file system can.
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def require_private(path: PathLike) -> None:
    """Raise ValueError if other accounts have any right to a secret file or folder.

    A disk that keeps no modes shows those of its mount, and the system enforces them, so it is
    judged alike. Windows has access lists in place of modes, which Python cannot read.
    """
    path = Path(path).expanduser()
    if sys.platform == "win32":
        log_once(f"{path} is secret. Keep it under your user profile, where only you can read it.")
        return
    if path.stat().st_mode & _RIGHTS_OF_OTHERS:
        mode = "700" if path.is_dir() else "600"
        raise ValueError(
            f"{path} is secret, and other accounts have access to it. "
            f"Run: chmod {mode} {shlex.quote(str(path))}\n"
            "If its disk keeps no file modes, use one that does."
        )


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` survive a power cut, where the system allows."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_text(path: PathLike, *, max_bytes: int) -> str:
    """Read UTF-8, -16 or -32, with or without a byte-order mark, or else Windows-1252."""
    if Path(path).stat().st_size > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    data = Path(path).read_bytes()
    encoding = unicode_encoding(data)
    try:
        return data.decode(encoding, "strict" if encoding == "utf-8-sig" else "replace")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def unicode_encoding(start: bytes) -> str:
    """Return the form of Unicode that a file's first bytes point to."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"
