"""The loop of `MVUStrategy.start`. It is Flower's, but it saves as it goes and can end early."""

from collections.abc import Callable, Iterable, Mapping

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_mvu.accounting.spend import EVALUATION, TRAINING
from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.aggregation.failures import GaveUp
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.flower.records import bytes_in
from flwr_mvu.flower.server.inner import InnerStrategy
from flwr_mvu.flower.server.own_state import StrategyState
from flwr_mvu.flower.server.snapshots import Snapshots
from flwr_mvu.log import logger

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]


class RoundLoop:
    """Calls a strategy's four steps in each round, and collects a `Result`.

    Parameters
    ----------
    strategy : Strategy
        The `MVUStrategy` whose steps are called.
    inner : InnerStrategy
        The strategy that it wraps.
    state : StrategyState
        What a checkpoint keeps of both.
    driver : Driver
        That strategy's driver.
    grid : Grid
        Flower's way to the nodes.
    send : callable
        Sends messages, and returns their replies.
    initial_arrays, train_config, evaluate_config, evaluate_fn
        As given to `start`.
    """

    def __init__(
        self,
        strategy: Strategy,
        inner: InnerStrategy,
        state: StrategyState,
        driver: Driver,
        grid: Grid,
        send: Callable[[Iterable[Message]], Iterable[Message]],
        initial_arrays: ArrayRecord,
        *,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> None:
        self._strategy = strategy
        self._inner = inner
        self._state = state
        self._driver = driver
        self._grid = grid
        self._send = send
        self._train_config = ConfigRecord() if train_config is None else train_config
        self._evaluate_config = ConfigRecord() if evaluate_config is None else evaluate_config
        self._evaluate_fn = evaluate_fn
        self._result = Result(initial_arrays)
        self._snapshots = Snapshots(driver, inner.strategy, state, self._result, self._train_config)
        self._finished_rounds = 0

    def run(self, num_rounds: int, app_settings: Mapping[str, object]) -> Result:
        """Run the rounds that the checkpoint lacks. `app_settings` are the app's own keys."""
        model_bytes = bytes_in(self._result.arrays)
        with self._state.running(model_bytes, self._train_config, self._evaluate_config):
            return self._run(num_rounds, app_settings)

    def _run(self, num_rounds: int, app_settings: Mapping[str, object]) -> Result:
        driver = self._driver
        self._inner.strategy.summary()
        origin = self._snapshots.origin(num_rounds, app_settings)
        resumed_rounds = self._snapshots.restore()
        self._finished_rounds = resumed_rounds
        self._take_snapshot()
        sums_before = driver.sums_closed
        try:
            self._run_rounds(num_rounds, origin)
        except Interrupted as interruption:
            driver.failures.note_interruption(interruption)
        except GaveUp as failure:
            failure.result = self._result
            raise
        if resumed_rounds and self._finished_rounds == resumed_rounds:
            has_new_sums = driver.sums_closed > sums_before
            self._snapshots.check_stored_result(origin, resumed_rounds, has_new_sums=has_new_sums)
        has_given_up = driver.failures.is_hopeless and self._finished_rounds < num_rounds
        if not (driver.failures.is_interrupted or has_given_up):
            driver.resumption.finish()
        return self._result

    def _run_rounds(self, num_rounds: int, origin: dict[str, str]) -> None:
        driver = self._driver
        if driver.has_sum(EVALUATION, self._finished_rounds):  # It was cut short.
            self._evaluate_on_nodes()
        self._evaluate_on_server()

        for number in range(self._finished_rounds + 1, num_rounds + 1):
            logger.info("[ROUND %d/%d]", number, num_rounds)
            if not self._train(number):
                logger.warning("flwr-mvu: ending the run with the model of round %d.", number - 1)
                break
            self._finished_rounds = number
            self._snapshots.note_origin(origin)
            self._take_snapshot()
            self._evaluate_on_nodes()
            self._evaluate_on_server()
            self._take_snapshot()
            driver.save()

        # A run that has ended early still evaluates its last model, unless it can be resumed.
        driver.end_training(self._finished_rounds)
        can_resume = driver.failures.is_interrupted and driver.checkpoint.path
        is_evaluated = self._finished_rounds in self._result.evaluate_metrics_clientapp
        if driver.evaluates_in_private and not can_resume and not is_evaluated:
            self._evaluate_on_nodes()
        driver.save()

    def _train(self, number: int) -> bool:
        """Train for one round. Return False if no node can be asked and no answer is stored."""
        driver = self._driver
        result = self._result
        messages = self._strategy.configure_train(
            number, result.arrays, self._train_config, self._grid
        )
        is_stored = driver.has_sum(TRAINING, number)
        # The strategy rests for this round, or none of the nodes of its own choice can report.
        is_skipped = self._inner.vain_round == number or not self._inner.strategy.fraction_train
        if not messages and (driver.failures.is_interrupted or not (is_stored or is_skipped)):
            return False
        arrays, metrics = self._strategy.aggregate_train(number, self._send(messages))
        logger.info("\t└──> Train: %s", metrics)
        result.arrays = arrays or result.arrays
        result.train_metrics_clientapp[number] = metrics or MetricRecord()
        return True

    def _evaluate_on_nodes(self) -> None:
        number = self._finished_rounds
        messages = self._strategy.configure_evaluate(
            number, self._result.arrays, self._evaluate_config, self._grid
        )
        is_turned_off = not self._inner.strategy.fraction_evaluate  # Flower aggregates none then.
        if not (messages or is_turned_off or self._driver.has_sum(EVALUATION, number)):
            return
        metrics = self._strategy.aggregate_evaluate(number, self._send(messages))
        if metrics is None:
            return
        scalars = {key: value for key, value in metrics.items() if not isinstance(value, list)}
        logger.info("\t└──> Client evaluation: %s", scalars)
        self._result.evaluate_metrics_clientapp[number] = metrics
        self._take_snapshot()

    def _evaluate_on_server(self) -> None:
        if not self._evaluate_fn:
            return
        metrics = self._evaluate_fn(self._finished_rounds, self._result.arrays)
        if metrics is not None:
            logger.info("\t└──> Server evaluation: %s", metrics)
            self._result.evaluate_metrics_serverapp[self._finished_rounds] = metrics

    def _take_snapshot(self) -> None:
        self._driver.note_progress(self._finished_rounds)
        self._snapshots.take(self._finished_rounds)
