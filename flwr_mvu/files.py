"""Reading text as people save it, writing files whole or not at all, and keeping them private.

Every package may use this module. It is the one place where an encoding is detected.
"""

import math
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
BYTE_ORDER_MARK = "\ufeff"
END_OF_FILE_MARKS = "\x1a\0"
"""Ctrl-Z and NUL, with which some programs end a text file."""

# In the order of preference. Code pages cannot be told apart in a short text, so there is one.
_ENCODINGS = ("utf_32", "utf_16", "utf_8", "cp1252")
_PRIVATE_FOLDER = 0o700
_PRIVATE_FILE = 0o600
_ORDINARY_FOLDER = 0o777
_ORDINARY_FILE = 0o666
_RIGHTS_OF_OTHERS = 0o077
_PRIVATE_CACHES = ("features", "unpacked", "logs")


def detect_encoding(data: bytes) -> str | None:
    """Return the encoding of a text that somebody saved, or None if it has no usual one.

    The usual ones are UTF-8, Windows-1252, and UTF-16 and UTF-32 with a byte-order mark. Unicode
    comes first wherever it fits, as a short text looks plausible in many encodings.

    Examples
    --------
    >>> detect_encoding("Größe".encode("cp1252"))
    'cp1252'
    >>> detect_encoding("5 µg".encode())
    'utf-8'
    """
    from charset_normalizer import from_bytes

    matches = from_bytes(
        data, cp_isolation=list(_ENCODINGS), threshold=math.inf, preemptive_behaviour=False
    )
    fitting = {name for match in matches for name in match.could_be_from_charset}
    return next((name.replace("_", "-") for name in _ENCODINGS if name in fitting), None)


def read_text(path: PathLike, *, max_bytes: int) -> str:
    """Return the text of a file that somebody saved, without the marks at its start and end.

    Raises
    ------
    ValueError
        If the file has more than `max_bytes`, or is no text in a usual encoding.
    """
    with Path(path).open("rb") as file:
        data = file.read(max_bytes + 1)  # A device or a pipe states no size, and may have no end.
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    no_text = f"{path} is no text, or has an unusual encoding. Save it as UTF-8."
    encoding = detect_encoding(data)
    if encoding is None:
        raise ValueError(no_text)
    text = data.decode(encoding).removeprefix(BYTE_ORDER_MARK).rstrip(END_OF_FILE_MARKS)
    if "\0" in text:
        raise ValueError(no_text)
    return text


@contextmanager
def atomic_write(path: PathLike, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once it is complete and on disk.

    With `private`, only the owner can read the file, or enter its folder if that is new.
    """
    path = Path(path)
    path.parent.mkdir(_PRIVATE_FOLDER if private else _ORDINARY_FOLDER, parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(_PRIVATE_FILE if private else _ORDINARY_FILE)
        with partial.open("wb") as file:
            yield file
            sync_file(file)
        partial.replace(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_file(file: IO[Any]) -> None:
    """Put what was written on the disk."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # There, fsync stops at the disk's own cache.
        import fcntl

        with suppress(OSError):  # Not every file system can.
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` survive a power cut, where the system allows."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def cache_dir() -> Path:
    """Return the folder for designed tables, features and downloads."""
    chosen = os.environ.get("FLWR_MVU_CACHE")
    if chosen:
        return Path(chosen).expanduser().absolute()
    all_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(all_caches) / "flwr-mvu"


def private_cache(name: str) -> Path:
    """Return a folder in the cache for what is made from a node's data. Only its owner can enter.

    Any such folder that is open to others is closed first, with all that it holds.
    """
    root = cache_dir()
    folder = root / name
    if sys.platform == "win32":  # It has no modes, and the default cache is in the user's profile.
        folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
        return folder
    try:
        root.mkdir(parents=True, exist_ok=True)
        folder.mkdir(_PRIVATE_FOLDER, exist_ok=True)
        for cache_name in {name, *_PRIVATE_CACHES}:
            cache = root / cache_name
            if cache.is_dir() and _is_open_to_others(cache):
                make_private(cache)
        require_private(folder)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot keep private files in {root}. Set FLWR_MVU_CACHE to a folder of your own, on "
            "a disk that keeps file modes."
        ) from error
    return folder


def make_private(folder: Path) -> None:
    """Close a folder and all that it holds to other accounts. Links are not followed."""
    folder.chmod(_PRIVATE_FOLDER)
    for parent, folders, files in os.walk(folder):
        for name in folders + files:
            path = Path(parent, name)
            with suppress(FileNotFoundError):  # Another process may be writing here.
                if not path.is_symlink():
                    path.chmod(_private_mode(path))


def require_private(path: PathLike) -> None:
    """Raise ValueError if other accounts have any right to a secret file or folder.

    A disk that keeps no modes shows those of its mount, and the system enforces them, so it is
    judged alike. Windows has access lists in place of modes, which Python cannot read.
    """
    path = Path(path).expanduser()
    if sys.platform == "win32":
        log_once(f"{path} is secret. Keep it under your user profile, where only you can read it.")
        return
    if _is_open_to_others(path):
        raise ValueError(
            f"{path} is secret, and other accounts have access to it. "
            f"Run: chmod {_private_mode(path):o} {shlex.quote(str(path))}\n"
            "If its disk keeps no file modes, use one that does."
        )


def _is_open_to_others(path: Path) -> bool:
    return bool(path.stat().st_mode & _RIGHTS_OF_OTHERS)


def _private_mode(path: Path) -> int:
    return _PRIVATE_FOLDER if path.is_dir() else _PRIVATE_FILE
