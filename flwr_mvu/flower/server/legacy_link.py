"""Carrying the aggregator's hellos over Flower's older API, and reading its results as replies."""

import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from flwr.common import FitRes, GetPropertiesIns
from flwr.server import ClientManager, SimpleClientManager
from flwr.server.client_proxy import ClientProxy

from flwr_mvu.aggregation.link import Reply
from flwr_mvu.aggregation.sampling import Lot
from flwr_mvu.flower import adapter
from flwr_mvu.flower.local_grid import check_can_have
from flwr_mvu.flower.records import LEGACY_TENSOR_TYPE
from flwr_mvu.flower.server.error_file import record_logged_errors
from flwr_mvu.flower.server.interception import view_of
from flwr_mvu.flower.server.link import await_nodes, is_fixed
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Arrays

FitResults = list[tuple[ClientProxy, FitRes]]
FitFailures = list[tuple[ClientProxy, FitRes] | BaseException]

_TIMEOUT_SECONDS = 3600
_HELLOS_AT_ONCE = 32


class ClientManagerLink:
    """The aggregator's `Link` over a client manager.

    It sends only hellos. Flower's older server does each round's exchange itself, so no node is
    asked again. A hello asks for a client's properties, which is harmless without the mod.

    Attributes
    ----------
    manager : ClientManager
        Set it before each round.
    clients : dict
        The clients that were connected at the last `wait`, by their node ids.
    """

    manager: ClientManager
    timeout: float | None = None

    def __init__(self) -> None:
        self.clients: dict[int, ClientProxy] = {}
        self._node_ids: dict[str, int] = {}

    @property
    def grid(self) -> object:
        """The grid behind the manager's clients, or None."""
        return adapter.grid_of(next(iter(self.manager.all().values()), None))

    @property
    def is_fixed(self) -> bool:
        """Whether no other node can ever connect."""
        return is_fixed(self.grid)

    def wait(self, needed: int, wanted: Callable[[int], bool] | None = None) -> list[int]:
        """Return all connected nodes, once `needed` of them are `wanted` or an hour has passed."""
        note_strategy()
        record_logged_errors()
        check_can_have(self.grid, needed)
        if wanted:
            return await_nodes(self._connected, needed, wanted, self.timeout)
        self.manager.wait_for(needed, _TIMEOUT_SECONDS)
        return self._connected()

    def _connected(self) -> list[int]:
        clients = list(self.manager.all().values())
        self.clients = {self.node_of(client): client for client in clients}
        return list(self.clients)

    def exchange(
        self,
        message_type: str,
        requests: Mapping[int, Request],
        arrays: Arrays | None = None,
        *,
        reply_bytes: int = 1,
        between_waves: Callable[[], None] | None = None,
    ) -> list[Reply]:
        """Send those of the requests that are hellos, and return their replies."""
        hellos = {node: request for node, request in requests.items() if request.hello}
        with ThreadPoolExecutor(_HELLOS_AT_ONCE) as pool:
            return list(pool.map(self._greet, hellos.keys(), hellos.values()))

    def node_of(self, client: ClientProxy) -> int:
        """Return a client's node id. One whose `cid` is no number gets a negative id."""
        unused = -len(self._node_ids) - 1
        own = int(client.cid) if client.cid.isdecimal() else unused
        return self._node_ids.setdefault(client.cid, own)

    def manager_with(self, lot: Lot) -> ClientManager:
        """Return the client manager, with `lot` in place of Flower's way to sample.

        An app's own way stays as it is.
        """
        manager = self.manager
        if type(manager).sample is not SimpleClientManager.sample:
            return manager

        def sample(
            num_clients: int, min_num_clients: int | None = None, criterion: Any = None
        ) -> list[ClientProxy]:
            among = None
            if criterion is not None:
                among = [node for node, client in self.clients.items() if criterion.select(client)]
            if not 0 < num_clients <= len(manager.all() if among is None else among):
                return []  # As Flower does.
            nodes = lot(lambda _: num_clients, among)
            return [self.clients[node] for node in nodes]

        return cast(ClientManager, view_of(manager, sample=sample))

    def read_replies(self, results: FitResults, failures: FitFailures) -> list[Reply]:
        """Return what the nodes have said in a round of training."""
        replies = [Reply(self.node_of(client), _record_in(result)) for client, result in results]
        for failure in failures:
            error = _reason(failure) if isinstance(failure, BaseException) else "Failed."
            replies.append(Reply(node=None, record=None, error=error))
        return replies

    def _greet(self, node: int, hello: Request) -> Reply:
        question = GetPropertiesIns(hello.to_config())
        try:
            answer = self.clients[node].get_properties(question, _TIMEOUT_SECONDS, None)
        except Exception as failure:  # Flower's own server takes any as the client's failure.
            return Reply(node, record=None, error=_reason(failure))
        return Reply(node, answer.properties)


def _reason(failure: BaseException) -> str:
    """Return a node's error without the words that Flower has put around it."""
    wrapped = re.search(r"\(reason: (.*)\)\. It originated", str(failure), re.DOTALL)
    return wrapped[1] if wrapped else str(failure)


def _record_in(result: FitRes) -> dict[str, object]:
    """Return the mod's record as the Message API has it, or nothing if the mod has not replied."""
    if result.parameters.tensor_type != LEGACY_TENSOR_TYPE:
        return {}
    return {**result.metrics, "payloads": result.parameters.tensors}
