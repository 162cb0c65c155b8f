"""Guards around an app's code, so that one example leaves nothing behind for the next.

They are best effort, as Python cannot fence code in. docs/privacy.md lists what stays the app's
duty, and `flwr-mvu check` tests that from outside. Do not extend them case by case.
"""

from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

from flwr_mvu.per_example.isolation.arrays import Arrays
from flwr_mvu.per_example.isolation.containers import Containers
from flwr_mvu.per_example.isolation.generators import Generators
from flwr_mvu.per_example.isolation.reachable import reachable

T = TypeVar("T")


class Isolation:
    """Starts every call from the same state and with new random numbers.

    It covers what `roots` can reach. Code that is `reading` data may keep what it has loaded.
    The tensors in `state` are written back whatever their size.
    """

    def __init__(
        self, roots: Iterable[object], *, reading: bool = False, state: Iterable[Any] = ()
    ) -> None:
        objects = reachable(roots)
        self.generators = Generators(objects)
        self._containers = Containers(objects, keep_loaded=reading)
        self._arrays = Arrays(objects, small_only=reading, state=state)

    def call(
        self,
        function: Callable[..., T],
        *arguments: object,
        seed: int | None = None,
        may_log: bool = True,
    ) -> T:
        """Return `function(*arguments)`, and undo whatever else it did.

        Unless it `may_log`, a call that appends to a list fails, and its items are dropped.
        """
        self.generators.reseed(seed)
        try:
            result = function(*arguments)
        finally:
            has_logged = self._containers.restore(may_log)
            self._arrays.restore()
        if has_logged and not may_log:
            raise NotImplementedError("The call has appended to a list.")
        return result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._arrays.close()
        self._containers.close()
        self.generators.close()
