"""Python values as JSON and arrays, without pickle. docs/formats.md has the form.

A value is stored beside the one that its attribute had when the run began. An object that is still
in its first place is filled again when the run resumes, so whoever else holds it sees the same.
"""

import builtins
import dataclasses
import inspect
import json
import logging
import random
import sys
import sysconfig
import zlib
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from datetime import datetime
from enum import Enum
from functools import partial
from io import IOBase
from pathlib import Path, PurePath
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg

ABSENT = object()
"""The value of an attribute that does not exist."""

_Classes = dict[str, Any]
_PLAIN = (type(None), bool, int, float, str)
_COLLECTIONS: _Classes = {kind.__name__: kind for kind in (list, tuple, set, frozenset, deque)}
_RECORDS = (ArrayRecord, ConfigRecord, MetricRecord, RecordDict)
_DICTS = (dict, OrderedDict, Counter, defaultdict)
_MAPPINGS: _Classes = {kind.__name__: kind for kind in (*_DICTS, *_RECORDS)}
_NEW_GENERATORS: _Classes = {
    "random:Random": random.Random,
    "numpy.random.mtrand:RandomState": np.random.RandomState,
}
_FACTORIES = (int, float, list, dict, set)
_ACCESSORS = {
    "state_dict": "load_state_dict",
    "get_weights": "set_weights",
    "get_state": "set_state",
    "getstate": "setstate",
}
"""How the objects of torch, Keras, NumPy and `random` hand out their state, and take it back."""
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

_Place = tuple[Hashable, ...]
"""The keys that lead from an attribute to a value within it."""


class Stored(NamedTuple):
    """A value in the form in which a checkpoint has it."""

    tree: Any
    """JSON. A value that is not plain is a list: its kind, its content, and if it is in place."""
    arrays: dict[str, np.ndarray]
    """The arrays that the tree names."""

    def checksum(self) -> int:
        """Return a number that tells whether the value has changed."""
        checksum = zlib.crc32(json.dumps(self.tree).encode())
        for array in self.arrays.values():
            checksum = zlib.crc32(np.ravel(array).view(np.uint8).data, checksum)
        return checksum


class LostError(Exception):
    """A value was not stored, or cannot be made again. The argument names its class."""


