"""What a run has changed in its strategy and its configs, which a resumed run must have again.

All attributes are followed alike, be they an app's own or those of Flower's optimiser. One that the
run has not changed is a setting, and is not stored, unless it holds arrays of about a model's size.
An app may draw those anew each time, as it does its first model.
"""

import inspect
import weakref
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from flwr_mvu.flower.server.interception import is_library_class
from flwr_mvu.flower.server.stored_values import ABSENT, LostError, Stored, TrackedValue
from flwr_mvu.log import logger

_CONFIGS = ("config", "evaluate_config")
_MODELS_IN_AN_ATTRIBUTE = 4
_SMALL_BYTES = 2**20
"""An attribute that is larger than both, and does not change, is taken for a data set."""
_STATE_DICT = "state_dict()"
"""Stands among a strategy's attributes for what its method of that name returns."""


class StrategyState:
    """The state of a private strategy, of the one that it wraps, and of a run's two configs.

    Parameters
    ----------
    inner : object
        The wrapped strategy. How many nodes it waits for is left to each run.
    outer : object
        The private strategy, of which an app may have a subclass.
    librarys_own : collection of str
        The attributes of that which are not the subclass's.
    """

    def __init__(self, inner: object, outer: object, librarys_own: Collection[str]) -> None:
        self._strategies = {
            "strategy": _Attributes(inner, ["min_available_nodes"]),
            "wrapper": _Attributes(weakref.proxy(outer), librarys_own),
        }
        self._owners = {name: _Owner(name) for name in (*self._strategies, *_CONFIGS)}

    @contextmanager
    def running(self, model_bytes: int, *configs: MutableMapping[str, Any]) -> Iterator[None]:
        """Return the block of a run with this train config and this evaluate config."""
        largest = max(_MODELS_IN_AN_ATTRIBUTE * model_bytes, _SMALL_BYTES)
        values = dict(zip(_CONFIGS, configs, strict=True))
        values.update(self._strategies)
        for name, owner in self._owners.items():
            owner.begin(values[name], largest if name in self._strategies else 0)
        try:
            yield
        except BaseException:
            self.changes()  # A run that resumes with these objects must know what to undo.
            raise

    def changes(self) -> Stored:
        """Return what has changed so far. Later changes do not reach the arrays of that."""
        by_owner = {name: owner.changes() for name, owner in self._owners.items()}
        arrays = {key: array for each in by_owner.values() for key, array in each.arrays.items()}
        return Stored({name: each.tree for name, each in by_owner.items()}, arrays)

    def restore(self, changes: Stored) -> None:
        """Put back what `changes` has returned, and undo any change that came after that.

        Raises
        ------
        ValueError
            If a value cannot be had again, and its strategy does not look after its own state.
        """
        for name, owner in self._owners.items():
            owner.restore(changes.tree.get(name, {}), changes.arrays)


class _Attributes(MutableMapping[str, Any]):
    """The data of a strategy, with that which its app's classes define, but for `left_out`."""

    def __init__(self, strategy: Any, left_out: Collection[str]) -> None:
        self._strategy = strategy
        self._left_out = left_out
        self.keeps_its_own_state = all(
            hasattr(strategy, name) for name in ("state_dict", "load_state_dict")
        )

    def __getitem__(self, name: str) -> Any:
        if name == _STATE_DICT:
            return self._strategy.state_dict()
        try:
            return getattr(*self._holder_of(name))
        except AttributeError:
            raise KeyError(name) from None

    def __setitem__(self, name: str, value: Any) -> None:
        if name == _STATE_DICT:
            self._strategy.load_state_dict(value)
        else:
            setattr(*self._holder_of(name), value)

    def __delitem__(self, name: str) -> None:
        delattr(*self._holder_of(name))

    def __iter__(self) -> Iterator[str]:
        names = dict.fromkeys(vars(self._strategy))
        for kind in self._own_classes():
            for name, value in vars(kind).items():
                if inspect.ismemberdescriptor(value):  # A slot.
                    names[name] = None
                elif not (hasattr(value, "__get__") or name.startswith(("__", "_abc_"))):
                    names[f"{kind.__name__}.{name}"] = None
        if self.keeps_its_own_state:
            names[_STATE_DICT] = None
        return (name for name in names if name not in self._left_out)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _own_classes(self) -> list[type]:
        classes = self._strategy.__class__.__mro__[:-1]
        return [kind for kind in classes if not is_library_class(kind)]

    def _holder_of(self, name: str) -> tuple[object, str]:
        """Return the object and the attribute for a name such as "rate", or "Decay.rate"."""
        class_name, _, attribute = name.rpartition(".")
        classes = (kind for kind in self._own_classes() if kind.__name__ == class_name)
        return next(classes, self._strategy), attribute


