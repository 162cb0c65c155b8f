"""The strategy inside `MVUStrategy`, called as Flower would call it, with the mean as one reply."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_mvu.aggregation.sampling import Lot
from flwr_mvu.flower.records import records_of, replaced, to_record, type_of, view_arrays
from flwr_mvu.flower.server.interception import (
    MethodInterceptor,
    is_library_class,
    overriding,
    view_of,
)
from flwr_mvu.flower.server.step import Step
from flwr_mvu.flower.server.supported import StepGuard, reaches_its_optimiser
from flwr_mvu.log import logger
from flwr_mvu.queries.update import Arrays

_STEPS_OF_A_ROUND = (
    "configure_train",
    "aggregate_train",
    "configure_evaluate",
    "aggregate_evaluate",
)
_TrainResult = tuple[ArrayRecord | None, MetricRecord | None]


class InnerStrategy:
    """An app's own code sees the whole model and the whole grid, and chooses the nodes.

    Only Flower's code is changed. FedAvg draws among the nodes that can report, and an optimiser
    moves no array that is frozen, tied or a running statistic.

    Attributes
    ----------
    vain_round : int
        The last round for which the strategy chose nodes, of which none could report.
    """

    def __init__(self, strategy: FedAvg) -> None:
        self.strategy = strategy
        self.vain_round = 0
        self._own_class = type(strategy)
        self._interceptor = MethodInterceptor(strategy)
        self._guard = StepGuard(strategy)
        self._reaches_its_optimiser = reaches_its_optimiser(strategy)
        self.has_own_start = self._interceptor.overrides("start")

    def configure(
        self,
        task: str,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        lot: Lot,
    ) -> list[Message]:
        """Return the strategy's messages for a task, which is "train" or "evaluate".

        Raises
        ------
        ValueError
            If one of them has another type.
        """
        strategy = self.strategy
        method = f"configure_{task}"
        fraction = f"fraction_{task}"
        minimum = f"min_{task}_nodes"
        whole_grid = grid

        def count_among(nodes: int) -> int:
            return max(int(nodes * getattr(strategy, fraction)), int(getattr(strategy, minimum)))

        def by_lot(
            server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
        ) -> Iterable[Message]:
            if not getattr(strategy, fraction):
                return []
            drawn = lot(count_among, None if grid is whole_grid else list(grid.get_node_ids()))
            takes_all = view_of(strategy, min_available_nodes=0, **{fraction: 1.0, minimum: 0})
            only_those = view_of(grid, get_node_ids=lambda: drawn)
            return getattr(FedAvg, method)(takes_all, server_round, arrays, config, only_those)

        if task == "train":
            self._forget_start_of_step()
        with self._interceptor.replacing(FedAvg, **{method: by_lot}):
            messages = list(getattr(strategy, method)(server_round, arrays, config, grid))
        other_types = set(map(type_of, messages)) - {task}
        if other_types:
            raise ValueError(
                f"{method} has returned a {min(other_types)} message, so none of its messages was "
                f'sent. Give them the type "{task}", or "{task}." and an action.'
            )
        return messages

    def step(
        self,
        server_round: int,
        request: Message,
        sent: ArrayRecord,
        step: Step,
        facts: Mapping[str, float],
    ) -> _TrainResult:
        """Have the strategy take its step, and return the next model, if any, and its metrics.

        Parameters
        ----------
        server_round : int
            The round's number.
        request : Message
            The message that the one reply answers.
        sent : ArrayRecord
            The model as it went down.
        step : Step
            Has the mean.
        facts : dict
            The metrics of the reply, for `FedAutoStep`.
        """
        strategy = self.strategy
        optimiser = self._interceptor.library_class_with("aggregate_train")
        sent = ArrayRecord({**sent})  # A subclass may hold that record, and change it in place.

        def optimise(server_round: int, replies: Iterable[Message]) -> _TrainResult:
            start: dict[str, object] = {}
            shows_all = self._reaches_its_optimiser and step.can_show_all
            if optimiser is not FedAvg:
                _fit_state(strategy, step, view_arrays(sent), shows_all=shows_all)
            if not shows_all:
                replies = [_with_optimised_part(reply, request, step) for reply in replies]
                start = self._optimised_start(step)
            with overriding(strategy, **start):
                stepped, metrics = optimiser.aggregate_train(strategy, server_round, replies)
            if stepped is not None:  # FedAvgM keeps this very record, to start its next step from.
                whole = replaced(sent, step.after_optimiser(view_arrays(stepped)))
                stepped.clear()
                stepped.update(whole)
            return stepped, metrics

        content = RecordDict({strategy.arrayrecord_key: replaced(sent, step.reply())})
        content["metrics"] = MetricRecord({strategy.weighted_by_key: 1, **facts})
        with (
            self._interceptor.replacing(optimiser, aggregate_train=optimise),
            # The clients' metrics are gone, so an app's own function would not find its keys.
            overriding(strategy, train_metrics_aggr_fn=lambda *_: MetricRecord()),
            self._guard.stepping(),
            _without_reply_counts(),
        ):
            returned, metrics = strategy.aggregate_train(
                server_round, [Message(content, reply_to=request)]
            )
        self._forget_start_of_step()
        self._guard.note_step(server_round, has_model=bool(returned))
        if not returned:
            return None, metrics
        changed = {name: array for name, array in returned.items() if array is not sent.get(name)}
        return replaced(sent, step.after_strategy(view_arrays(changed))), metrics

    def aggregate_exact(self, server_round: int, replies: list[Message]) -> MetricRecord | None:
        """Return what the strategy makes of evaluate replies without noise."""
        with overriding(self.strategy, __class__=self._own_class):
            return self.strategy.aggregate_evaluate(server_round, replies)

    def aggregate_private(
        self, server_round: int, request: Message, metrics: dict[str, Any]
    ) -> MetricRecord:
        """Show a subclass the private metrics as the one reply to `request`, and add its own."""
        strategy = self.strategy
        content = RecordDict({"metrics": MetricRecord({strategy.weighted_by_key: 1, **metrics})})

        def as_they_are(*_: object, **__: object) -> MetricRecord:
            return MetricRecord(metrics)

        with self._interceptor.replacing(FedAvg, aggregate_evaluate=as_they_are):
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

        view = view_of(grid, send_and_receive=send_and_receive)
        steps = {name: getattr(outer, name) for name in _STEPS_OF_A_ROUND}
        with self._interceptor.replacing(self._own_class, **steps):
            return self.strategy.start(view, initial_arrays, num_rounds, **options)

    def _optimised_start(self, step: Step) -> dict[str, object]:
        """Return the attribute from which the optimiser steps, with the optimised arrays alone."""
        start = getattr(self.strategy, "current_arrays", None)
        only_averages = self._interceptor.library_class_with("aggregate_train") is FedAvg
        if only_averages or not start:
            return {}
        if isinstance(start, ArrayRecord):
            return {"current_arrays": to_record(step.optimised_part(view_arrays(start)))}
        return {"current_arrays": step.optimised_part(start)}

    def _forget_start_of_step(self) -> None:
        """Have a library class take each round's model anew, and keep it out of the checkpoint."""
        strategy: Any = self.strategy
        if is_library_class(self._own_class) and hasattr(strategy, "current_arrays"):
            strategy.current_arrays = None


