"""Finding the folder that holds a data set, at or below the path that the user gave."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from flwr_mvu.vision.archives import is_archive, unpacked
from flwr_mvu.vision.class_folders import split_folders, subfolders
from flwr_mvu.vision.formats import CIFAR_BATCHES, IDX_NAMES, has_published_files

_MAX_DEPTH = 4
_MAX_FOLDERS_PER_LEVEL = 2000
_OWN_NAME = {"mnist": "mnist", "cifar10": "cifar"}
_OTHER_NAMES = {
    "mnist": re.compile(r"cifar|fashion|\b[efkq]mnist", re.IGNORECASE),
    "cifar10": re.compile(r"mnist|cifar.?100", re.IGNORECASE),
}
"""Data sets that have the same layout, and so could be taken for the one that is wanted."""
_PUBLISHED_LAYOUT = {
    "mnist": f"the files {', '.join(IDX_NAMES['train'] + IDX_NAMES['test'])}, gzipped or not",
    "cifar10": f"torchvision's {CIFAR_BATCHES}/",
}


def find_folder(dataset: str, root: Path) -> Path:
    """Return the folder with the data set's files: below `root`, or else in its archives.

    Raises
    ------
    ValueError
        If there is no such folder, or no single best one.
    """
    if not root.exists():
        raise ValueError(f"There is no folder {root}. Check the path.")
    if root.name == CIFAR_BATCHES:
        return root.parent
    folder = _best_folder(dataset, root) if root.is_dir() else None
    if folder is None:
        archives = _archives(dataset, root)
        folder = _best_folder(dataset, unpacked(archives)) if archives else None
    if folder is None:
        raise ValueError(
            f"Found no {dataset} training and test set in {root}. Give a folder, or a zip or tar "
            f"archive, with {_PUBLISHED_LAYOUT[dataset]}, or with images in train/<class>/ and "
            "test/<class>/."
        )
    return folder


def _archives(dataset: str, root: Path) -> list[Path]:
    """Return the archive that `root` is, or those that lie directly in it."""
    if not root.is_dir():
        return [root] if is_archive(root) else []
    archives = sorted(path for path in root.iterdir() if is_archive(path))
    return [path for path in archives if not _OTHER_NAMES[dataset].search(path.name)]


def _best_folder(dataset: str, root: Path) -> Path | None:
    """Return the candidate that is named after the data set, and then the nearest to `root`."""

    def rank(folder: Path) -> tuple[bool, int]:
        relative = folder.relative_to(root)
        is_named = _OWN_NAME[dataset] in str(relative).lower()
        return not is_named, len(relative.parts)

    folders = sorted(_candidates(dataset, root), key=rank)
    if len(folders) > 1 and rank(folders[0]) == rank(folders[1]):
        raise ValueError(
            f"{root} holds several data sets: {folders[0]} and {folders[1]}. Give one."
        )
    return folders[0] if folders else None


def _candidates(dataset: str, root: Path) -> Iterator[Path]:
    """Yield each folder, down to `_MAX_DEPTH`, that has a training set in a known layout."""
    level = [root]
    for _ in range(_MAX_DEPTH + 1):
        below = []
        for folder in level[:_MAX_FOLDERS_PER_LEVEL]:
            with suppress(PermissionError):
                splits = split_folders(folder)
                if "train" in splits or has_published_files(dataset, folder):
                    yield folder
                below += [path for path in subfolders(folder) if path not in splits.values()]
        level = [path for path in below if not _OTHER_NAMES[dataset].search(path.name)]
