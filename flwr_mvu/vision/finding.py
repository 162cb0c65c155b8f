"""Finding a data set below a folder, as downloads and archives lay it out."""

import contextlib
import hashlib
import itertools
import re
import tarfile
import tempfile
import zipfile
import zlib
from pathlib import Path

from flwr_mvu.files import make_private, private_cache
from flwr_mvu.progress import track
from flwr_mvu.vision.class_folders import split_folders, subfolders
from flwr_mvu.vision.formats import CIFAR_BATCHES, idx_files

MAX_UNPACKED_BYTES, MAX_MEMBERS = 2**32, 10**6
_MAX_DEPTH, _MAX_FOLDERS = 4, 2000
_ARCHIVE = re.compile(r"[^.].*\.(zip|tgz|tar|tar\.(gz|xz|bz2))", re.IGNORECASE)
_OTHER_DATA = {
    "mnist": re.compile(r"cifar|fashion|\b[efkq]mnist", re.IGNORECASE),
    "cifar10": re.compile(r"mnist|cifar.?100", re.IGNORECASE),
}


def find_folder(dataset: str, root: Path) -> Path:
    """Return the folder that holds the data set's files. Archives are a last resort."""
    if not root.exists():
        raise ValueError(f"There is no folder {root}. Check the path.")
    if root.name == CIFAR_BATCHES:
        return root.parent
    found = _search(dataset, root) if root.is_dir() else None
    if not (found and _is_whole(found)):
        paths = sorted(root.iterdir()) if root.is_dir() else [root]
        packed = [path for path in paths if _ARCHIVE.fullmatch(path.name) and path.is_file()]
        if archives := [p for p in packed if p == root or not _OTHER_DATA[dataset].search(p.name)]:
            found = _search(dataset, _unpacked(archives)) or found
    if not found:
        raise ValueError(
            f"Found no {dataset} training and test set in {root}. Give a folder or an archive with "
            "IDX files, torchvision's download, or train/<class>/ and test/<class>/ images."
        )
    return found


def _is_whole(folder: Path) -> bool:
    has_batches = (folder / CIFAR_BATCHES).is_dir()
    return has_batches or len(idx_files(folder)) == 4 or len(split_folders(folder)) == 2


def _search(dataset: str, root: Path) -> Path | None:
    """Return the best folder: whole, then named after the data set, then nearest to `root`."""
    ranks, level = {}, [root]
    for depth in range(_MAX_DEPTH + 1):
        below = []
        for folder in level[:_MAX_FOLDERS]:
            with contextlib.suppress(PermissionError):
                has_files = (
                    idx_files(folder) if dataset == "mnist" else (folder / CIFAR_BATCHES).is_dir()
                )
                splits = split_folders(folder)
                if has_files or splits:
                    is_named = dataset[:5] in str(folder.relative_to(root)).lower()
                    ranks[folder] = not _is_whole(folder), not is_named, not has_files, depth
                below += [path for path in subfolders(folder) if path not in splits.values()]
        level = [path for path in below if not _OTHER_DATA[dataset].search(path.name)]
    best = [folder for folder, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise ValueError(f"{root} holds several data sets: {best[0]} and {best[1]}. Give one.")
    return best[0] if best else None


def _unpacked(archives: list[Path]) -> Path:
    """Return a folder in the cache with the contents of all these archives."""
    stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in archives]
    folder = private_cache("unpacked") / hashlib.sha256(repr(stamps).encode()).hexdigest()[:24]
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (draft := Path(scratch, "draft")).mkdir()
            for path in archives:
                _unpack(path, draft)
            make_private(draft)
            with contextlib.suppress(OSError):  # Another process was first.
                draft.rename(folder)
    return folder


def _unpack(path: Path, folder: Path) -> None:
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                _check_size(path, [member.file_size for member in zipped.infolist()])
                for name in track(zipped.namelist(), f"Unpacking {path.name}"):
                    zipped.extract(name, folder)
        else:
            with tarfile.open(path) as tar:
                members = list(itertools.islice(tar, MAX_MEMBERS + 1))
                _check_size(path, [member.size for member in members])
                for member in track(members, f"Unpacking {path.name}"):
                    tar.extract(member, folder, filter="data")
    except (EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError, zlib.error) as error:
        raise ValueError(f"Cannot unpack {path} ({error}). Fetch it anew.") from error


def _check_size(path: Path, sizes: list[int]) -> None:
    if len(sizes) > MAX_MEMBERS or sum(sizes) > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{path} holds over {MAX_MEMBERS:,} files or {MAX_UNPACKED_BYTES:,} bytes. Unpack it "
            "yourself."
        )
