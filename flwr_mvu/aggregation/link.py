"""What the aggregator needs of a federation. `flower/server/` has a link for each Flower API."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays


class Reply(NamedTuple):
    """What has come back from one node: the mod's record, or an error."""

    node: int | None
    """None for an error in Flower's older API, which does not say whose it is."""
    record: Mapping[str, Any] | None
    """It is empty if the reply is not the mod's, and None for an error."""
    error: str = ""


class Link(Protocol):
    """Carries requests to nodes, and their replies back."""

    timeout: float | None
    """In seconds, for nodes to connect and for each exchange."""

    def wait(self, needed: int) -> list[int]:
        """Return the connected nodes, once there are `needed` of them or the time is up."""

    def exchange(
        self,
        message_type: str,
        requests: Mapping[int, Request],
        arrays: Arrays | None = None,
        *,
        reply_bytes: int = 1,
        between_waves: Callable[[], None] | None = None,
    ) -> Iterable[Reply]:
        """Send each node its request, and yield the replies that come in time.

        Parameters
        ----------
        message_type : str
            Flower's type of message, which picks the node's handler.
        requests : dict
            Each node's request, by its id.
        arrays : dict, optional
            The model that goes with every request.
        reply_bytes : int
            The size of one reply. Many large ones are fetched in several waves.
        between_waves : callable, optional
            Is called before each wave but the first.
        """
