"""The strategy inside `MVUStrategy`, called as if one node had sent it one plain reply."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedYogi, Result, Strategy

from flwr_mvu.flower.server.auto_step import FedAutoStep
from flwr_mvu.flower.server.interception import GridView, MethodInterceptor, overriding
from flwr_mvu.flower.server.supported import explaining_missing_metrics
from flwr_mvu.log import logger

_STEPS_OF_A_ROUND = (
    "configure_train",
    "aggregate_train",
    "configure_evaluate",
    "aggregate_evaluate",
)
_TrainResult = tuple[ArrayRecord | None, MetricRecord | None]


class InnerStrategy:
    """Flower's class sees only the trained arrays. A subclass sees the whole model, to save it.

    The driver samples the nodes, so the strategy gets a grid of those alone, and takes them all.
    """

    def __init__(self, strategy: FedAvg) -> None:
        self._strategy = strategy
        self._interceptor = MethodInterceptor(strategy)
        self._trainable = ArrayRecord()
        self.has_own_start = self._interceptor.overrides("start")

    def open_round(self, trainable: ArrayRecord) -> None:
        """Set the arrays that the round's step starts from.

        Flower's classes do that in `configure_train`, which a round with a stored answer skips.
        """
        self._trainable = trainable
        strategy: Any = self._strategy
        if isinstance(strategy, FedAdam | FedYogi | FedAdagrad):
            strategy.current_arrays = {name: array.numpy() for name, array in trainable.items()}
        elif isinstance(strategy, FedAvgM | FedAutoStep):
            strategy.current_arrays = trainable

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return the strategy's messages for all of the grid's nodes, each with the whole model."""
        strategy = self._strategy

        def base_configure(
            server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
        ) -> Iterable[Message]:
            configure = self._interceptor.base_method("configure_train")
            return list(configure(server_round, self._trainable, config, grid))

        shown = arrays if self._interceptor.sees_whole_model else self._trainable
        with (
            self._interceptor.replacing_base(configure_train=base_configure),
            overriding(strategy, fraction_train=1.0, min_train_nodes=0, min_available_nodes=0),
        ):
            messages = list(strategy.configure_train(server_round, shown, config, grid))
        for message in messages:
            message.content = RecordDict({**message.content, strategy.arrayrecord_key: arrays})
        return messages

    def step(
        self,
        server_round: int,
        request: Message,
        mean: ArrayRecord,
        facts: Mapping[str, float],
        into_model: Callable[[ArrayRecord | None], ArrayRecord],
    ) -> _TrainResult:
        """Have the strategy take its step from the mean, and return what it returns.

        Parameters
        ----------
        server_round : int
            The round's number.
        request : Message
            The message that the one reply answers.
        mean : ArrayRecord
            The trainable arrays plus the mean update.
        facts : dict
            The metrics of that reply, for `FedAutoStep`.
        into_model : callable
            Returns the round's whole model with the given trained arrays in it.
        """
        strategy = self._strategy
        sees_whole_model = self._interceptor.sees_whole_model

        def reply_with(arrays: ArrayRecord, metrics: Mapping[str, float]) -> Message:
            content = RecordDict({strategy.arrayrecord_key: arrays})
            content["metrics"] = MetricRecord({strategy.weighted_by_key: 1, **metrics})
            return Message(content, reply_to=request)

        def base_aggregate(server_round: int, replies: Iterable[Message]) -> _TrainResult:
            trained_parts = []
            for reply in replies:
                for record in reply.content.array_records.values():
                    part = ArrayRecord({name: record[name] for name in mean})
                    trained_parts.append(reply_with(part, facts))
            aggregate = self._interceptor.base_method("aggregate_train")
            trained, metrics = aggregate(server_round, trained_parts)
            if sees_whole_model:
                trained = into_model(trained)
            return trained, metrics

        shown = ArrayRecord({**into_model(None), **mean}) if sees_whole_model else mean
        with (
            self._interceptor.replacing_base(aggregate_train=base_aggregate),
            # The clients' metrics are gone, so an app's own function would not find its keys.
            overriding(strategy, train_metrics_aggr_fn=lambda *_: MetricRecord()),
            explaining_missing_metrics(strategy),
            _without_reply_counts(),
        ):
            return strategy.aggregate_train(server_round, [reply_with(shown, {})])

    def configure_evaluate(
        self,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        *,
        fraction: float,
    ) -> list[Message]:
        """Return the strategy's messages for a fraction of the grid's nodes. It waits for none."""
        strategy = self._strategy
        minimum = min(strategy.min_evaluate_nodes, len(list(grid.get_node_ids())))
        with (
            self._interceptor.replacing_base(),
            overriding(
                strategy,
                fraction_evaluate=fraction,
                min_evaluate_nodes=minimum,
                min_available_nodes=0,
            ),
        ):
            return list(strategy.configure_evaluate(server_round, arrays, config, grid))

    def aggregate_exact(self, server_round: int, replies: list[Message]) -> MetricRecord | None:
        """Return what the strategy makes of evaluate replies without noise."""
        with self._interceptor.replacing_base():
            return self._strategy.aggregate_evaluate(server_round, replies)

    def aggregate_private(
        self, server_round: int, request: Message, metrics: dict[str, Any]
    ) -> MetricRecord:
        """Show a subclass the private metrics as the one reply to `request`, and add its own."""
        strategy = self._strategy
        content = RecordDict({"metrics": MetricRecord({strategy.weighted_by_key: 1, **metrics})})

        def base_aggregate(*_: object, **__: object) -> MetricRecord:
            return MetricRecord(metrics)

        with self._interceptor.replacing_base(aggregate_evaluate=base_aggregate):
            own = strategy.aggregate_evaluate(server_round, [Message(content, reply_to=request)])
        return MetricRecord({**(own or {}), **metrics})

    def start(
        self,
        outer: Strategy,
        grid: Grid,
        send: Callable[..., Iterable[Message]],
        initial_arrays: ArrayRecord,
        num_rounds: int,
        options: Mapping[str, Any],
    ) -> Result:
        """Run the subclass's own `start`, with `outer` taking each step and `send` each message."""

        def send_and_receive(*arguments: Any, **keywords: Any) -> list[Message]:
            return list(send(*arguments, **keywords))

        view = cast(Grid, GridView(grid, send_and_receive=send_and_receive))
        steps = {name: getattr(outer, name) for name in _STEPS_OF_A_ROUND}
        with self._interceptor.replacing_own(**steps):
            return self._strategy.start(view, initial_arrays, num_rounds, **options)


@contextmanager
def _without_reply_counts() -> Iterator[None]:
    """Keep Flower from logging "Received 1 results". The round's metrics count the nodes."""

    def is_shown(record: logging.LogRecord) -> bool:
        return "Received %s results" not in str(record.msg)

    logger.addFilter(is_shown)
    try:
        yield
    finally:
        logger.removeFilter(is_shown)
