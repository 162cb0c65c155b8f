"""Guards around an app's code, so that one example leaves nothing behind for the next.

`reachable` finds the objects that the app's code can change, and `ownership` tells it where the app
ends. `containers` and `arrays` put those objects back after each call, and `generators` gives each
call new random numbers.

The guards are best effort, as Python cannot fence code in. docs/privacy.md lists what stays the
app's duty, and `flwr-mvu check` tests that from outside. Do not extend them case by case.
"""

from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

from flwr_mvu.per_example.isolation.arrays import ArraySnapshot
from flwr_mvu.per_example.isolation.containers import ContainerSnapshot
from flwr_mvu.per_example.isolation.generators import RandomGenerators
from flwr_mvu.per_example.isolation.reachable import reachable

T = TypeVar("T")


class Isolation:
    """Starts every call from the same state and with new random numbers. Use it in a `with`.

    Parameters
    ----------
    roots : iterable
        The app's objects and functions. The guards cover all that these can reach.
    reading : bool
        Whether the code reads data. It may then keep what it has loaded, and its large arrays are
        not watched.
    state : iterable of tensors
        They are written back after each call, whatever their size.
    """

    def __init__(
        self, roots: Iterable[object], *, reading: bool = False, state: Iterable[Any] = ()
    ) -> None:
        objects = reachable(roots)
        self.generators = RandomGenerators(objects)
        self._containers = ContainerSnapshot(objects, keep_loaded=reading)
        self._arrays = ArraySnapshot(objects, small_only=reading, state=state)

    def call(
        self,
        function: Callable[..., T],
        *arguments: object,
        seed: int | None = None,
        may_log: bool = True,
    ) -> T:
        """Return `function(*arguments)`, and undo whatever else it did.

        Parameters
        ----------
        function : callable
        *arguments
        seed : int, optional
            For all random generators. By default the operating system draws one.
        may_log : bool
            Whether the call may append to a list, as an app does with its losses. The items come
            back when the `with` ends. Otherwise such a call fails, and its items are dropped.
        """
        self.generators.reseed(seed)
        try:
            result = function(*arguments)
        finally:
            has_logged = self._containers.restore(keep_appended=may_log)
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
