"""The loop of `MVUStrategy.start`. It is Flower's, but it saves as it goes and can end early."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_mvu.accounting.spend import EVALUATION, TRAINING
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.training import Training
from flwr_mvu.files import atomic_write
from flwr_mvu.flower.records import replaced, view_arrays
from flwr_mvu.flower.server.inner import optimiser_state
from flwr_mvu.log import logger

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]
_FIRST_MODEL = "first model"
_NO_PART_OF_A_RESULT = ("train_config's server-round", "output", "timeout")
_HISTORIES = ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp")


@dataclass
class Rounds:
    """A snapshot of each round takes the place of its answers, which are too large to keep."""

    strategy: Strategy
    inner: FedAvg
    training: Training
    grid: Grid
    send: Callable[[Iterable[Message]], Iterable[Message]]
    result: Result
    train_config: ConfigRecord = field(default_factory=ConfigRecord)
    evaluate_config: ConfigRecord = field(default_factory=ConfigRecord)
    evaluate_fn: Evaluate | None = None

    def __post_init__(self) -> None:
        self.aggregator, self._first_numbers = self.training.aggregator, self._numbers()

    def run(self, count: int) -> None:
        """Fill in `result`, which holds the first model."""
        aggregator, strategy, result = self.aggregator, self.strategy, self.result
        self.inner.summary()
        origin = self._origin(count)
        self._snapshot(resumed := self._restore())
        done, sums_before = resumed, aggregator.sums_closed
        try:
            if aggregator.has(EVALUATION, done):
                self._evaluate_on_nodes(done)
            self._evaluate_on_server(done)
            for number in range(done + 1, count + 1):
                logger.info("[ROUND %d/%d]", number, count)
                asked = strategy.configure_train(
                    number, result.arrays, self.train_config, self.grid
                )
                is_replayed = aggregator.has(TRAINING, number) and not self.training.is_interrupted
                if self.inner.fraction_train and not (asked or is_replayed):
                    logger.warning("flwr-mvu: ending the run with the model of round %d.", done)
                    break
                arrays, metrics = strategy.aggregate_train(number, self.send(asked))
                logger.info("\t└──> Train: %s", metrics)
                result.arrays = arrays or result.arrays
                result.train_metrics_clientapp[number] = metrics or MetricRecord()
                aggregator.journal.checkpoint.state["origin"] = origin
                self._snapshot(done := number)
                self._evaluate_on_nodes(done)
                self._evaluate_on_server(done)
                self._snapshot(done)
                aggregator.save()
            # A run that has ended early still evaluates its last model, unless it can be resumed.
            aggregator.rounds, is_private = done, EVALUATION in aggregator.plan.shares
            can_go_on = self.training.is_interrupted and aggregator.journal.checkpoint.path
            if is_private and not (can_go_on or done in result.evaluate_metrics_clientapp):
                self._evaluate_on_nodes(done)
            aggregator.save()
        except Interrupted as error:
            self.training.note(error)
        if resumed and done == resumed:
            self._account_for_an_old_result(origin, done, aggregator.sums_closed > sums_before)

    def _origin(self, count: int) -> dict[str, str]:
        """Return what a result follows from, beside the settings that a resumed run must keep."""
        if not self.aggregator.journal.checkpoint.path:
            return {}
        digest = hashlib.sha256()
        for array in self.result.arrays.values():
            digest.update(array.data)
        attributes = self._first_numbers["strategy"].items()
        origin = {name: repr(value) for name, value in attributes if not name.startswith("_")}
        origin |= {f"train_config's {key}": repr(value) for key, value in self.train_config.items()}
        origin |= {key: repr(value) for key, value in self.training.app_settings.items()}
        for name in _NO_PART_OF_A_RESULT:
            origin.pop(name, None)
        origin |= {"num_rounds": str(count), "choice of arrays": repr(self.training.selection)}
        origin |= {"mvu-adaptive-clip": str(self.aggregator.plan.adapts_clip)}
        return origin | {_FIRST_MODEL: digest.hexdigest()}

    def _account_for_an_old_result(
        self, origin: dict[str, str], rounds: int, is_news: bool
    ) -> None:
        """No round was added to the checkpoint's. Its model is the result only of its own run.

        A first model may be random, so it can differ in a run that has got its last evaluation.
        """
        checkpoint = self.aggregator.journal.checkpoint
        stored = checkpoint.state.get("origin", origin)
        changed = {name for name in {*stored, *origin} if stored.get(name) != origin.get(name)}
        if is_news:
            changed.discard(_FIRST_MODEL)
        state = "was cut short" if self.training.is_interrupted else "had finished"
        facts = f"the run in {checkpoint.path} {state} after round {rounds}"
        if not changed:
            logger.warning("flwr-mvu: %s. Its model is returned, and no round is added.", facts)
            return
        copy = f"{checkpoint.path}.model.npz"
        with atomic_write(copy) as file:
            np.savez(file, **checkpoint.arrays["model"])  # type: ignore[arg-type]
        raise self.training.failure(
            f"{facts}, and had another {', '.join(sorted(changed))}. Its model is now in {copy}. "
            "For a new run, choose another checkpoint."
        )

    def _evaluate_on_nodes(self, number: int) -> None:
        strategy, config = self.strategy, self.evaluate_config
        asked = strategy.configure_evaluate(number, self.result.arrays, config, self.grid)
        if not (asked or self.aggregator.has(EVALUATION, number)):
            return
        if (found := strategy.aggregate_evaluate(number, self.send(asked))) is not None:
            numbers = {key: value for key, value in found.items() if not isinstance(value, list)}
            logger.info("\t└──> Client evaluation: %s", numbers)
            self.result.evaluate_metrics_clientapp[number] = found
            self._snapshot(number)

    def _evaluate_on_server(self, number: int) -> None:
        if self.evaluate_fn and (found := self.evaluate_fn(number, self.result.arrays)) is not None:
            logger.info("\t└──> Server evaluation: %s", found)
            self.result.evaluate_metrics_serverapp[number] = found

    def _snapshot(self, rounds: int) -> None:
        """Put the state after `rounds` finished rounds into the checkpoint, for its next save."""
        checkpoint, inner = self.aggregator.journal.checkpoint, self.inner
        self.aggregator.readiness.rounds_left = (self.aggregator.rounds or 0) - rounds
        if not checkpoint.path:
            return
        checkpoint.arrays = {"model": view_arrays(self.result.arrays)}
        for name in optimiser_state(inner):
            if state := getattr(inner, name):
                checkpoint.arrays[name] = dict(
                    state if isinstance(state, dict) else enumerate(state)
                )
        histories = {name: getattr(self.result, name) for name in _HISTORIES}
        checkpoint.state |= {
            "rounds": rounds,
            "strategy": type(inner).__name__,
            "guess": self.training.guess,
            "threshold": self.training.threshold,
            "metrics": {k: {n: dict(each) for n, each in h.items()} for k, h in histories.items()},
            "changed": {  # Such as a decaying rate.
                owner: dict(numbers.items() - self._first_numbers[owner].items())
                for owner, numbers in self._numbers().items()
            },
        }

    def _restore(self) -> int:
        """Load the last snapshot, if there is one, and return its finished rounds."""
        checkpoint, result, inner = self.aggregator.journal.checkpoint, self.result, self.inner
        if not (model := checkpoint.arrays.get("model")):
            return 0
        state, given = checkpoint.state, view_arrays(result.arrays)
        forms = [[(name, a.shape, a.dtype) for name, a in side.items()] for side in (model, given)]
        if state["strategy"] != type(inner).__name__ or forms[0] != forms[1]:
            raise ValueError(
                f"The checkpoint {checkpoint.path} is from another model or inner strategy "
                f"({state['strategy']}). Use the same ones, or choose a new path."
            )
        self.training.guess = state.get("guess", False)
        if self.training.threshold:
            self.training.threshold = state.get("threshold") or self.training.threshold
        self.training.open_round(given)
        result.arrays = replaced(result.arrays, model)
        for name, history in state["metrics"].items():
            setattr(result, name, {int(n): MetricRecord(record) for n, record in history.items()})
        for name in checkpoint.arrays.keys() & optimiser_state(inner):
            arrays = checkpoint.arrays[name]
            setattr(inner, name, list(arrays.values()) if name == "momentum_vector" else arrays)
        vars(inner).update(state.get("changed", {}).get("strategy", {}))
        self.train_config.update(state.get("changed", {}).get("config", {}))
        history = result.train_metrics_clientapp.values()
        self.training.has_trained = any(each["mvu-payloads"] for each in history)
        logger.info("Resuming after round %d from %s", state["rounds"], checkpoint.path)
        return int(state["rounds"])

    def _numbers(self) -> dict[str, dict[str, Any]]:
        attributes = {k: v for k, v in vars(self.inner).items() if not k.startswith("min_")}
        return {
            owner: {key: value for key, value in values.items() if isinstance(value, int | float)}
            for owner, values in (("strategy", attributes), ("config", dict(self.train_config)))
        }
