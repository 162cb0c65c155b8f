"""Putting the library's code around the methods of a user's strategy, for the length of a call.

An app may subclass Flower's strategies in any way. Its own methods run as they are, and only
Flower's code is changed: its draw of nodes, and its optimiser's step. So for each call the strategy
gets another class, with the library's code just above the class of Flower's that does that work.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_Methods = Mapping[str, Callable[..., Any]]


def is_library_class(kind: type) -> bool:
    """Return whether a class is Flower's or this library's, and not an app's own."""
    return kind.__module__.startswith(("flwr.", "flwr_mvu."))


@contextmanager
def overriding(target: object, **values: object) -> Iterator[None]:
    """Set attributes of `target` for the length of the block. Its own changes to them stay."""
    previous = {name: getattr(target, name) for name in values}
    try:
        for name, value in values.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in previous.items():
            if getattr(target, name) is values[name]:
                setattr(target, name, value)


class MethodInterceptor:
    """Intercepts the calls that one strategy makes of its own methods, or through `super()`."""

    def __init__(self, strategy: object) -> None:
        self._strategy = strategy
        self._own_class = type(strategy)
        self._metaclass = _forwarding_to(self._own_class)
        self._classes: dict[Hashable, type] = {}
        """Each is made once, as only the garbage collector ever frees a class."""

    def library_class_with(self, name: str) -> Any:
        """Return the first of the strategy's library classes that defines this method."""
        classes = filter(is_library_class, self._own_class.__mro__)
        return next(kind for kind in classes if name in vars(kind))

    def overrides(self, name: str) -> bool:
        """Return whether the app's subclass has a method of its own under this name."""
        return getattr(self._own_class, name) is not getattr(self.library_class_with(name), name)

    @contextmanager
    def replacing(self, base: type, **methods: Callable[..., Any]) -> Iterator[None]:
        """Let calls that would reach the methods of `base` reach these, within the block.

        `base` is any of the strategy's classes. An inner block suspends an outer one.
        """
        between = self._class_for(("between", base, *methods), (base,))
        bases = (between,) if base is self._own_class else (self._own_class, between)
        whole = self._class_for(("whole", base, *methods), bases)
        with _lending(between, methods), overriding(self._strategy, __class__=whole):
            yield

    def _class_for(self, purpose: Hashable, bases: tuple[type, ...]) -> type:
        """Return a class with no methods of its own, which is named as the strategy's is."""
        if purpose not in self._classes:
            namespace = {"__module__": self._own_class.__module__}
            self._classes[purpose] = self._metaclass(self._own_class.__name__, bases, namespace)
        return self._classes[purpose]


def _forwarding_to(own_class: type) -> Any:
    """Return a metaclass under which `type(self).rate = 0.5` changes the strategy's own class."""

    def set_attribute(kind: type, name: str, value: object) -> None:
        is_pythons_own = name.startswith(("__", "_abc_"))
        type.__setattr__(kind if is_pythons_own else own_class, name, value)

    return type("Forwarding", (type(own_class),), {"__setattr__": set_attribute})


@contextmanager
def _lending(kind: type, methods: _Methods) -> Iterator[None]:
    """Give a class these methods for the length of the block. They may hold a round's model."""
    for name, method in methods.items():
        type.__setattr__(kind, name, staticmethod(method))
    try:
        yield
    finally:
        for name in methods:
            delattr(kind, name)


def view_of(target: object, **attributes: object) -> Any:
    """Return a stand-in for an object, such as a grid, with some of its attributes replaced."""
    return _View(target, attributes)


class _View:
    def __init__(self, target: object, attributes: Mapping[str, object]) -> None:
        self._target = target
        vars(self).update(attributes)

    def __getattr__(self, name: str) -> object:
        return getattr(self._target, name)

    def __len__(self) -> int:
        return len(self._target)  # type: ignore[arg-type]
