"""From the name of a class's folder to its label, alike on every node."""

import logging
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from flwr_mvu.files import read_text
from flwr_mvu.per_example.task import note_finding
from flwr_mvu.vision.formats import CLASSES

CLASS_LIST = "classes.txt"
_CURE = (
    f"Move stray folders away, or list all classes in {CLASS_LIST} there, one a line, in the same "
    "order on every node."
)
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_CIFAR_CLASSES = (
    *("airplane", "automobile", "bird", "cat", "deer"),
    *("dog", "frog", "horse", "ship", "truck"),
)
_CIFAR_ALIASES = {"plane": "airplane", "aeroplane": "airplane", "car": "automobile"}
logger = logging.getLogger(__name__)


def class_labels(
    folder: Path, names: Collection[str], shared: bool, classes: Sequence[str] = ()
) -> dict[str, int]:
    """Return the label of each class name in `folder`, whatever its case.

    The app's `classes` decide, or else the folder's own list. Unless all nodes have `shared` the
    folder, a label follows from its own name alone, and a name without one is left out.
    """
    order = _listed(folder, classes)
    if order:
        labels = {name: order.index(_plain(name)) for name in names if _plain(name) in order}
    elif shared:
        labels = _shared_labels(folder, names)
    else:
        labels = _usual_labels(folder, names)
    if unknown := sorted(set(names) - set(labels)):
        cause = f"{folder} has the class {unknown[0]!r}, which has no label. {_CURE}"
        if shared or not labels:
            raise ValueError(cause)
        note_finding("unknown classes", f"Left out the images of {len(unknown)} class(es). {cause}")
    return labels


def _usual_labels(folder: Path, names: Collection[str]) -> dict[str, int]:
    """Label the names of digits and of CIFAR-10's classes."""
    digits = {name: _digit(_plain(name)) for name in names}
    found = {name: _cifar_label(_plain(name)) if n is None else n for name, n in digits.items()}
    labels = {name: label for name, label in found.items() if label is not None}
    has_both_kinds = len({digits[name] is None for name in labels}) > 1
    if has_both_kinds or _merges(labels):
        note_finding("merged classes", f"Classes of {folder} may share a label. {_CURE}")
    return labels


def _shared_labels(folder: Path, names: Collection[str]) -> dict[str, int]:
    """All nodes see the same names here, so those may decide together."""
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
        logger.warning(
            f"The classes of {folder} are numbered in order, so a node with other classes would "
            f"give them other labels. List all classes in {CLASS_LIST} there, one a line, in the "
            "same order on every node."
        )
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


def _listed(folder: Path, classes: Sequence[str]) -> list[str]:
    """Return the app's classes or those of the folder's list, in order. There may be none."""
    path = next((each for each in folder.iterdir() if each.name.lower() == CLASS_LIST), None)
    owner: object = "The app"
    if path and not classes:
        owner = path
        classes = read_text(path, max_bytes=2**16).splitlines()
    plain = (_plain(name.strip("\x1a\ufeff")) for name in classes)
    order = [name for name in plain if name]
    if len(set(order)) < len(order):
        raise ValueError(f"{owner} lists a class twice. Name each once.")
    if len(order) > CLASSES:
        raise ValueError(f"{owner} lists more than {CLASSES} classes. Remove the others.")
    return order
