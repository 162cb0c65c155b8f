"""The server strategy."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, FedAvgM, Result, Strategy

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.files import PathLike
from flwr_mvu.flower import config as run_configs
from flwr_mvu.flower import records
from flwr_mvu.flower.log import logger
from flwr_mvu.flower.server.checkpoint import Checkpoint
from flwr_mvu.flower.server.coordinator import Coordinator
from flwr_mvu.flower.server.exchange import Senders, exchange, is_silence, wait_for_nodes
from flwr_mvu.flower.server.inner import (
    GridView,
    Layers,
    check_inner,
    metrics_explained,
    overriding,
)
from flwr_mvu.flower.server.parts import Selection
from flwr_mvu.flower.server.rounds import Evaluate, Rounds
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.base import Mechanism

_DEFAULT_TIMEOUT = 3600.0
_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class MVUStrategy(Strategy):
    """Decodes the mean of private payloads for an inner strategy, and counts each node's spend.

    Parameters
    ----------
    strategy : FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad or a subclass
        Sets the sampling and the server's step. It sees one reply: the model plus the mean update.
    mechanism, budget, batches, devices
        As given to `MVUMod`. Nodes that are out of budget are no longer sampled.
    exclude : names or shell-style patterns
        Arrays that are not trained, such as frozen layers. The server keeps its own. "!name"
        trains an array on its own although it looks constant or tied.
    tied : dict, optional
        From the name of an array or module to that of another, which is the same parameter.
    include_running_stats : bool
        Also privatise BatchNorm's running statistics. Variances are kept non-negative.
    checkpoint : path, optional
        A file to which `start` saves each round, and from which it resumes if it exists.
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
        checkpoint: PathLike | None = None,
        batches: int = 1,
        devices: int | None = None,
    ) -> None:
        check_inner(strategy, FedAvg)
        self._inner, self._layers = strategy, Layers(strategy)
        terms = Terms(mechanism, budget, batches, devices)
        self._coordinator = Coordinator(terms, Selection(exclude, tied, include_running_stats))
        self._checkpoint = Path(checkpoint).expanduser() if checkpoint else None
        self._timeout: float | None = _DEFAULT_TIMEOUT
        self._arrays = ArrayRecord()
        self._requests: list[Message] = []
        # Such a subclass takes its own step, from state that Flower's class keeps for those arrays.
        self._sees_trainable_only = self._layers.flower_class.__name__ == "FedOpt"

    @classmethod
    def from_run_config(cls, strategy: FedAvg, run_config: Mapping[str, object]) -> "MVUStrategy":
        """Build the strategy from `mvu-*` keys, to match `MVUMod()` without arguments."""
        settings = run_configs.run_settings(run_config)
        arguments = run_configs.strategy_arguments(settings)
        return cls(strategy, **arguments, checkpoint=settings["mvu-checkpoint"])

    def summary(self) -> None:
        """Log the guarantee and the inner strategy's settings."""
        self._log_guarantee()
        self._inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return messages for nodes that have budget left, or none if too few have."""
        inner, coordinator = self._inner, self._coordinator
        coordinator.open_round(records.view_arrays(arrays))
        self._arrays, self._requests = arrays, []
        if not inner.fraction_train:
            return []
        connected = self._wait_for_nodes(grid, inner.min_train_nodes)
        wanted = int(len(connected) * inner.fraction_train)
        if not (nodes := coordinator.sample(connected, wanted, inner.min_train_nodes)):
            return []
        if isinstance(inner, FedAvgM):
            inner.current_arrays = None  # Otherwise it steps from its own unrounded copy.
        trainable = records.to_record(coordinator.model.trainable())

        def flowers_part(server_round: int, arrays: object, config: Any, grid: Grid) -> Any:
            return self._layers.flowers("configure_train")(server_round, trainable, config, grid)

        with (
            self._layers.below(configure_train=flowers_part),
            overriding(inner, fraction_train=1.0, min_train_nodes=0, min_available_nodes=0),
        ):
            shown = trainable if self._sees_trainable_only else arrays
            messages = list(inner.configure_train(server_round, shown, config, _only(grid, nodes)))
        for message in messages:
            told = coordinator.charge(message.metadata.dst_node_id)
            model = {inner.arrayrecord_key: arrays}
            message.content = records.request_content(
                message.content, model, inner.configrecord_key, told
            )
        self._requests = messages
        return list(messages)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Return the next model, which is the same if no reply was usable, and the metrics."""
        coordinator, senders = self._coordinator, Senders(self._requests)
        for reply in replies:
            node = senders.of(reply)
            if is_silence(reply):
                logger.warning("flwr-mvu: node %d did not answer: %s", node, reply.error.reason)
            elif reply.has_error():
                coordinator.receive_error(node, reply.error.reason or "")
            else:
                coordinator.receive(node, partial(records.read_report, reply.content))
        trained, metrics = None, None
        if averaged := coordinator.averaged():
            trained, metrics = self._step(server_round, records.to_record(averaged))
        return self._whole(trained), MetricRecord({**(metrics or {}), **coordinator.metrics()})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return the inner strategy's messages, or none if too few nodes connect in time."""
        inner, unprotected = self._inner, self._coordinator.unprotected
        if not inner.fraction_evaluate:
            return []
        connected = self._wait_for_nodes(grid, inner.min_evaluate_nodes)
        nodes = [node for node in connected if str(node) not in unprotected]
        if len(nodes) < max(inner.min_evaluate_nodes, 1):
            return []
        with self._layers.below(), overriding(inner, min_available_nodes=0):
            return list(inner.configure_evaluate(server_round, arrays, config, _only(grid, nodes)))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the inner strategy's metrics. Unusable replies do not end the run."""
        try:
            with self._layers.below():
                return self._inner.aggregate_evaluate(server_round, replies)
        except (InconsistentMessageReplies, ZeroDivisionError, ValueError, TypeError) as error:
            logger.warning("flwr-mvu: skipping this round's evaluation: %r", error)
            return None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = _DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluate | None = None,
        **more: Any,
    ) -> Result:
        """Run as Flower's strategies do, but end early with the last model if too few nodes remain.

        `timeout` also bounds the wait for nodes to connect. A subclass's own `start` is called, and
        gets `more`. If every reply fails and nothing is trained, this raises `RuntimeError`.
        """
        self._timeout, self._coordinator.planned_rounds = timeout, num_rounds
        logger.info("Starting %s around %s:", type(self).__name__, type(self._inner).__name__)
        self._log_guarantee()
        send = partial(self._exchange, grid)
        if self._layers.overrides("start") and not self._checkpoint:
            given = {"train_config": train_config, "evaluate_config": evaluate_config}
            more |= {name: value for name, value in given.items() if value is not None}
            more |= {"evaluate_fn": evaluate_fn} if evaluate_fn else {}
            more |= {"timeout": timeout} if timeout != _DEFAULT_TIMEOUT else {}
            view = GridView(grid, send_and_receive=lambda *a, **named: list(send(*a, **named)))
            with self._layers.above(**{name: getattr(self, name) for name in _HOOKS}):
                result = self._inner.start(cast(Grid, view), initial_arrays, num_rounds, **more)
        else:
            if self._layers.overrides("start"):
                logger.warning(
                    "flwr-mvu: the start method of %s is not called, as it cannot resume from a "
                    "checkpoint. Leave the checkpoint out, or move that method's work into "
                    "evaluate_fn or aggregate_train.",
                    type(self._inner).__name__,
                )
            elif more:
                raise TypeError(f"start() takes no argument {min(more)!r}.")
            self._inner.summary()
            result = Result(arrays=initial_arrays)
            configs = [ConfigRecord() if c is None else c for c in (train_config, evaluate_config)]
            checkpoint = Checkpoint(
                self._checkpoint, result, self._inner, self._coordinator, configs[0]
            )
            trains = bool(self._inner.fraction_train)
            rounds = Rounds(self, grid, send, configs[0], configs[1], evaluate_fn, trains)
            rounds.run(result, checkpoint, num_rounds)
        if self._inner.fraction_train and num_rounds:
            self._coordinator.faults.close_run()
        return result

    def _step(
        self, server_round: int, averaged: ArrayRecord
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Hand the inner strategy the mean as one reply.

        Flower's class sees only the trained arrays. A subclass sees the whole model, so that it
        can save it.
        """
        inner = self._inner

        def reply_with(arrays: ArrayRecord) -> Message:
            content = {
                inner.arrayrecord_key: arrays,
                "metrics": MetricRecord({inner.weighted_by_key: 1}),
            }
            return Message(RecordDict(content), reply_to=self._requests[0])  # type: ignore[arg-type]

        def flowers_part(server_round: int, replies: Iterable[Message]) -> Any:
            sent = [record for reply in replies for record in reply.content.array_records.values()]
            parts = [
                reply_with(ArrayRecord({name: each[name] for name in averaged})) for each in sent
            ]
            trained, metrics = self._layers.flowers("aggregate_train")(server_round, parts)
            return trained if self._sees_trainable_only else self._whole(trained), metrics

        shown = averaged if self._sees_trainable_only else ArrayRecord({**self._arrays, **averaged})
        # The clients' metrics are gone, so an app's own function would not find its keys.
        with (
            self._layers.below(aggregate_train=flowers_part),
            overriding(inner, train_metrics_aggr_fn=lambda *_: MetricRecord()),
            metrics_explained(inner),
        ):
            return inner.aggregate_train(server_round, [reply_with(shown)])

    def _whole(self, trained: ArrayRecord | None) -> ArrayRecord:
        changes = self._coordinator.model.changes(records.view_arrays(trained)) if trained else {}
        return records.replaced(self._arrays, changes)

    def _exchange(
        self, grid: Grid, messages: Iterable[Message], timeout: float | None = None
    ) -> Iterator[Message]:
        coordinator = self._coordinator
        payloads = len(coordinator.terms.devices_in(0))
        reply_bytes = coordinator.payload_bytes * payloads if coordinator.dimension else 1
        return exchange(grid, messages, timeout or self._timeout, reply_bytes)

    def _wait_for_nodes(self, grid: Grid, minimum: int) -> list[int]:
        needed = max(minimum, self._inner.min_available_nodes, 1)
        return wait_for_nodes(grid, needed, self._timeout or _DEFAULT_TIMEOUT)

    def _log_guarantee(self) -> None:
        terms = self._coordinator.terms
        logger.info("\t├──> %s", terms.mechanism)
        logger.info(
            "\t├──> Epsilon is for each %s, with %s adjacency and delta %g. Limit: %s",
            *(terms.unit, terms.mechanism.adjacency, self._coordinator.delta),
            terms.budget.epsilon if terms.budget else "none",
        )


def _only(grid: Grid, nodes: list[int]) -> Grid:
    """Return a grid whose nodes are already chosen, so that sampling cannot wait."""
    return cast(Grid, GridView(grid, get_node_ids=lambda: nodes))
