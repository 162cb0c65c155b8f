"""Driving the strategy that is wrapped."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

_AVERAGING = {
    *("FedAvg", "FedAvgM", "FedOpt", "FedAdam", "FedYogi", "FedAdagrad", "FedProx", "FedAutoStep")
}
_OPTIMISER_STATE = {
    "FedAvgM": ("momentum_vector",),
    "FedOpt": ("m_t", "v_t"),
    "FedAutoStep": ("velocity", "mean_model"),
}
Methods = Mapping[str, Callable[..., Any]]


def _is_flowers(kind: type) -> bool:
    """`FedAutoStep` is driven like Flower's own classes."""
    return kind.__module__.startswith(("flwr.", "flwr_mvu."))


def check_inner(inner: object, fed_avg: type) -> None:
    """Refuse a strategy unless it needs no more than the mean of the updates."""
    kind = type(inner)
    flower_classes = {each.__name__ for each in kind.__mro__ if _is_flowers(each)}
    if "FedAvg" in flower_classes and not isinstance(inner, fed_avg):
        raise ValueError(
            "Wrap strategies from flwr.serverapp.strategy in MVUStrategy, and those from "
            "flwr.server.strategy in LegacyMVUStrategy."
        )
    if not isinstance(inner, fed_avg) or flower_classes - _AVERAGING - {"Strategy"}:
        raise ValueError(
            f"{kind.__name__} cannot be wrapped: it may need individual updates, and only their "
            "mean is decoded. Use FedAutoStep, FedAvg, FedAvgM, FedAdam, FedYogi or FedAdagrad."
        )


def optimiser_state(inner: object) -> list[str]:
    """Return the attributes in which Flower's class keeps its optimiser's state."""
    classes = [each.__name__ for each in type(inner).__mro__ if _is_flowers(each)]
    names = [name for each in classes for name in _OPTIMISER_STATE.get(each, ())]
    if missing := [name for name in names if not hasattr(inner, name)]:
        raise ValueError(
            f"In this version of Flower, {type(inner).__name__} has no {missing[0]}, so its "
            "optimiser's state would be lost. Upgrade flwr-mvu, or use plain FedAvg."
        )
    return names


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


class Layers:
    """A strategy as two layers, the user's subclass and Flower's class, to put code around."""

    def __init__(self, inner: object) -> None:
        self._inner, self._users = inner, type(inner)
        self._flowers: type = next(filter(_is_flowers, self._users.__mro__))
        self.shows_whole = self._flowers.__name__ != "FedOpt"
        """False for a subclass that takes its own step, from state that holds no frozen array."""

    def overrides(self, name: str) -> bool:
        """Tell whether the user's subclass has a method of its own."""
        return getattr(self._users, name) is not getattr(self._flowers, name)

    def below(self, **methods: Callable[..., Any]) -> AbstractContextManager[None]:
        """Let the subclass's `super()` reach `methods` in place of Flower's, within the block."""
        middle = type("Private", (self._flowers,), _static(methods))
        bases = (middle,) if self._users is self._flowers else (self._users, middle)
        return self._as(bases, {})

    def above(self, **methods: Callable[..., Any]) -> AbstractContextManager[None]:
        """Let the strategy's own calls, as in its `start`, reach `methods`, within the block."""
        return self._as((self._users,), methods)

    def flowers(self, name: str) -> Callable[..., Any]:
        """Return a method as Flower's class has it."""
        return partial(getattr(self._flowers, name), self._inner)

    def _as(self, bases: tuple[type, ...], methods: Methods) -> AbstractContextManager[None]:
        names = {"__module__": self._users.__module__, **_static(methods)}
        return overriding(self._inner, __class__=type(self._users.__name__, bases, names))


def _static(methods: Methods) -> dict[str, Any]:
    return {name: staticmethod(method) for name, method in methods.items()}


@contextmanager
def metrics_explained(strategy: object) -> Iterator[None]:
    """Say why a subclass that looks for its clients' metrics finds none."""
    try:
        yield
    except KeyError as error:
        raise ValueError(
            f"{type(strategy).__name__} looked for {error} while it aggregated. A private train "
            "reply holds no metrics, as they would reveal the data, and a strategy gets one reply, "
            "the mean. Take the figure from evaluation instead."
        ) from error


class GridView:
    """Stands in for a grid, with some of its methods replaced."""

    def __init__(self, grid: object, **methods: Callable[..., Any]) -> None:
        self._grid = grid
        vars(self).update(methods)

    def __getattr__(self, name: str) -> object:
        return getattr(self._grid, name)
