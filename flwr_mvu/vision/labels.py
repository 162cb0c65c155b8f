"""From the name of a class's folder to its label, alike on every node."""

import logging
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from flwr_mvu.files import read_text
from flwr_mvu.vision.formats import CLASSES

CLASS_LIST = "classes.txt"
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_CIFAR_CLASSES = (
    *("airplane", "automobile", "bird", "cat", "deer"),
    *("dog", "frog", "horse", "ship", "truck"),
)
_CIFAR_ALIASES = {"plane": "airplane", "aeroplane": "airplane", "car": "automobile"}
logger = logging.getLogger(__name__)


def class_labels(folder: Path, names: Collection[str], shared: bool) -> dict[str, int]:
    """Return the label of each class name in `folder`, whatever its case.

    Unless all nodes have `shared` this folder, no label may depend on which classes it lacks.
    """
    if listed := next((p for p in folder.iterdir() if p.name.lower() == CLASS_LIST), None):
        return _listed(listed, names)
    for number in (_digit, _cifar_label):
        known = {name: label for name in names if (label := number(_plain(name))) is not None}
        strangers = sorted(set(names) - set(known))
        if not strangers and not _merges(known):
            return known
        is_from_one = number is _digit and strangers == [str(CLASSES)]
        if len(known) > max(len(strangers), 2) and strangers and not is_from_one:
            raise ValueError(
                f"{folder} has the class {strangers[0]!r}, unlike the others. Move it away, or "
                f"list all classes in {CLASS_LIST}, one a line."
            )
    order = sorted(set(map(_plain, names)))
    if len(order) < CLASSES:
        advice = (
            f"The classes of {folder} are numbered in order, so a node with other classes would "
            f"give them other labels. List all classes in {CLASS_LIST} there, one a line, in the "
            "same order on every node."
        )
        if not shared:
            raise ValueError(advice)
        logger.warning(advice)
    return {name: order.index(_plain(name)) for name in names}


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _merges(labels: dict[str, int]) -> bool:
    """Tell whether names such as "a1" and "b1" have got one label. "1" and "01" may."""
    numbered = {name: label for name, label in labels.items() if re.search(r"\d", name)}
    stems = {(label, re.sub(r"[\W\d_]", "", _plain(name))) for name, label in numbered.items()}
    return len(stems) > len({label for label, _ in stems})


def _digit(name: str) -> int | None:
    """Read 3, 03, "three", "3 - three" or "class_3"."""
    if name in _DIGITS:
        return _DIGITS.index(name)
    found = re.fullmatch(r"\D*0*(\d)\D*", name)
    return int(found[1]) if found else None


def _cifar_label(name: str) -> int | None:
    name = _CIFAR_ALIASES.get(name.removesuffix("s"), name.removesuffix("s"))
    return _CIFAR_CLASSES.index(name) if name in _CIFAR_CLASSES else None


def _listed(path: Path, names: Collection[str]) -> dict[str, int]:
    lines = (
        _plain(line.strip("\x1a\ufeff")) for line in read_text(path, max_bytes=2**16).splitlines()
    )
    order = [line for line in lines if line]
    if len(set(order)) < len(order):
        raise ValueError(f"{path} lists a class twice. Keep one line for each.")
    if unlisted := sorted(name for name in names if _plain(name) not in order):
        raise ValueError(f"{path} lacks the class {unlisted[0]!r}. Add a line, on every node.")
    return {name: order.index(_plain(name)) for name in names}
