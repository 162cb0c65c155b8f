"""What the aggregator needs of a federation. `flower/server/` has a link for each Flower API."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays

DEFAULT_TIMEOUT = 3600.0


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

    @property
    def is_fixed(self) -> bool:
        """Whether no other node can ever connect, as in a simulation in which all are online."""

    def wait(self, needed: int, wanted: Callable[[int], bool] | None = None) -> list[int]:
        """Return all connected nodes, once `needed` of them are `wanted` or the time is up.

        By default every node is wanted.
        """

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
