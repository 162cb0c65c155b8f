"""`LegacyMVUStrategy`, which translates Flower's older API for the driver."""

from collections.abc import Collection, Iterable, Mapping
from typing import Self

import numpy as np
from flwr.common import (
    Code,
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    Parameters,
    Scalar,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg, FedAvgM, FedOpt, Strategy

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.aggregation.driver import Driver, marked_exact
from flwr_mvu.aggregation.sampling import NodeSampling
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.local_grid import LocalGrid, PrivateRun
from flwr_mvu.flower.server import traffic
from flwr_mvu.flower.server.building import built_around, has_driver
from flwr_mvu.flower.server.interception import MethodInterceptor, overriding
from flwr_mvu.flower.server.legacy_history import History
from flwr_mvu.flower.server.legacy_link import ClientManagerLink, FitFailures, FitResults
from flwr_mvu.flower.server.supported import check_supported, explaining_missing_metrics
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.own_mechanism import OwnMechanism
from flwr_mvu.protocol.messages import EVALUATE

_Arrays = dict[str, np.ndarray]
_Metrics = dict[str, Scalar]
_NEED_THE_MESSAGE_API = (
    "mvu-checkpoint",
    "mvu-download-bits",
    "mvu-statistics-share",
    "mvu-evaluation-share",
    "mvu-secure-sum",
)


class LegacyMVUStrategy(Strategy):
    """`MVUStrategy` for `NumPyClient` apps, whose strategies are from `flwr.server.strategy`.

    The nodes run `ClientApp(client_fn, mods=[MVUMod(...)])`. The train metrics are those of
    `MVUStrategy`. Checkpoints, example-level privacy, statistics, private evaluation, secure sums
    and `mvu-download-bits` need that class, and Flower's Message API.

    Flower's older server holds all replies of a round at once. It ignores `round_timeout`, so a
    round waits for its slowest live node. It cannot stop early either: once too few nodes have
    budget left, its remaining rounds train nothing.

    Parameters
    ----------
    strategy : FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx or a subclass
        Sets the sampling and the server's step. It needs `initial_parameters`, as the mod blocks
        `get_parameters`. It gets one result: the model plus the mean update.
    mechanism : Mechanism
        The same as the mod's.
    budget : Budget, optional
        Nodes whose reports have filled it are not asked again. Without one, the spend is counted
        and nothing is stopped.
    exclude : names or shell-style patterns
        Arrays that are not trained. They are named by position: "0", "1" and so on.
    tied : dict, optional
        From the name of an array to that of another, which is the same parameter.
    include_running_stats : bool
        Also privatise BatchNorm's running statistics. Those of PyTorch and of Keras are
        recognised by their shapes.

    Raises
    ------
    ValueError
        If the strategy cannot be wrapped, or an argument is bad.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr.common import ndarrays_to_parameters
    >>> from flwr.server import ServerAppComponents, ServerConfig
    >>> from flwr.server.strategy import FedAvg
    >>> from flwr_mvu import Budget, LegacyMVUStrategy, MVUMechanism
    >>> budget = Budget(8.0, 1e-5)
    >>> mechanism = MVUMechanism.for_budget(budget, reports=10)
    >>> inner = FedAvg(initial_parameters=ndarrays_to_parameters([np.zeros(100)]))
    >>> strategy = LegacyMVUStrategy(inner, mechanism, budget)
    >>> components = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=10))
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
        check_supported(strategy, FedAvg)
        if strategy.initial_parameters is None:
            raise ValueError(
                "Give the inner strategy initial_parameters. MVUMod sends no raw weights."
            )
        if not has_driver(self):
            plan = terms_from(run_settings({}), own=OwnMechanism(mechanism, budget))
            selection = ArraySelection(exclude, tied, include_running_stats)
            self._driver = Driver(plan, selection=selection, repeats_requests=False)
        self._inner = strategy
        self._interceptor = MethodInterceptor(strategy)
        self._link = ClientManagerLink()
        self._history = History()
        self._arrays: _Arrays = {}
        """The model with which the current round began."""
        self._asked = 0
        self._model_bytes = 0

    @classmethod
    def from_run_config(cls, strategy: FedAvg, run_config: Mapping[str, object]) -> Self:
        """Build the strategy from the `mvu-*` keys, to match `MVUMod()` without arguments.

        Parameters
        ----------
        strategy : FedAvg or a subclass
            As for the constructor.
        run_config : dict
            The run config, `context.run_config`. docs/configuration.md lists the keys.

        Raises
        ------
        ValueError
            If a key is unknown, missing or bad, or needs `MVUStrategy`.

        Examples
        --------
        >>> import numpy as np
        >>> from flwr.common import ndarrays_to_parameters
        >>> from flwr.server.strategy import FedAvg
        >>> inner = FedAvg(initial_parameters=ndarrays_to_parameters([np.zeros(100)]))
        >>> run_config = {"mvu-epsilon": 8.0, "mvu-rounds": 10}
        >>> strategy = LegacyMVUStrategy.from_run_config(inner, run_config)
        """
        settings = run_settings(run_config)
        plan = terms_from(settings)
        if plan.batches > 1 or plan.devices or any(settings[key] for key in _NEED_THE_MESSAGE_API):
            keys = ", ".join(_NEED_THE_MESSAGE_API)
            raise ValueError(f"mvu-batches, mvu-devices and {keys} need MVUStrategy.")
        driver = Driver.from_settings(plan, settings, repeats_requests=False)
        return built_around(driver, cls, strategy)

    @property
    def epsilon(self) -> float:
        """What the run has spent so far, as the metric `mvu-epsilon` states it.

        Examples
        --------
        >>> import numpy as np
        >>> from flwr.common import ndarrays_to_parameters
        >>> from flwr.server.strategy import FedAvg
        >>> inner = FedAvg(initial_parameters=ndarrays_to_parameters([np.zeros(100)]))
        >>> LegacyMVUStrategy.from_run_config(inner, {"mvu-epsilon": 8.0, "mvu-rounds": 10}).epsilon
        0.0
        """
        return self._driver.epsilon

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return the inner strategy's first model. Flower calls this with its `client_manager`."""
        return self._inner.initialize_parameters(client_manager)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Return instructions for clients that have budget left. Flower calls this in each round.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        parameters : Parameters
            The current model.
        client_manager : ClientManager
            The connected clients.

        Raises
        ------
        RuntimeError
            If no client can be asked, and nothing has been trained.
        """
        inner = self._inner
        link = self._connect(client_manager)
        self._arrays = _by_position(parameters)
        self._driver.training.open_round(self._arrays)
        configs: dict[int, _Metrics] = {}

        def select(nodes: list[int]) -> list[int]:
            with overriding(inner, fraction_fit=1.0, min_fit_clients=0, min_available_clients=0):
                drafts = inner.configure_fit(server_round, parameters, link.manager_of(nodes))
            configs.update({link.node_of(client): draft.config for client, draft in drafts})
            return list(configs)

        sampling = NodeSampling(
            count_among=lambda connected: inner.num_fit_clients(connected)[0],
            minimum=inner.min_fit_clients,
            select=select,
        )
        requests = self._driver.begin_training(server_round, sampling)
        if requests is None:
            self._driver.end_run()  # Flower's older server would go on, as if it had trained.
            return []
        self._asked = len(requests)
        self._model_bytes = sum(map(len, parameters.tensors))
        return [
            (link.clients[node], FitIns(parameters, configs[node] | request.to_config()))
            for node, request in requests.items()
        ]

    def aggregate_fit(
        self, server_round: int, results: FitResults, failures: FitFailures
    ) -> tuple[Parameters | None, _Metrics]:
        """Return the next model and the round's metrics. Flower calls this in each round.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        results, failures : list
            What the clients have sent, as Flower has sorted it.
        """
        driver = self._driver
        mean = driver.finish_training(self._link.read_replies(results, failures))
        mean.metrics[traffic.DOWNLOAD_BYTES] = self._asked * self._model_bytes
        traffic.log_round(mean.metrics, self._asked, driver.training.query.dimension)
        if server_round == driver.rounds:
            driver.end_run()
        trained: _Arrays = {}
        metrics: _Metrics = {}
        if mean.metrics["mvu-dropped"] and not self._inner.accept_failures:
            logger.warning("flwr-mvu: the model stays as it is, because accept_failures is False.")
        elif mean.arrays:
            sender, _ = results[0]
            trained, metrics = self._step(server_round, sender, mean.arrays)
        model = self._into_model(trained)
        metrics = {**metrics, **mean.metrics}
        self._history.note_round(server_round, model, metrics)
        return model, metrics

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Return instructions for an exact evaluation, for the clients that allow one.

        Parameters
        ----------
        server_round, parameters, client_manager
            As for `configure_fit`. The model is the one after the round.
        """
        inner = self._inner
        if not inner.fraction_evaluate:
            return []
        link = self._connect(client_manager)
        instructions: dict[int, tuple[ClientProxy, EvaluateIns]] = {}

        def select(nodes: list[int]) -> list[int]:
            with overriding(inner, min_available_clients=0):
                drafts = inner.configure_evaluate(server_round, parameters, link.manager_of(nodes))
            instructions.update({link.node_of(client): (client, draft) for client, draft in drafts})
            return list(instructions)

        sampling = NodeSampling(minimum=max(inner.min_evaluate_clients, 1), select=select)
        return [instructions[node] for node in self._driver.exact_evaluators(EVALUATE, sampling)]

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, _Metrics]:
        """Return the inner strategy's loss and metrics. Unusable results do not end the run.

        Epsilon does not cover these figures, and the metric "mvu-not-private" says so.

        Parameters
        ----------
        server_round, results, failures
            As for `aggregate_fit`.
        """
        try:
            loss, metrics = self._inner.aggregate_evaluate(server_round, results, failures)
        except (ZeroDivisionError, ValueError, TypeError) as error:
            logger.warning("flwr-mvu: skipping this round's evaluation: %r", error)
            return None, {}
        if results:
            metrics = marked_exact(metrics)
        if loss is not None:
            self._history.note_client_evaluation(server_round, loss, metrics)
        return loss, metrics

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, _Metrics] | None:
        """Return the inner strategy's evaluation of the `parameters` after a `server_round`."""
        evaluation = self._inner.evaluate(server_round, parameters)
        if evaluation is not None:
            self._history.note_server_evaluation(server_round, *evaluation)
        return evaluation

    def _connect(self, client_manager: ClientManager) -> ClientManagerLink:
        self._link.manager = client_manager
        self._driver.connect(self._link, self._inner.min_available_clients)
        grid = self._link.grid
        if isinstance(grid, LocalGrid) and self._end_run not in grid.open_runs:
            grid.open_runs.append(self._end_run)
        return self._link

    def _end_run(self) -> PrivateRun:
        """Return the run that has ended, or raise RuntimeError if it has trained nothing."""
        self._driver.end_run()
        return PrivateRun(self._history.result(), self._driver.plan, self.epsilon)

    def _step(
        self, server_round: int, sender: ClientProxy, mean: _Arrays
    ) -> tuple[_Arrays, _Metrics]:
        """Hand the inner strategy the mean as one result, and return its arrays and metrics.

        Flower's class sees only the trained arrays. A subclass sees the whole model, to save it.
        """
        inner = self._inner
        self._set_start_of_step()

        def as_results(arrays: Iterable[np.ndarray]) -> FitResults:
            parameters = ndarrays_to_parameters(list(arrays))
            return [(sender, FitRes(Status(Code.OK, ""), parameters, num_examples=1, metrics={}))]

        def base_aggregate(
            server_round: int, results: FitResults, failures: FitFailures
        ) -> tuple[Parameters, _Metrics]:
            _, result = results[0]
            whole = _by_position(result.parameters)
            aggregate = self._interceptor.base_method("aggregate_fit")
            trained, metrics = aggregate(server_round, as_results(whole[name] for name in mean), [])
            return self._into_model(_named(trained, mean)), metrics

        if self._interceptor.sees_whole_model:
            shown = self._arrays | mean
            interception = self._interceptor.replacing_base(aggregate_fit=base_aggregate)
        else:
            shown = mean
            interception = self._interceptor.replacing_base()
        with (
            interception,
            overriding(inner, fit_metrics_aggregation_fn=lambda _: {}, inplace=False),
            explaining_missing_metrics(inner),
        ):
            trained, metrics = inner.aggregate_fit(server_round, as_results(shown.values()), [])
        return _named(trained, shown), metrics or {}

    def _set_start_of_step(self) -> None:
        """Give Flower's optimiser the trained arrays in place of the whole model."""
        inner = self._inner
        current = list(self._driver.training.model.trainable().values())
        if isinstance(inner, FedOpt):
            inner.current_weights = current
        if isinstance(inner, FedAvgM):
            inner.initial_parameters = ndarrays_to_parameters(current)
            if not inner.momentum_vector:  # Without one it fails if round 1 had no reply.
                inner.momentum_vector = [np.zeros_like(array) for array in current]

    def _into_model(self, trained: _Arrays) -> Parameters:
        arrays = self._arrays | self._driver.training.model.changes(trained)
        return ndarrays_to_parameters(list(arrays.values()))


def _by_position(parameters: Parameters) -> _Arrays:
    arrays = parameters_to_ndarrays(parameters)
    return {str(position): array for position, array in enumerate(arrays)}


def _named(parameters: Parameters | None, names: Iterable[str]) -> _Arrays:
    arrays = parameters_to_ndarrays(parameters) if parameters else []
    return dict(zip(names, arrays, strict=False))
