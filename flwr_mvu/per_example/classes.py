"""Labels for torchvision's class folders that follow from a class's name and the app's list.

torchvision numbers the folders that it finds, so one new folder would change other rows' labels.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.isolation.reachable import reachable
from flwr_mvu.per_example.task import refuse_or_note

_GUIDE = "See 'Class folders' in docs/guide.md."
_NOT_FIXED = (
    "An ImageFolder or DatasetFolder numbers the folders of this node, so one record can change "
    "the labels of others, and epsilon does not hold. Write the names of all classes into the "
    f'app, and pass them as classes=["cat", "dog"]. {_GUIDE}'
)
_NO_FOLDERS = f"classes= needs an ImageFolder or a DatasetFolder. Leave it out. {_GUIDE}"
_NOT_NAMES = f"classes must be a list of distinct folder names. {_GUIDE}"


@contextmanager
def fixed_classes(dataset: Any, classes: Sequence[str] | None) -> Iterator[None]:
    """Within the block, label the rows of all class folders by their class's place in `classes`.

    Reading a row of another class raises. No refusal depends on what the folders hold.

    Parameters
    ----------
    dataset : object
        A data set or a loader, which may be or hold an `ImageFolder` or a `DatasetFolder`.
    classes : list of str, or None
        The names of all classes. With None, a real node refuses a data set with class folders.
    """
    folders = _class_folders(dataset)
    if classes is not None:
        _check_names(classes)
        if not folders:
            raise UnsupportedAppError(_NO_FOLDERS)
    are_from_the_data = any(classes is None or classes is folder.classes for folder in folders)
    if are_from_the_data:
        refuse_or_note("classes", _NOT_FIXED)
    with ExitStack() as stack:
        if classes is not None:
            for folder in folders:
                stack.enter_context(_relabelled(folder, classes))
        yield


def _check_names(classes: object) -> None:
    """Refuse all but a list or a tuple of distinct names. A set has no order that nodes share."""
    if not isinstance(classes, list | tuple) or not all(isinstance(name, str) for name in classes):
        raise UnsupportedAppError(_NOT_NAMES)
    if not classes or len(set(classes)) < len(classes):
        raise UnsupportedAppError(_NOT_NAMES)


def _class_folders(dataset: Any) -> list[Any]:
    """Return the class folders that `dataset` is or holds, as a loader or a subset does."""
    module = sys.modules.get("torchvision.datasets.folder")
    if module is None:
        return []
    return [each for each in reachable([dataset]) if isinstance(each, module.DatasetFolder)]


@contextmanager
def _relabelled(folder: Any, classes: Sequence[str]) -> Iterator[None]:
    """Swap the folder's own lists, as subclasses read those and may ignore a `target_transform`."""
    own_labels = folder.class_to_idx
    names = {own_label: name for name, own_label in own_labels.items()}
    fixed_labels = {}
    for label, name in enumerate(classes):
        if name in own_labels:
            fixed_labels[own_labels[name]] = label
    label_of = partial(_fixed_label, fixed_labels, names)

    def sample_of(sample: tuple[str, int]) -> tuple[str, int]:
        path, own_label = sample
        return path, label_of(own_label)

    converters: dict[str, Callable[[Any], Any]] = {
        "samples": sample_of,
        "imgs": sample_of,
        "targets": label_of,
    }
    saved = {name: value for name, value in vars(folder).items() if name in converters}
    for name, items in saved.items():
        setattr(folder, name, _LazyList(items, converters[name]))
    try:
        yield
    finally:
        vars(folder).update(saved)


def _fixed_label(labels: Mapping[int, int], names: Mapping[int, str], own_label: int) -> int:
    if int(own_label) not in labels:
        name = names.get(int(own_label))
        raise ValueError(f"Its class {name!r} is not in classes=. Rename or remove the folder.")
    return labels[int(own_label)]


class _LazyList(Sequence[Any]):
    """A list whose items are converted when they are read, so that each can fail by itself."""

    def __init__(self, items: Sequence[Any], convert: Callable[[Any], Any]) -> None:
        self._items = items
        self._convert = convert

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._convert(self._items[index])