class _Owner:
    """Follows the attributes of one strategy, or the entries of one config, over its runs."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._values: MutableMapping[str, Any] = {}
        self._tracked: dict[str, TrackedValue] = {}
        self._first_checksums: dict[str, int] = {}
        self._changed: set[str] = set()

    def begin(self, values: MutableMapping[str, Any], largest: int) -> None:
        """Take these values as the first ones, but for those that an earlier run has changed.

        In a notebook, the same objects go on with a run that was cut short. A value with arrays of
        up to `largest` bytes counts as changed from the start.
        """
        if values is not self._values:
            self._changed.clear()
        self._values = values
        self._tracked = {name: self._tracked[name] for name in self._changed}
        for name in set(values) - self._changed:
            first = self._track(name, values.get(name, ABSENT)).first
            if 0 < sum(array.nbytes for array in first.arrays.values()) <= largest:
                self._changed.add(name)

    def changes(self) -> Stored:
        trees = {}
        arrays: dict[str, np.ndarray] = {}
        for name in dict.fromkeys([*self._values, *self._tracked]):
            tracked = self._tracked.get(name) or self._track(name, ABSENT)
            stored = tracked.store(self._values.get(name, ABSENT))
            is_the_same = name not in self._changed and self._is_as_at_first(name, stored)
            if is_the_same and not _holds_a_loss(stored.tree):
                continue
            self._changed.add(name)
            trees[name] = stored.tree
            for key, array in stored.arrays.items():
                arrays[key] = array if isinstance(array.base, bytes) else array.copy()
        return Stored(trees, arrays)

    def restore(self, trees: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> None:
        lost: dict[str, str] = {}
        for name in self._changed - trees.keys() - {_STATE_DICT}:
            tracked = self._tracked[name]
            if self._is_as_at_first(name, tracked.first):  # Its arrays are views.
                self._put(name, tracked.first, lost)
            else:
                lost[name] = "changed in place"
        for name, tree in trees.items():
            self._put(name, Stored(tree, arrays), lost)
        self._changed.update(trees)
        if getattr(self._values, "keeps_its_own_state", False) and _STATE_DICT not in lost:
            return
        if lost:
            named = ", ".join(f"{name} ({kind})" for name, kind in lost.items())
            raise ValueError(
                f"The checkpoint cannot give the strategy back its {named}, so nothing more was "
                "spent. Build the strategy anew, and make such objects in __init__. Or give it the "
                "methods state_dict and load_state_dict, which then answer for those attributes."
            )
        hidden = [name for name, tracked in self._tracked.items() if tracked.is_partly_hidden]
        if hidden:
            logger.warning(
                "flwr-mvu: the strategy goes on with objects in %s as they were newly made. If "
                "those had state, keep it with the methods state_dict and load_state_dict.",
                ", ".join(sorted(hidden)),
            )

    def _track(self, name: str, first: object) -> TrackedValue:
        tracked = TrackedValue(f"{self._owner}/{name}", first)
        self._tracked[name] = tracked
        self._first_checksums[name] = tracked.first.checksum()
        return tracked

    def _is_as_at_first(self, name: str, stored: Stored) -> bool:
        return stored.checksum() == self._first_checksums[name]

    def _put(self, name: str, stored: Stored, lost: dict[str, str]) -> None:
        tracked = self._tracked.get(name) or self._track(name, ABSENT)
        try:
            value = tracked.restore(stored)
        except LostError as error:
            lost[name] = str(error).rpartition(":")[2]
            return
        if value is ABSENT:
            self._values.pop(name, None)
        else:
            self._values[name] = value


def _holds_a_loss(tree: Any) -> bool:
    return isinstance(tree, list) and (tree[:1] == ["lost"] or any(map(_holds_a_loss, tree)))
