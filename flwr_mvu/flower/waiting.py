"""Telling that a strategy waits for more nodes, which a `LocalGrid` will never have.

Flower's strategies wait for a day or for ever, and a grid learns of that only from who calls it.
"""

import inspect
import time
from types import FrameType

from flwr_mvu.flower import adapter
from flwr_mvu.wording import counted

_PATIENCE_SECONDS = 5.0
_LOOKS_OF_A_LOOP = 3


class WaitDetector:
    """Watches the calls of one grid's `get_node_ids`."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Note that the server has gone on, as when it sends a message."""
        self._place: tuple[FrameType, int] | None = None
        self._first_look = 0.0
        self._looks = 0

    def check(self, nodes: int) -> None:
        """Raise RuntimeError if whoever has called `get_node_ids` waits for more than `nodes`.

        Flower's own sampling shows how many it wants. An app's own loop shows itself by looking
        again and again from one place, with no message in between.
        """
        caller = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
        assert caller is not None
        wanted = adapter.nodes_awaited(caller)
        if wanted > nodes:
            raise RuntimeError(too_few(nodes, f"{wanted:,}"))
        if self._is_looping(caller):
            self.reset()
            raise RuntimeError(too_few(nodes, "more"))

    def _is_looping(self, caller: FrameType) -> bool:
        place = (caller, caller.f_lasti)
        if place != self._place:
            self._place = place
            self._first_look = time.monotonic()
            self._looks = 0
        self._looks += 1
        waited = time.monotonic() - self._first_look
        return self._looks >= _LOOKS_OF_A_LOOP and waited > _PATIENCE_SECONDS


def too_few(nodes: int, wanted: str) -> str:
    """Return the text for a strategy that wants more nodes than its grid has."""
    return (
        f"flwr-mvu: this LocalGrid has {counted(nodes, 'node')}, and the strategy waits for "
        f"{wanted}. Give the grid more nodes, or lower the strategy's minimum, such as "
        "min_available_nodes."
    )
