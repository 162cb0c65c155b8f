"""Putting the library's code around the methods of a user's strategy, for the length of a call.

An app may subclass one of Flower's strategies. Its methods expect the whole model, while Flower's
optimiser must see the trained arrays alone. So for each call the strategy gets another class, with
the library's code between the two.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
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
    """Intercepts calls between a strategy's own class and its base, the nearest library class.

    Attributes
    ----------
    sees_whole_model : bool
        False for a direct subclass of FedOpt. It takes its own step, from state that holds no
        frozen array.
    """

    def __init__(self, strategy: object) -> None:
        self._strategy = strategy
        self._own_class = type(strategy)
        self._base_class: type = next(filter(is_library_class, self._own_class.__mro__))
        self.sees_whole_model = self._base_class.__name__ != "FedOpt"
        self._classes: dict[Hashable, type] = {}
        """Each is made once, as only the garbage collector ever frees a class."""

    def overrides(self, name: str) -> bool:
        """Return whether the app's subclass has a method of its own under this name."""
        return getattr(self._own_class, name) is not getattr(self._base_class, name)

    def base_method(self, name: str) -> Callable[..., Any]:
        """Return a method as the base class has it, bound to the strategy."""
        return partial(getattr(self._base_class, name), self._strategy)

    @contextmanager
    def replacing_base(self, **methods: Callable[..., Any]) -> Iterator[None]:
        """Let the subclass's `super()` reach `methods` in place of the base's, within the block.

        It also suspends `replacing_own`, so that the subclass's own methods are reached.
        """
        between = self._class_for(("between", *methods), (self._base_class,))
        is_subclassed = self._own_class is not self._base_class
        bases = (self._own_class, between) if is_subclassed else (between,)
        whole = self._class_for(("whole", *methods), bases)
        with _lending(between, methods), overriding(self._strategy, __class__=whole):
            yield

    @contextmanager
    def replacing_own(self, **methods: Callable[..., Any]) -> Iterator[None]:
        """Let the strategy's calls of its own methods reach `methods`, within the block."""
        above = self._class_for(("above", *methods), (self._own_class,))
        with _lending(above, methods), overriding(self._strategy, __class__=above):
            yield

    def _class_for(self, purpose: Hashable, bases: tuple[type, ...]) -> type:
        """Return a class with no methods of its own, which is named as the strategy's is."""
        if purpose not in self._classes:
            namespace = {"__module__": self._own_class.__module__}
            self._classes[purpose] = type(self._own_class.__name__, bases, namespace)
        return self._classes[purpose]


@contextmanager
def _lending(kind: type, methods: _Methods) -> Iterator[None]:
    """Give a class these methods for the length of the block. They may hold a round's model."""
    for name, method in methods.items():
        setattr(kind, name, staticmethod(method))
    try:
        yield
    finally:
        for name in methods:
            delattr(kind, name)


class GridView:
    """Stands in for a grid, with some of its methods replaced."""

    def __init__(self, grid: object, **methods: Callable[..., Any]) -> None:
        self._grid = grid
        vars(self).update(methods)

    def __getattr__(self, name: str) -> object:
        return getattr(self._grid, name)