def model_in(message: Message) -> ArrayRecord:
    """Return the model in one of a strategy's messages. A node takes the first record."""
    return next(iter(records_of(message.content, ArrayRecord).values()), ArrayRecord())


def _fit_state(strategy: FedAvg, step: Step, model: Arrays, *, shows_all: bool) -> None:
    """Give an optimiser state for the arrays that it is shown, if it has that of the trained ones.

    A checkpoint of an earlier release has those, running statistics included.
    """
    shown = list(model) if shows_all else step.optimised
    for attribute in ("momentum_vector", "m_t", "v_t"):
        state = getattr(strategy, attribute, None)
        if not state or len(state) == len(shown) or len(state) != len(step.trained):
            continue
        is_named = isinstance(state, dict)
        old = state if is_named else dict(zip(step.trained, state, strict=True))
        new = {name: old.get(name, np.zeros(model[name].shape, np.float32)) for name in shown}
        setattr(strategy, attribute, new if is_named else list(new.values()))


def _with_optimised_part(reply: Message, request: Message, step: Step) -> Message:
    """Return a reply whose model has only the arrays that an optimiser steps."""
    if reply.has_error():
        return reply
    content = RecordDict({**reply.content})
    for key, model in records_of(reply.content, ArrayRecord).items():
        content[key] = ArrayRecord({name: model[name] for name in step.optimised})
    return Message(content, reply_to=request)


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
