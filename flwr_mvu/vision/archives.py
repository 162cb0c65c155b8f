"""Unpacking a data set's zip and tar archives into the private cache, within limits on size."""

import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from flwr_mvu.files import make_private, private_cache
from flwr_mvu.progress import say
from flwr_mvu.vision.cache import files_digest

MAX_UNPACKED_BYTES = 2**32
MAX_MEMBERS = 10**6
_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
_UNPACKING_ERRORS = (
    EOFError,
    RuntimeError,
    lzma.LZMAError,
    shutil.ReadError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)


def is_archive(path: Path) -> bool:
    """Return whether `path` is a zip or tar file that is not hidden, going by its name."""
    name = path.name.lower()
    return name.endswith(_SUFFIXES) and not name.startswith(".") and path.is_file()


def unpacked(archives: Sequence[Path]) -> Path:
    """Return a private folder with the contents of all these archives. They are unpacked once.

    Raises
    ------
    ValueError
        If an archive is damaged, exceeds `MAX_MEMBERS` or `MAX_UNPACKED_BYTES`, or has a path that
        leads out of its folder.
    """
    folder = private_cache("unpacked") / files_digest(archives)
    if folder.exists():
        return folder
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch, "draft")
        draft.mkdir()
        for archive in archives:
            _unpack(archive, draft)
        make_private(draft)
        with suppress(OSError):  # Another process was first.
            draft.rename(folder)
    return folder


def _unpack(archive: Path, folder: Path) -> None:
    say(f"Unpacking {archive.name}.")
    try:
        _check_members(archive)
        if _is_zip(archive):
            shutil.unpack_archive(archive, folder, "zip")
        else:
            shutil.unpack_archive(archive, folder, "tar", filter="data")
    except _UNPACKING_ERRORS as error:
        raise ValueError(f"Cannot unpack {archive} ({error}). Fetch it anew.") from error


def _check_members(archive: Path) -> None:
    """Raise ValueError at the first member that exceeds a limit or may leave the folder."""
    total_bytes = 0
    for count, (name, size) in enumerate(_members(archive), start=1):
        total_bytes += size
        if count > MAX_MEMBERS or total_bytes > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"{archive} holds over {MAX_MEMBERS:,} files or {MAX_UNPACKED_BYTES:,} bytes. "
                "Unpack it yourself."
            )
        # shutil would skip such a member of a zip file in silence.
        if ".." in name or PureWindowsPath(name).anchor:
            raise ValueError(
                f"{archive} holds {name!r}, which may lead out of its folder. If you trust the "
                "archive, unpack it yourself."
            )


def _members(archive: Path) -> Iterator[tuple[str, int]]:
    """Yield the name and the unpacked size of each member."""
    if _is_zip(archive):
        with zipfile.ZipFile(archive) as zipped:
            yield from ((member.filename, member.file_size) for member in zipped.infolist())
    else:
        with tarfile.open(archive) as tar:
            yield from ((member.name, member.size) for member in tar)


def _is_zip(archive: Path) -> bool:
    return archive.suffix.lower() == ".zip"
