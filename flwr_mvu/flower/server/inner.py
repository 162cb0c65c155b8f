"""Driving the strategy that is wrapped."""

from collections.abc import Iterator
from contextlib import contextmanager

_AVERAGING = {"FedAvg", "FedAvgM", "FedOpt", "FedAdam", "FedYogi", "FedAdagrad", "FedProx"}


def check_inner(inner: object, fed_avg: type) -> None:
    """Refuse a strategy unless it needs no more than the mean of the updates."""
    kind = type(inner)
    flower_classes = {c.__name__ for c in kind.__mro__ if c.__module__.startswith("flwr.")}
    if "FedAvg" in flower_classes and not isinstance(inner, fed_avg):
        raise ValueError(
            "Wrap strategies from flwr.serverapp.strategy in MVUStrategy, and those from "
            "flwr.server.strategy in LegacyMVUStrategy."
        )
    if not isinstance(inner, fed_avg) or flower_classes - _AVERAGING - {"Strategy"}:
        raise ValueError(
            f"{kind.__name__} cannot be wrapped: it may need individual updates, and only their "
            "mean is decoded. Use FedAvg, FedAvgM, FedAdam, FedYogi or FedAdagrad."
        )


@contextmanager
def overriding(target: object, **values: object) -> Iterator[None]:
    """Set attributes of `target` for the length of the block."""
    previous = {name: getattr(target, name) for name in values}
    try:
        for name, value in values.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(target, name, value)


class FixedNodes:
    """Stands in for a grid whose nodes are already chosen, so that sampling cannot wait."""

    def __init__(self, grid: object, nodes: list[int]) -> None:
        self._grid, self._nodes = grid, nodes

    def get_node_ids(self) -> list[int]:
        return self._nodes

    def __getattr__(self, name: str) -> object:
        return getattr(self._grid, name)
