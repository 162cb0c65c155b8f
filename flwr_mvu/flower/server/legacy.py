"""The strategy for `NumPyClient` apps, which use `flwr.server.strategy`."""

import re
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from flwr.common import (
    Code,
    EvaluateIns,
    FitIns,
    FitRes,
    GetPropertiesIns,
    Parameters,
    Scalar,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg, FedAvgM, FedOpt, Strategy

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Reply
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.training import Training, exact_evaluators, marked_exact
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.flower.records import LEGACY_TENSOR_TYPE
from flwr_mvu.flower.server.error_file import record_logged_errors
from flwr_mvu.flower.server.inner import Layers, check_inner, metrics_explained, overriding
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import plan_from, run_settings
from flwr_mvu.protocol.messages import EVALUATE, Request

_CONNECT_SECONDS = 3600
_HELLOS_AT_ONCE = 32


class LegacyMVUStrategy(Strategy):
    """`MVUStrategy` for strategies from `flwr.server.strategy`, which need `initial_parameters`.

    Arrays are named by position, so `exclude` takes "0", "1" and so on. Flower's older server
    cannot stop early: once too few nodes have budget left, its remaining rounds train nothing.
    """

    def __init__(
        self,
        strategy: FedAvg,
        mechanism: Mechanism,
        budget: Budget | None = None,
        *,
        exclude: Collection[str] = (),
        tied: Mapping[str, str] | None = None,
        include_running_stats: bool = False,
    ) -> None:
        check_inner(strategy, FedAvg)
        if strategy.initial_parameters is None:
            raise ValueError(
                "Give the inner strategy initial_parameters. MVUMod sends no raw weights."
            )
        self._inner, self._layers = strategy, Layers(strategy)
        self._selection = ArraySelection(exclude, tied, include_running_stats)
        self._arrays: dict[str, np.ndarray] = {}
        self._link = _ClientLink()
        self._follow(Plan(mechanism, budget))

    def _follow(self, plan: Plan, rounds: int | None = None) -> None:
        self._aggregator = aggregator = Aggregator(Journal(plan))
        aggregator.link, aggregator.rounds, aggregator.sites.run = self._link, rounds, ""
        self._training = Training(aggregator, self._selection)

    @classmethod
    def from_run_config(
        cls, strategy: FedAvg, run_config: Mapping[str, object]
    ) -> "LegacyMVUStrategy":
        """Build the strategy from `mvu-*` keys, to match `MVUMod()` without arguments."""
        plan = plan_from(settings := run_settings(run_config))
        keys = ("mvu-checkpoint", "mvu-statistics-share", "mvu-evaluation-share", "mvu-secure-sum")
        if plan.batches > 1 or plan.devices or any(settings[key] for key in keys):
            raise ValueError(f"mvu-batches, mvu-devices and {', '.join(keys)} need MVUStrategy.")
        own = ArraySelection.arguments(settings)
        wrapped = cls(strategy, mechanism=plan.mechanism, budget=plan.budget, **own)
        wrapped._follow(plan, settings["mvu-rounds"] or None)
        wrapped._aggregator.allows_noisy = settings["mvu-allow-noisy"]
        return wrapped

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        return self._inner.initialize_parameters(client_manager)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        inner, link, self._arrays = self._inner, self._link, _numbered(parameters)
        query, link.manager = self._training.open_round(self._arrays), client_manager
        self._aggregator.readiness.min_nodes = inner.min_available_clients
        configs: dict[int, dict[str, Scalar]] = {}

        def select(nodes: list[int]) -> list[int]:
            with overriding(inner, fraction_fit=1.0, min_fit_clients=0, min_available_clients=0):
                pairs = inner.configure_fit(server_round, parameters, link.only(nodes))
            configs.update({link.node(client): ins.config for client, ins in pairs})
            return self._aggregator.shown_among(list(configs))

        def wanted(connected: int) -> int:
            return inner.num_fit_clients(connected)[0]

        how: dict[str, Any] = {"wanted": wanted, "minimum": inner.min_fit_clients, "select": select}
        if self._training.is_hopeless:
            return []
        try:
            requests = self._aggregator.begin(query, TRAINING, server_round, **how)
        except Interrupted as error:
            self._training.note(error)
            requests = None
        if requests is None:  # The older server would go on, and end as if it had trained.
            self._training.close_run()
        return [
            (link.clients[node], FitIns(parameters, configs[node] | request.to_config()))
            for node, request in (requests or {}).items()
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        replies = [Reply(self._link.node(client), _said(result)) for client, result in results]
        for failure in failures:
            reason = _reason(failure) if isinstance(failure, BaseException) else "Failed."
            replies.append(Reply(None, None, reason))
        trained: dict[str, np.ndarray] = {}
        metrics: dict[str, Scalar] = {}
        averaged, counted = self._training.close_round(self._aggregator.finish(replies))
        if server_round == self._aggregator.rounds:
            self._training.close_run()
        if counted["mvu-dropped"] and not self._inner.accept_failures:
            logger.warning("flwr-mvu: the model stays as it is, because accept_failures is False.")
        elif averaged:
            trained, metrics = self._step(server_round, results[0][0], averaged)
        return self._whole(trained), {**metrics, **counted}

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        inner = self._inner
        if not inner.fraction_evaluate:
            return []
        link, least = self._link, max(inner.min_evaluate_clients, 1)
        link.manager, needed = client_manager, max(least, inner.min_available_clients)
        connected, unprotected = link.wait(needed), self._aggregator.spending.unprotected
        nodes = [node for node in connected if str(node) not in unprotected]
        if len(connected) < needed or len(nodes) < least:
            return []
        with overriding(inner, min_available_clients=0):
            pairs = inner.configure_evaluate(server_round, parameters, link.only(nodes))
        drafted = {link.node(pair[0]): pair for pair in pairs}
        return [drafted[n] for n in exact_evaluators(self._aggregator, link, EVALUATE, [*drafted])]

    def aggregate_evaluate(
        self, server_round: int, results: Any, failures: Any
    ) -> tuple[float | None, dict[str, Scalar]]:
        try:
            loss, metrics = self._inner.aggregate_evaluate(server_round, results, failures)
        except (ZeroDivisionError, ValueError, TypeError) as error:
            logger.warning("flwr-mvu: skipping this round's evaluation: %r", error)
            return None, {}
        return loss, {**metrics, **(marked_exact() if results else {})}

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        return self._inner.evaluate(server_round, parameters)

    def _step(
        self, server_round: int, sender: ClientProxy, averaged: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], dict[str, Scalar]]:
        """Hand the inner strategy the mean as one result, as `MVUStrategy` does."""
        inner, current = self._inner, list(self._training.model.trainable().values())
        if isinstance(inner, FedOpt):
            inner.current_weights = current
        if isinstance(inner, FedAvgM):
            inner.initial_parameters = ndarrays_to_parameters(current)
            # It fails without this if the first round had no reply.
            inner.momentum_vector = inner.momentum_vector or [np.zeros_like(a) for a in current]

        def results_with(arrays: Iterable[np.ndarray]) -> list[tuple[ClientProxy, FitRes]]:
            return [(sender, FitRes(Status(Code.OK, ""), ndarrays_to_parameters([*arrays]), 1, {}))]

        def flowers_part(server_round: int, results: Any, failures: Any) -> Any:
            sent = _numbered(results[0][1].parameters)
            part = results_with(sent[name] for name in averaged)
            trained, metrics = self._layers.flowers("aggregate_fit")(server_round, part, [])
            return self._whole(_numbered(trained, averaged)), metrics

        sees_whole = self._layers.shows_whole
        shown = self._arrays | averaged if sees_whole else averaged
        with (
            self._layers.below(**({"aggregate_fit": flowers_part} if sees_whole else {})),
            overriding(inner, fit_metrics_aggregation_fn=lambda _: {}, inplace=False),
            metrics_explained(inner),
        ):
            trained, metrics = inner.aggregate_fit(server_round, results_with(shown.values()), [])
        return _numbered(trained, shown), metrics or {}

    def _whole(self, trained: dict[str, np.ndarray]) -> Parameters:
        arrays = self._arrays | self._training.model.changes(trained)
        return ndarrays_to_parameters(list(arrays.values()))


class _ClientLink:
    """Flower's older server does each round's exchange itself, so no node is asked again.

    A hello asks for a client's properties, which a client without the mod answers harmlessly.
    """

    manager: ClientManager
    timeout: float | None = None

    def __init__(self) -> None:
        self.clients: dict[int, ClientProxy] = {}
        self._nodes: dict[str, int] = {}

    def wait(self, needed: int) -> list[int]:
        note_strategy()
        record_logged_errors()
        self.manager.wait_for(needed, _CONNECT_SECONDS)
        self.clients = {self.node(client): client for client in [*self.manager.all().values()]}
        return list(self.clients)

    def exchange(
        self, kind: str, requests: Mapping[int, Request], *_: object, **__: object
    ) -> list[Reply]:
        hellos = {node: request for node, request in requests.items() if request.hello}
        with ThreadPoolExecutor(_HELLOS_AT_ONCE) as pool:
            return list(pool.map(self._greet, hellos, hellos.values()))

    def _greet(self, node: int, hello: Request) -> Reply:
        question = GetPropertiesIns(hello.to_config())
        try:
            answer = self.clients[node].get_properties(question, _CONNECT_SECONDS, None)
        except Exception as failure:  # Flower's own server takes any as the client's failure.
            return Reply(node, None, _reason(failure))
        return Reply(node, answer.properties)

    def node(self, client: ClientProxy) -> int:
        own = int(client.cid) if client.cid.isdecimal() else -len(self._nodes) - 1
        return self._nodes.setdefault(client.cid, own)

    def only(self, nodes: list[int]) -> ClientManager:
        manager = SimpleClientManager()
        for node in nodes:
            manager.register(self.clients[node])
        return manager


def _reason(failure: BaseException) -> str:
    """Return a node's error without the words that Flower has put around it."""
    wrapped = re.search(r"\(reason: (.*)\)\. It originated", str(failure), re.DOTALL)
    return wrapped[1] if wrapped else str(failure)


def _said(result: FitRes) -> dict[str, Any]:
    is_private = result.parameters.tensor_type == LEGACY_TENSOR_TYPE
    return {**result.metrics, "payloads": result.parameters.tensors} if is_private else {}


def _numbered(parameters: Parameters | None, names: Iterable[str] = ()) -> dict[str, np.ndarray]:
    """Return the arrays under `names`, or else under their positions."""
    arrays = parameters_to_ndarrays(parameters) if parameters else []
    return dict(zip(names or map(str, range(len(arrays))), arrays, strict=False))