class TrackedValue:
    """Stores and restores the values of one attribute.

    Parameters
    ----------
    name : str
        The start of the names of its arrays.
    first : object
        Its value when the run begins.

    Attributes
    ----------
    first : Stored
        That value. Its arrays are no copies, as they may be large.
    is_partly_hidden : bool
        Whether that holds an object whose state, if it has any, cannot be seen.
    """

    def __init__(self, name: str, first: object) -> None:
        self._name = name
        self._first_objects: dict[_Place, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._ancestors: set[int] = set()
        self.is_partly_hidden = False
        self._is_first = True
        self.first = self.store(first)
        self._is_first = False

    def store(self, value: object) -> Stored:
        """Return a value in its stored form. The arrays are views of its own."""
        stored = Stored(self._tree(value, ()), self._arrays)
        self._arrays = {}
        return stored

    def restore(self, stored: Stored) -> object:
        """Return the value that was stored, or raise `LostError`."""
        self._arrays = stored.arrays
        try:
            return self._value(stored.tree, ())
        finally:
            self._arrays = {}

    # From a value to its tree.

    def _tree(self, value: Any, place: _Place | None) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in self._ancestors:
            return ["kept", None, self._is_in_place(value, place)]
        is_in_place = self._is_in_place(value, place)
        self._ancestors.add(id(value))
        try:
            return [*self._kind_and_content(value, place, is_in_place), is_in_place]
        except Exception:  # Such as a layer that has no weights yet. The run itself can go on.
            return ["lost", type(value).__name__, is_in_place]
        finally:
            self._ancestors.remove(id(value))

    def _is_in_place(self, value: object, place: _Place | None) -> bool:
        if place is None:
            return False
        if self._is_first:
            self._first_objects[place] = value
        return self._first_objects.get(place) is value

    def _kind_and_content(
        self, value: Any, place: _Place | None, is_in_place: bool
    ) -> tuple[str, Any]:
        kind = type(value)
        leaf = self._leaf(value)
        if leaf:
            return leaf
        if kind in _COLLECTIONS.values():
            items = self._trees(value, place if kind not in (set, frozenset) else None)
            return kind.__name__, [items, getattr(value, "maxlen", None)]
        if kind in _MAPPINGS.values():
            factory = getattr(value, "default_factory", None)
            if factory in (None, *_FACTORIES) or is_in_place:
                factory_name = getattr(factory, "__name__", None)
                return kind.__name__, [self._pairs(value, place), factory_name]
        if isinstance(value, np.random.Generator):
            return "generator", self._tree(value.bit_generator.state, None)
        getter = _getter_of(kind)
        if getter:
            return "stateful", [_name_of(kind), self._tree(getattr(value, getter)(), None)]
        if isinstance(value, Enum):
            return "member", [_name_of(kind), value.name]
        if isinstance(value, tuple) and hasattr(kind, "_make"):
            return "named", [_name_of(kind), self._trees(value, place)]
        if _is_all_in_attributes(kind):
            return "object", [_name_of(kind), self._pairs(vars(value), place)]

        if isinstance(value, Iterator) and not isinstance(value, IOBase):
            return "lost", kind.__name__  # It moves on, and does not show how far.
        self.is_partly_hidden |= self._is_first and not _is_stateless(value)
        return "kept", kind.__name__

    def _leaf(self, value: Any) -> tuple[str, Any] | None:
        """Return the kind and content of a value that holds no others, or else None."""
        if value is ABSENT:
            return "absent", None
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return "array", self._keep(value)
        if isinstance(value, np.generic):
            return "scalar", self._keep(np.asarray(value))
        if isinstance(value, bytes):
            return "bytes", self._keep(np.frombuffer(value, np.uint8))
        if isinstance(value, Array):
            data = self._keep(np.frombuffer(bytes(value.data), np.uint8))
            return "Array", [value.dtype, list(map(int, value.shape)), value.stype, data]
        if isinstance(value, PurePath):
            return "path", str(value)
        if isinstance(value, datetime):
            return "datetime", value.isoformat()
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor) and value.layout == torch.strided:
            data = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
            dtype = str(value.dtype).removeprefix("torch.")
            form = [dtype, list(value.shape), str(value.device), value.requires_grad]
            return "tensor", [*form, self._keep(data)]
        return None

    def _keep(self, array: np.ndarray) -> str:
        key = f"{self._name}/{len(self._arrays)}"
        self._arrays[key] = array
        return key

    def _trees(self, items: Any, place: _Place | None) -> list[Any]:
        return [self._tree(item, _within(place, index)) for index, item in enumerate(items)]

    def _pairs(self, mapping: Any, place: _Place | None) -> list[Any]:
        return [
            [self._tree(key, None), self._tree(item, _within(place, key))]
            for key, item in mapping.items()
        ]

    # From a tree to its value.

    def _value(self, tree: Any, place: _Place | None) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, content, is_in_place = tree
        first = None if place is None else self._first_objects.get(place)
        same = first if is_in_place else None
        if kind in _COLLECTIONS:
            return self._collection(kind, content, place, same)
        if kind in _MAPPINGS:
            return self._mapping(kind, content, place, same)
        match kind:
            case "generator":
                return _generator(self._value(content, None), same)
            case "stateful":
                return _stateful(content[0], self._value(content[1], None), first)
            case "member":
                return _class_named(content[0], first, _is_enumeration)[content[1]]
            case "named":
                named = _class_named(content[0], first, _is_named_tuple)
                return named._make(self._values(content[1], place))
            case "object":
                return self._object(content, place, first, is_in_place)
            case "kept" if same is not None:
                return same
            case "kept" | "lost":
                raise LostError(content or "cycle")
        return self._leaf_value(kind, content, same)

    def _leaf_value(self, kind: str, content: Any, same: Any) -> Any:
        match kind:
            case "absent":
                return ABSENT
            case "array":
                return _array(self._arrays[content], same)
            case "scalar":
                return self._arrays[content][()]
            case "bytes":
                return self._arrays[content].tobytes()
            case "Array":
                dtype, shape, stype, data = content
                return Array(dtype, tuple(shape), stype, self._arrays[data].tobytes())
            case "path":
                return Path(content)
            case "datetime":
                return datetime.fromisoformat(content)
            case "tensor":
                *form, data = content
                return _tensor(self._arrays[data], form, same)
        raise LostError(kind)

    def _values(self, trees: list[Any], place: _Place | None) -> list[Any]:
        return [self._value(tree, _within(place, index)) for index, tree in enumerate(trees)]

    def _items(self, pairs: list[Any], place: _Place | None) -> dict[Any, Any]:
        items = {}
        for key_tree, tree in pairs:
            key = self._value(key_tree, None)
            items[key] = self._value(tree, _within(place, key))
        return items

    def _collection(self, kind: str, content: Any, place: _Place | None, same: Any) -> Any:
        trees, longest = content
        items = self._values(trees, place)
        if type(same) is not _COLLECTIONS[kind] or isinstance(same, tuple | frozenset):
            return deque(items, longest) if kind == "deque" else _COLLECTIONS[kind](items)
        same.clear()
        (same.update if isinstance(same, set) else same.extend)(items)
        return same

    def _mapping(self, kind: str, content: Any, place: _Place | None, same: Any) -> Any:
        pairs, factory_name = content
        items = self._items(pairs, place)
        mapping = same
        if type(mapping) is not _MAPPINGS[kind]:
            mapping = _MAPPINGS[kind]()
            if factory_name:
                mapping.default_factory = _factory_named(factory_name)
        mapping.clear()
        for key, item in items.items():
            mapping[key] = item
        return mapping

    def _object(self, content: Any, place: _Place | None, first: Any, is_in_place: bool) -> Any:
        name, pairs = content
        kind = _class_named(name, first, _is_all_in_attributes)
        attributes = self._items(pairs, place)
        restored = first if is_in_place and type(first) is kind else kind.__new__(kind)
        vars(restored).clear()
        vars(restored).update(attributes)
        return restored


