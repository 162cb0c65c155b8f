"""What the aggregator needs of a federation."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays


class Reply(NamedTuple):
    node: int | None
    """Flower's older server does not say whose error it has."""
    said: Mapping[str, Any] | None
    """The mod's record. It is empty if no mod has replied, and None for an error."""
    error: str = ""


class Link(Protocol):
    timeout: float | None
    """In seconds, for nodes to connect and for each exchange."""

    def wait(self, needed: int) -> list[int]:
        """Return the connected nodes, once there are enough or the time is up."""

    def exchange(
        self,
        kind: str,
        requests: Mapping[int, Request],
        arrays: Arrays | None = None,
        reply_bytes: int = 1,
        between_waves: Callable[[], object] = tuple,
    ) -> Iterable[Reply]:
        """Send each node its request, and yield the replies that come in time."""
