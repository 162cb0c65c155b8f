"""The server strategy."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, FedAvgM, Result, Strategy

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.files import PathLike
from flwr_mvu.flower import config as run_configs
from flwr_mvu.flower import records
from flwr_mvu.flower.log import logger
from flwr_mvu.flower.server import checkpoint as checkpoints
from flwr_mvu.flower.server.coordinator import Coordinator
from flwr_mvu.flower.server.inner import FixedNodes, check_inner, overriding
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.base import Mechanism

_WAVE_BYTES = 2**28
_WAVE_NODES = 1024
_DEFAULT_TIMEOUT = 3600.0


class MVUStrategy(Strategy):
    """Decodes the mean of private payloads for an inner strategy, and counts each node's spend.

    Parameters
    ----------
    strategy : FedAvg, FedAvgM, FedAdam, FedYogi or FedAdagrad
        Sets the sampling and the server's step. It sees one reply: the model plus the mean update.
    mechanism, budget, batches, devices
        As given to `MVUMod`. Nodes that are out of budget are no longer sampled.
    exclude : names or shell-style patterns
        Arrays that are not trained, such as frozen layers. The server keeps its own.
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
        include_running_stats: bool = False,
        checkpoint: PathLike | None = None,
        batches: int = 1,
        devices: int | None = None,
    ) -> None:
        check_inner(strategy, FedAvg)
        self._inner = strategy
        terms = Terms(mechanism, budget, batches, devices)
        self._coordinator = Coordinator(terms, exclude, include_running_stats)
        self._checkpoint = Path(checkpoint).expanduser() if checkpoint else None
        self._timeout: float | None = _DEFAULT_TIMEOUT
        self._rounds: int | None = None
        self._request: Message | None = None

    @classmethod
    def from_run_config(cls, strategy: FedAvg, run_config: Mapping[str, object]) -> "MVUStrategy":
        """Build the strategy from `mvu-*` keys, to match `MVUMod()` without arguments."""
        settings = run_configs.run_settings(run_config)
        arguments = run_configs.strategy_arguments(settings)
        return cls(strategy, **arguments, checkpoint=settings["mvu-checkpoint"])

    def summary(self) -> None:
        """Log the guarantee and the inner strategy's settings."""
        terms = self._coordinator.terms
        logger.info("\t├──> %s", terms.mechanism)
        logger.info(
            "\t├──> Epsilon is for each %s, with %s adjacency and delta %g. Limit: %s",
            *(terms.unit, terms.mechanism.adjacency, self._coordinator.delta),
            terms.budget.epsilon if terms.budget else "none",
        )
        self._inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return messages for nodes that have budget left, or none if too few have."""
        inner, coordinator = self._inner, self._coordinator
        coordinator.open_round(records.view_arrays(arrays))
        if not inner.fraction_train:
            return []
        connected = self._wait_for_nodes(grid, inner.min_train_nodes)
        wanted = int(len(connected) * inner.fraction_train)
        nodes = coordinator.sample(connected, wanted, inner.min_train_nodes) if connected else []
        if not nodes:
            return []
        coordinator.warn_if_swamped(len(connected), len(nodes), self._rounds)
        if isinstance(inner, FedAvgM):
            inner.current_arrays = None  # Otherwise it steps from its own unrounded copy.
        trainable, chosen = records.to_record(coordinator.trainable()), FixedNodes(grid, nodes)
        with overriding(inner, fraction_train=1.0, min_train_nodes=0, min_available_nodes=0):
            messages = list(
                inner.configure_train(server_round, trainable, config, cast(Grid, chosen))
            )
        for message in messages:
            instructions = coordinator.charge(message.metadata.dst_node_id)
            message.content = records.request_content(
                message.content,
                {inner.arrayrecord_key: arrays},
                inner.configrecord_key,
                instructions,
            )
            self._request = message
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Return the next model, which is the same if no reply was usable, and the metrics."""
        inner, coordinator = self._inner, self._coordinator
        for reply in replies:
            node = reply.metadata.src_node_id
            if reply.has_error():
                coordinator.receive_error(node, reply.error.reason or "")
            else:
                coordinator.receive(node, partial(records.read_report, reply.content))
        trained = None
        if (averaged := coordinator.averaged()) and self._request:
            content = RecordDict({inner.arrayrecord_key: records.to_record(averaged)})
            content["metrics"] = MetricRecord({inner.weighted_by_key: 1})
            # The clients' metrics are gone, so an app's own function would not find its keys.
            with overriding(inner, train_metrics_aggr_fn=lambda *_: MetricRecord()):
                mean_reply = Message(content, reply_to=self._request)
                trained, _ = inner.aggregate_train(server_round, [mean_reply])
        model = coordinator.merged(records.view_arrays(trained) if trained else {})
        return records.to_record(model), MetricRecord({**coordinator.metrics()})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return the inner strategy's messages, or none if too few nodes connect in time."""
        inner = self._inner
        nodes = (
            self._wait_for_nodes(grid, inner.min_evaluate_nodes) if inner.fraction_evaluate else []
        )
        nodes = [node for node in nodes if str(node) not in self._coordinator.unprotected]
        if len(nodes) < max(inner.min_evaluate_nodes, 1):
            return []
        chosen = cast(Grid, FixedNodes(grid, nodes))
        with overriding(inner, min_available_nodes=0):
            return list(inner.configure_evaluate(server_round, arrays, config, chosen))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the inner strategy's metrics. Unusable replies do not end the run."""
        try:
            return self._inner.aggregate_evaluate(server_round, replies)
        except (InconsistentMessageReplies, ZeroDivisionError) as error:
            logger.warning("flwr-mvu: skipping this round's evaluation: %s", error)
            return None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = _DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run as Flower's strategies do, but end early with the last model if too few nodes remain.

        `timeout` also bounds the wait for nodes to connect.
        """
        self._timeout, self._rounds = timeout, num_rounds
        logger.info("Starting %s around %s:", type(self).__name__, type(self._inner).__name__)
        self.summary()
        result, finished = Result(arrays=initial_arrays), 0
        if self._checkpoint and self._checkpoint.exists():
            self._coordinator.open_round(records.view_arrays(initial_arrays))
            finished = checkpoints.restore(self._checkpoint, result, self._inner, self._coordinator)
            logger.info("Resuming after round %d from %s", finished, self._checkpoint)

        def evaluate_on_server(server_round: int) -> None:
            if evaluate_fn and (metrics := evaluate_fn(server_round, result.arrays)) is not None:
                logger.info("\t└──> Server evaluation: %s", metrics)
                result.evaluate_metrics_serverapp[server_round] = metrics

        evaluate_on_server(finished)
        for number in range(finished + 1, num_rounds + 1):
            logger.info("[ROUND %d/%d]", number, num_rounds)
            config = train_config or ConfigRecord()
            messages = self.configure_train(number, result.arrays, config, grid)
            if not messages and self._inner.fraction_train:
                logger.warning("flwr-mvu: ending the run with the model of round %d.", number - 1)
                break
            self._save(number - 1, result)  # The spend is on disk before any node can report.
            result.arrays, metrics = self.aggregate_train(number, self._exchange(grid, messages))
            logger.info("\t└──> Train: %s", metrics)
            result.train_metrics_clientapp[number] = metrics

            config = evaluate_config or ConfigRecord()
            if messages := self.configure_evaluate(number, result.arrays, config, grid):
                replies = grid.send_and_receive(messages, timeout=timeout)
                if (evaluation := self.aggregate_evaluate(number, replies)) is not None:
                    logger.info("\t└──> Client evaluation: %s", evaluation)
                    result.evaluate_metrics_clientapp[number] = evaluation
            evaluate_on_server(number)
            self._save(number, result)
        return result

    def _exchange(self, grid: Grid, messages: list[Message]) -> Iterator[Message]:
        """Send in waves, so that the replies held at once do not grow with the number of nodes."""
        reply_bytes = self._coordinator.payload_bytes * len(self._coordinator.terms.devices_in(0))
        wave = min(_WAVE_NODES, max(1, _WAVE_BYTES // reply_bytes))
        for start in range(0, len(messages), wave):
            yield from grid.send_and_receive(messages[start : start + wave], timeout=self._timeout)

    def _wait_for_nodes(self, grid: Grid, minimum: int) -> list[int]:
        """Return the connected nodes once there are enough, or none after the timeout."""
        needed = max(minimum, self._inner.min_available_nodes, 1)
        deadline = time.monotonic() + (self._timeout or _DEFAULT_TIMEOUT)
        while len(nodes := list(grid.get_node_ids())) < needed:
            if (remaining := deadline - time.monotonic()) <= 0:
                logger.warning(
                    "flwr-mvu: only %d of %d nodes connected in time.", len(nodes), needed
                )
                return []
            logger.info("Waiting for nodes: %d of %d are connected.", len(nodes), needed)
            time.sleep(min(1, remaining))
        return nodes

    def _save(self, rounds: int, result: Result) -> None:
        if self._checkpoint:
            checkpoints.save(self._checkpoint, rounds, result, self._inner, self._coordinator)
