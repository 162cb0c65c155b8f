"""`LegacyMVUStrategy`, which translates Flower's older API for the driver."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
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
from flwr_mvu.aggregation.sampling import Lot, NodeSampling, any_nodes
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.local_grid import LocalGrid, PrivateRun
from flwr_mvu.flower.server import traffic
from flwr_mvu.flower.server.auto_step import PAYLOADS
from flwr_mvu.flower.server.building import built_around, has_driver
from flwr_mvu.flower.server.interception import MethodInterceptor, overriding
from flwr_mvu.flower.server.legacy_history import History
from flwr_mvu.flower.server.legacy_link import ClientManagerLink, FitFailures, FitResults
from flwr_mvu.flower.server.step import (
    Step,
    check_one_message_each,
    check_sent,
    mean_sent,
    with_counts,
)
from flwr_mvu.flower.server.supported import StepGuard, check_supported, reaches_its_optimiser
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
        recognised by their shapes. They are averaged, and no optimiser moves them.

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
        self._guard = StepGuard(strategy)
        self._reaches_its_optimiser = reaches_its_optimiser(strategy)
        self._link = ClientManagerLink()
        self._history = History()
        self._arrays: _Arrays = {}
        """The model with which the current round began."""
        self._instructions: list[FitIns] = []
        """What the nodes have been sent in that round."""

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
        drafts: dict[int, FitIns] = {}

        def choose(lot: Lot) -> list[int]:
            pairs = inner.configure_fit(server_round, parameters, link.manager_with(lot))
            drafts.update({link.node_of(client): draft for client, draft in pairs})
            check_one_message_each(len(pairs), len(drafts))
            for model, _ in _models_in(drafts.values()):
                check_sent(self._driver.training.query.shapes, model)
            return list(drafts)

        sampling = NodeSampling(inner.min_fit_clients, choose)
        requests = self._driver.begin_training(server_round, sampling)
        if requests is None:
            if not drafts or server_round == self._driver.rounds:
                self._driver.end_run()  # Flower's older server would go on, as if it had trained.
            return []
        self._instructions = [
            FitIns(drafts[node].parameters, drafts[node].config | request.to_config())
            for node, request in requests.items()
        ]
        clients = [link.clients[node] for node in requests]
        return list(zip(clients, self._instructions, strict=True))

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
        sent = self._arrays | mean_sent(self._arrays, _models_in(self._instructions))
        driver.training.model.replace(sent)
        mean = driver.finish_training(self._link.read_replies(results, failures))
        tensors = (tensor for each in self._instructions for tensor in each.parameters.tensors)
        if "mvu-faulty-nodes" in mean.metrics:  # The older API has no lists.
            mean.metrics["mvu-faulty-nodes"] = ",".join(map(str, mean.metrics["mvu-faulty-nodes"]))
        mean.metrics[traffic.DOWNLOAD_BYTES] = sum(map(len, tensors))
        traffic.log_round(mean.metrics, len(self._instructions), driver.training.query.dimension)
        if server_round == driver.rounds:
            driver.end_run()
        arrays = self._arrays
        metrics: _Metrics = {}
        if mean.metrics["mvu-dropped"] and not self._inner.accept_failures:
            logger.warning("flwr-mvu: the model stays as it is, because accept_failures is False.")
        elif mean.arrays:
            sender, _ = results[0]
            step = Step(driver.training, sent, mean.arrays)
            facts = {PAYLOADS: mean.metrics[PAYLOADS]}
            arrays, metrics = self._step(server_round, sender, sent, step, facts)
        model = _as_parameters(arrays)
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
        link = self._connect(client_manager)
        instructions: dict[int, tuple[ClientProxy, EvaluateIns]] = {}

        def choose(lot: Lot) -> list[int]:
            if not instructions:
                pairs = inner.configure_evaluate(server_round, parameters, link.manager_with(lot))
                instructions.update({link.node_of(pair[0]): pair for pair in pairs})
            return list(instructions)

        # A schedule may begin with 0.
        if not (inner.fraction_evaluate or choose(partial(any_nodes, lambda: link.wait(0)))):
            return []
        sampling = NodeSampling(max(inner.min_evaluate_clients, 1), choose)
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
        self, server_round: int, sender: ClientProxy, sent: _Arrays, step: Step, facts: _Metrics
    ) -> tuple[_Arrays, _Metrics]:
        """Hand the inner strategy the mean as one result, and return the next model and metrics."""
        inner = self._inner
        optimiser = self._interceptor.library_class_with("aggregate_fit")
        shows_all = self._reaches_its_optimiser and step.can_show_all
        shown = list(sent) if shows_all else step.optimised

        def optimise(
            server_round: int, results: FitResults, failures: FitFailures
        ) -> tuple[Parameters | None, _Metrics]:
            start = sent if shows_all else step.optimised_part(self._arrays)
            self._set_start_of_step(start, shows_all)
            parts = [(client, _with_part(result, shown)) for client, result in results]
            stepped, metrics = optimiser.aggregate_fit(inner, server_round, parts, failures)
            if stepped is None:
                return None, metrics
            arrays = dict(zip(shown, parameters_to_ndarrays(stepped), strict=True))
            return _as_parameters(sent | step.after_optimiser(arrays)), metrics

        mean = FitRes(Status(Code.OK, ""), _as_parameters(sent | step.reply()), 1, facts)
        with (
            self._interceptor.replacing(optimiser, aggregate_fit=optimise),
            overriding(inner, fit_metrics_aggregation_fn=lambda _: {}, inplace=False),
            self._guard.stepping(),
        ):
            returned, metrics = inner.aggregate_fit(server_round, [(sender, mean)], [])
        self._guard.note_step(server_round, has_model=returned is not None)
        if returned is None:
            return self._arrays, metrics or {}
        return sent | step.after_strategy(_by_position(returned)), metrics or {}

    def _set_start_of_step(self, shown: _Arrays, shows_all: bool) -> None:
        """Give Flower's optimiser the arrays that it steps, unless it keeps the whole model."""
        inner = self._inner
        if isinstance(inner, FedOpt) and not shows_all:
            inner.current_weights = list(shown.values())
        if isinstance(inner, FedAvgM):
            if not shows_all:
                inner.initial_parameters = _as_parameters(shown)
            if not inner.momentum_vector:  # Without one it fails if round 1 had no reply.
                shapes = [array.shape for array in shown.values()]
                inner.momentum_vector = [np.zeros(shape, np.float32) for shape in shapes]


def _by_position(parameters: Parameters) -> _Arrays:
    arrays = parameters_to_ndarrays(parameters)
    return {str(position): array for position, array in enumerate(arrays)}


def _as_parameters(arrays: _Arrays) -> Parameters:
    return ndarrays_to_parameters(list(arrays.values()))


def _with_part(result: FitRes, positions: list[str]) -> FitRes:
    """Return a result that has only some of its arrays."""
    tensors = [result.parameters.tensors[int(position)] for position in positions]
    return replace(result, parameters=replace(result.parameters, tensors=tensors))


def _models_in(instructions: Iterable[FitIns]) -> list[tuple[_Arrays, int]]:
    """Return the instructions' models, each with the number of instructions that share it."""
    distinct = with_counts([each.parameters for each in instructions])
    return [(_by_position(parameters), count) for parameters, count in distinct]
