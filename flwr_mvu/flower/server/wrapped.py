"""The strategy inside `MVUStrategy`, called as if nodes had sent it one plain reply."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedYogi, Result, Strategy

from flwr_mvu.flower.server.auto_step import FedAutoStep
from flwr_mvu.flower.server.inner import GridView, Layers, metrics_explained, overriding
from flwr_mvu.log import logger

_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


@contextmanager
def _without_reply_counts() -> Iterator[None]:
    """Flower would log "Received 1 results", for the mean. The round's metrics count the nodes."""

    def is_true(record: logging.LogRecord) -> bool:
        return "Received %s results" not in str(record.msg)

    logger.addFilter(is_true)
    try:
        yield
    finally:
        logger.removeFilter(is_true)


class InnerStrategy:
    """Flower's class sees only the trained arrays. A subclass sees the whole model, to save it."""

    def __init__(self, inner: FedAvg) -> None:
        self._inner, self._layers = inner, Layers(inner)
        self.has_own_start = self._layers.overrides("start")

    def open_round(self, trainable: ArrayRecord) -> None:
        """Set what the step starts from. A resumed round may have its answer, and send nothing."""
        inner: Any = self._inner
        if isinstance(inner, FedAdam | FedYogi | FedAdagrad):
            inner.current_arrays = {name: array.numpy() for name, array in trainable.items()}
        elif isinstance(inner, FedAvgM | FedAutoStep):
            inner.current_arrays = trainable

    def configure_train(
        self,
        server_round: int,
        arrays: ArrayRecord,
        trainable: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
    ) -> list[Message]:
        """Return its messages for all of the grid's nodes."""
        inner = self._inner

        def flowers_part(server_round: int, arrays: object, config: Any, grid: Grid) -> Any:
            return self._layers.flowers("configure_train")(server_round, trainable, config, grid)

        with (
            self._layers.below(configure_train=flowers_part),
            overriding(inner, fraction_train=1.0, min_train_nodes=0, min_available_nodes=0),
        ):
            shown = arrays if self._layers.shows_whole else trainable
            return list(inner.configure_train(server_round, shown, config, grid))

    def step(
        self,
        server_round: int,
        request: Message,
        averaged: ArrayRecord,
        facts: Mapping[str, float],
        whole: Callable[[ArrayRecord | None], ArrayRecord],
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Answer `request` with the mean. `whole` puts trained arrays into the round's model."""
        inner, shows_whole = self._inner, self._layers.shows_whole

        def reply_with(arrays: ArrayRecord, **metrics: float) -> Message:
            content = RecordDict({inner.arrayrecord_key: arrays})
            content["metrics"] = MetricRecord({inner.weighted_by_key: 1, **metrics})
            return Message(content, reply_to=request)

        def flowers_part(server_round: int, replies: Iterable[Message]) -> Any:
            sent = [record for reply in replies for record in reply.content.array_records.values()]
            parts = [reply_with(ArrayRecord({n: r[n] for n in averaged}), **facts) for r in sent]
            trained, metrics = self._layers.flowers("aggregate_train")(server_round, parts)
            return whole(trained) if shows_whole else trained, metrics

        shown = ArrayRecord({**whole(None), **averaged}) if shows_whole else averaged
        # The clients' metrics are gone, so an app's own function would not find its keys.
        with (
            self._layers.below(aggregate_train=flowers_part),
            overriding(inner, train_metrics_aggr_fn=lambda *_: MetricRecord()),
            metrics_explained(inner),
            _without_reply_counts(),
        ):
            return inner.aggregate_train(server_round, [reply_with(shown)])

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: Any, grid: Grid, fraction: float = 1.0
    ) -> list[Message]:
        least = min(self._inner.min_evaluate_nodes, len(list(grid.get_node_ids())))
        sample = {"fraction_evaluate": fraction, "min_evaluate_nodes": least}
        with self._layers.below(), overriding(self._inner, min_available_nodes=0, **sample):
            return list(self._inner.configure_evaluate(server_round, arrays, config, grid))

    def aggregate_evaluate(self, *arguments: Any) -> MetricRecord | None:
        with self._layers.below():
            return self._inner.aggregate_evaluate(*arguments)

    def pass_on(self, server_round: int, request: Message, metrics: dict[str, Any]) -> Any:
        """Show a subclass the private metrics, as the one reply to `request`."""
        content = RecordDict({"metrics": MetricRecord({self._inner.weighted_by_key: 1, **metrics})})
        with self._layers.below(aggregate_evaluate=lambda *_, **__: MetricRecord(metrics)):
            found = self._inner.aggregate_evaluate(
                server_round, [Message(content, reply_to=request)]
            )
        return MetricRecord({**(found or {}), **metrics})

    def start(
        self, outer: Strategy, grid: Grid, send: Callable[..., Any], *arguments: Any, **named: Any
    ) -> Result:
        """Run the subclass's own `start`, with `outer` in the place of its four steps."""
        view = GridView(grid, send_and_receive=lambda *args, **more: list(send(*args, **more)))
        with self._layers.above(**{name: getattr(outer, name) for name in _HOOKS}):
            return self._inner.start(cast(Grid, view), *arguments, **named)
