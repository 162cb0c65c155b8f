"""Putting the library's code around the methods of a user's strategy, for the length of a call.

An app may subclass one of Flower's strategies. Its methods expect the whole model, while Flower's
optimiser must see the trained arrays alone. So for each call the strategy gets a temporary class
with the library's code between the two.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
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

    def overrides(self, name: str) -> bool:
        """Return whether the app's subclass has a method of its own under this name."""
        return getattr(self._own_class, name) is not getattr(self._base_class, name)

    def base_method(self, name: str) -> Callable[..., Any]:
        """Return a method as the base class has it, bound to the strategy."""
        return partial(getattr(self._base_class, name), self._strategy)

    def replacing_base(self, **methods: Callable[..., Any]) -> AbstractContextManager[None]:
        """Let the subclass's `super()` reach `methods` in place of the base's, within the block.

        It also suspends `replacing_own`, so that the subclass's own methods are reached.
        """
        between = type("Private", (self._base_class,), _as_static(methods))
        if self._own_class is self._base_class:
            return self._with_class((between,), {})
        return self._with_class((self._own_class, between), {})

    def replacing_own(self, **methods: Callable[..., Any]) -> AbstractContextManager[None]:
        """Let the strategy's calls of its own methods reach `methods`, within the block."""
        return self._with_class((self._own_class,), methods)

    def _with_class(
        self, bases: tuple[type, ...], methods: _Methods
    ) -> AbstractContextManager[None]:
        namespace = {"__module__": self._own_class.__module__, **_as_static(methods)}
        temporary = type(self._own_class.__name__, bases, namespace)
        return overriding(self._strategy, __class__=temporary)


def _as_static(methods: _Methods) -> dict[str, Any]:
    return {name: staticmethod(method) for name, method in methods.items()}


class GridView:
    """Stands in for a grid, with some of its methods replaced."""

    def __init__(self, grid: object, **methods: Callable[..., Any]) -> None:
        self._grid = grid
        vars(self).update(methods)

    def __getattr__(self, name: str) -> object:
        return getattr(self._grid, name)
