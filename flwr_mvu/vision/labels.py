"""From the name of a class's folder to its label, alike on every node.

In a node's own folder, a label follows from the class's name and a fixed list alone. If it depended
on which other classes the node has, one image could change the labels of all others.
"""

import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from flwr_mvu.files import read_text
from flwr_mvu.per_example.task import note_finding
from flwr_mvu.vision.formats import CLASSES

CLASS_LIST = "classes.txt"
_MAX_LIST_BYTES = 2**16
_CURE = (
    f"Move stray folders away, or list all classes in {CLASS_LIST} there, one a line, in the same "
    "order on every node."
)
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_CIFAR_CLASSES = (
    "airplane",
    "automobile",
    "bird",
    "cat",
    "deer",
    "dog",
    "frog",
    "horse",
    "ship",
    "truck",
)
_CIFAR_ALIASES = {"plane": "airplane", "aeroplane": "airplane", "car": "automobile"}
logger = logging.getLogger(__name__)


def class_labels(
    folder: Path, names: Collection[str], *, shared: bool, classes: Sequence[str] = ()
) -> dict[str, int]:
    """Return the label of each class name, whatever its case.

    Parameters
    ----------
    folder : Path
        The folder that holds `train/`, and perhaps `classes.txt`.
    names : collection of str
        The names of the class folders that were found.
    shared : bool
        Whether all nodes read this one folder. If not, a name without a label is left out.
    classes : sequence of str
        The app's list of all classes, which takes the place of `classes.txt`.

    Raises
    ------
    ValueError
        If a name in a shared folder has no label, or if no name has one.
    """
    listed = _listed_classes(folder, classes)
    if listed:
        labels = _labels_by(lambda name: listed.index(name) if name in listed else None, names)
    elif shared:
        labels = _shared_labels(folder, names)
    else:
        labels = _usual_labels(folder, names)
    unknown = sorted(set(names) - set(labels))
    if unknown:
        cause = f"{folder} has the class {unknown[0]!r}, which has no label. {_CURE}"
        if shared or not labels:
            raise ValueError(cause)
        note_finding("unknown classes", f"Left out the images of {len(unknown)} class(es). {cause}")
    return labels


def _listed_classes(folder: Path, classes: Sequence[str]) -> list[str]:
    """Return the app's classes, or else those of the folder's list. There may be none."""
    source = "The app"
    list_files = [path for path in folder.iterdir() if path.name.lower() == CLASS_LIST]
    if list_files and not classes:
        source = str(list_files[0])
        classes = read_text(list_files[0], max_bytes=_MAX_LIST_BYTES).splitlines()
    lines = [_normalised(name) for name in classes]
    listed = [name for name in lines if name]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{source} lists a class twice. Name each once.")
    if len(listed) > CLASSES:
        raise ValueError(f"{source} lists more than {CLASSES} classes. Remove the others.")
    return listed


def _usual_labels(folder: Path, names: Collection[str]) -> dict[str, int]:
    """Return the labels of those names that are digits or CIFAR-10's classes."""
    digits = _labels_by(_digit_label, names)
    cifar_classes = _labels_by(_cifar_label, names)
    labels = cifar_classes | digits
    if (digits and cifar_classes) or _merges_classes(labels):
        note_finding("merged classes", f"Classes of {folder} may share a label. {_CURE}")
    return labels


def _shared_labels(folder: Path, names: Collection[str]) -> dict[str, int]:
    """Return the usual labels if all names have one, and else number the names in order.

    All nodes see the same names here, so a label may depend on the other names.
    """
    for label_of in (_digit_label, _cifar_label):
        labels = _labels_by(label_of, names)
        strays = sorted(set(names) - set(labels))
        if not strays and not _merges_classes(labels):
            return labels
        counts_from_one = label_of is _digit_label and strays == [str(CLASSES)]
        most_are_usual = len(labels) > max(len(strays), 2)
        if strays and most_are_usual and not counts_from_one:
            raise ValueError(
                f"{folder} has the class {strays[0]!r}, unlike the others. Move it away, or "
                f"list all classes in {CLASS_LIST}, one a line."
            )
    in_order = sorted({_normalised(name) for name in names})
    if len(in_order) < CLASSES:
        logger.warning(
            f"The classes of {folder} are numbered in order, so a node with other classes would "
            f"give them other labels. List all classes in {CLASS_LIST} there, one a line, in the "
            "same order on every node."
        )
    return _labels_by(in_order.index, names)


def _labels_by(label_of: Callable[[str], int | None], names: Collection[str]) -> dict[str, int]:
    """Return the label of each name to whose normalised form `label_of` gives one."""
    labels = {name: label_of(_normalised(name)) for name in names}
    return {name: label for name, label in labels.items() if label is not None}


def _normalised(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _merges_classes(labels: dict[str, int]) -> bool:
    """Return whether names such as "a1" and "b1" have got one label. "1" and "01" may."""
    letters_by_label: dict[int, set[str]] = {}
    for name, label in labels.items():
        if re.search(r"\d", name):
            letters = re.sub(r"[\W\d_]", "", _normalised(name))
            letters_by_label.setdefault(label, set()).add(letters)
    return any(len(spellings) > 1 for spellings in letters_by_label.values())


def _digit_label(name: str) -> int | None:
    """Return the digit in a name such as "3", "03", "three", "3 - three" or "class_3"."""
    if name in _DIGITS:
        return _DIGITS.index(name)
    match = re.fullmatch(r"\D*0*(\d)\D*", name)
    return int(match[1]) if match else None


def _cifar_label(name: str) -> int | None:
    singular = name.removesuffix("s")
    usual_name = _CIFAR_ALIASES.get(singular, singular)
    return _CIFAR_CLASSES.index(usual_name) if usual_name in _CIFAR_CLASSES else None
