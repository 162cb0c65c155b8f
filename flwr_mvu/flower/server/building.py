"""Building either strategy around a driver that a run config has made."""

from typing import Any, TypeVar

from flwr_mvu.aggregation.driver import Driver

S = TypeVar("S")


def built_around(driver: Driver, kind: type[S], inner: object, **more: object) -> S:
    """Return a strategy that has this driver from the start, so that it builds no other.

    An app's subclass may have a constructor of its own. It runs with the driver's terms as its
    arguments, and `more`.
    """
    selection = driver.training.selection
    strategy: Any = object.__new__(kind)
    strategy._driver = driver
    strategy.__init__(
        inner,
        mechanism=driver.plan.mechanism,
        budget=driver.plan.budget,
        exclude=selection.exclude,
        tied=selection.tied,
        include_running_stats=selection.include_running_stats,
        **more,
    )
    return strategy


def has_driver(strategy: object) -> bool:
    """Return whether `built_around` is building this strategy."""
    return hasattr(strategy, "_driver")