def _within(place: _Place | None, key: Hashable) -> _Place | None:
    return None if place is None else (*place, key)


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _getter_of(kind: type) -> str:
    """Return the name of the method that hands out the state of such objects, or ""."""
    if issubclass(kind, random.SystemRandom):
        return ""
    pairs = _ACCESSORS.items()
    return next((get for get, put in pairs if hasattr(kind, get) and hasattr(kind, put)), "")


def _is_all_in_attributes(kind: type) -> bool:
    """Return whether the state of such objects is their `vars`. A library's may hold more."""
    if hasattr(kind, "__del__"):  # It holds a resource, and would run code on stored values.
        return False
    if kind is SimpleNamespace or issubclass(kind, FedAvg):
        return True
    has_attributes = kind.__dictoffset__ != 0 and not hasattr(kind, "__slots__")
    return has_attributes and all(map(_is_transparent, kind.__mro__[:-1]))


def _is_transparent(kind: type) -> bool:
    """Return whether a class is a dataclass, or was written for the app and not installed."""
    if dataclasses.is_dataclass(kind) or kind.__module__ == "__main__":
        return True
    if kind.__module__.partition(".")[0] in (*sys.stdlib_module_names, "flwr", "flwr_mvu"):
        return False
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return not file.startswith(_INSTALLED)


def _is_stateless(value: object) -> bool:
    is_code = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
    return is_code or isinstance(value, partial | range | np.dtype | logging.Logger)


def _is_enumeration(kind: type) -> bool:
    return issubclass(kind, Enum)


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_make")


def _class_named(name: str, first: object, is_allowed: Callable[[type], bool]) -> Any:
    """Return the class of `first` if it has this name, or else one that is already imported."""
    kind: object = type(first)
    if _name_of(type(first)) != name:
        module, _, path = name.partition(":")
        kind = sys.modules.get(module)
        for step in path.split("."):
            kind = getattr(kind, "__dict__", {}).get(step)  # A module's getattr may import.
    if not isinstance(kind, type) or not is_allowed(kind):
        raise LostError(name)
    return kind


def _factory_named(name: str) -> type:
    factory: Any = getattr(builtins, name, None)
    if factory not in _FACTORIES:
        raise LostError("defaultdict")
    return factory


def _array(stored: np.ndarray, same: object) -> np.ndarray:
    if not isinstance(same, np.ndarray) or not same.flags.writeable:
        return stored.copy()
    if (same.shape, same.dtype) != (stored.shape, stored.dtype):
        return stored.copy()
    same[...] = stored
    return same


def _tensor(data: np.ndarray, form: list[Any], same: object) -> Any:
    import torch

    dtype, shape, device, requires_grad = form
    tensor = torch.empty(shape, dtype=vars(torch)[dtype])
    tensor.reshape(-1).view(torch.uint8).numpy()[:] = data
    if isinstance(same, torch.Tensor) and same.shape == tensor.shape:
        same.detach().copy_(tensor)
        return same
    return tensor.to(device).requires_grad_(requires_grad)


def _stateful(name: str, state: object, first: object) -> object:
    """Hand an object its state. Only a generator can be made here, if the strategy has none yet."""
    holder = first
    if _name_of(type(first)) != name:
        if name not in _NEW_GENERATORS:
            raise LostError(name)
        holder = _NEW_GENERATORS[name]()
    getattr(holder, _ACCESSORS[_getter_of(type(holder))])(state)
    return holder


def _generator(state: dict[str, Any], same: object) -> np.random.Generator:
    generator = same if isinstance(same, np.random.Generator) else np.random.default_rng()
    if type(generator.bit_generator).__name__ != state["bit_generator"]:
        raise LostError("Generator")
    generator.bit_generator.state = state
    return generator
