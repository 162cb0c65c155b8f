"""The server strategy."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.files import PathLike
from flwr_mvu.flower import config as run_configs
from flwr_mvu.flower import records
from flwr_mvu.flower.log import logger
from flwr_mvu.flower.server.checkpoint import Checkpoint
from flwr_mvu.flower.server.coordinator import Coordinator
from flwr_mvu.flower.server.exchange import Senders, exchange, is_silence, wait_for_nodes
from flwr_mvu.flower.server.inner import GridView, check_inner
from flwr_mvu.flower.server.parts import Selection
from flwr_mvu.flower.server.rounds import Evaluate, Rounds
from flwr_mvu.flower.server.wrapped import Wrapped
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.base import Mechanism

_DEFAULT_TIMEOUT = 3600.0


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
        self._inner, self._wrapped = strategy, Wrapped(strategy)
        terms = Terms(mechanism, budget, batches, devices)
        self._coordinator = Coordinator(terms, Selection(exclude, tied, include_running_stats))
        self._checkpoint = Path(checkpoint).expanduser() if checkpoint else None
        self._timeout: float | None = _DEFAULT_TIMEOUT
        self._arrays = ArrayRecord()
        self._requests: list[Message] = []

    @classmethod
    def from_run_config(cls, strategy: FedAvg, run_config: Mapping[str, object]) -> "MVUStrategy":
        """Build the strategy from `mvu-*` keys, to match `MVUMod()` without arguments."""
        settings = run_configs.run_settings(run_config)
        arguments = run_configs.strategy_arguments(settings)
        return cls(strategy, **arguments, checkpoint=settings["mvu-checkpoint"])

    def summary(self) -> None:
        """Log the guarantee and the inner strategy's settings."""
        self._coordinator.log_guarantee()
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
        trainable, chosen = records.to_record(coordinator.model.trainable()), _only(grid, nodes)
        messages = self._wrapped.configure_train(server_round, arrays, trainable, config, chosen)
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
            trained, metrics = self._wrapped.step(
                server_round, self._requests[0], records.to_record(averaged), self._whole
            )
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
        return self._wrapped.configure_evaluate(server_round, arrays, config, _only(grid, nodes))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the inner strategy's metrics. Unusable replies do not end the run."""
        try:
            return self._wrapped.aggregate_evaluate(server_round, replies)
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
        self._coordinator.log_guarantee()
        given: dict[str, Any] = {"train_config": train_config, "evaluate_config": evaluate_config}
        given |= {"evaluate_fn": evaluate_fn}
        given = {name: value for name, value in given.items() if value is not None}
        if self._wrapped.has_own_start and not self._checkpoint:
            given |= {} if timeout == _DEFAULT_TIMEOUT else {"timeout": timeout}
            send = partial(self._exchange, grid)
            result = self._wrapped.start(
                self, grid, send, initial_arrays, num_rounds, **given, **more
            )
        else:
            result = self._run_rounds(grid, initial_arrays, num_rounds, given, more)
        if self._inner.fraction_train and num_rounds:
            self._coordinator.faults.close_run()
        return result

    def _run_rounds(
        self,
        grid: Grid,
        arrays: ArrayRecord,
        count: int,
        given: dict[str, Any],
        more: Collection[str],
    ) -> Result:
        inner, result = self._inner, Result(arrays=arrays)
        if self._wrapped.has_own_start:
            logger.warning(
                "flwr-mvu: the start method of %s is not called, as it cannot resume from a "
                "checkpoint. Leave the checkpoint out, or move that method's work into "
                "evaluate_fn or aggregate_train.",
                type(inner).__name__,
            )
        elif more:
            raise TypeError(f"start() takes no argument {min(more)!r}.")
        inner.summary()
        rounds = Rounds(
            self, grid, partial(self._exchange, grid), bool(inner.fraction_train), **given
        )
        saved = Checkpoint(self._checkpoint, result, inner, self._coordinator, rounds.train_config)
        rounds.run(result, saved, count)
        return result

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


def _only(grid: Grid, nodes: list[int]) -> Grid:
    """Return a grid whose nodes are already chosen, so that sampling cannot wait."""
    return cast(Grid, GridView(grid, get_node_ids=lambda: nodes))
