"""Gradient descent that sets its own rate. docs/step.md explains and measures it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flwr_mvu.flower.records import to_record, view_arrays
from flwr_mvu.queries.update import Arrays

VARIANCE, ROUNDS = "mvu-variance", "mvu-rounds"
"""What `MVUStrategy` says beside the mean: the noise in each coordinate, and the run's length."""
_MOMENTUM, _FIRST_STEP, _AVERAGED = 0.7, 0.05, 0.25
_GAIN, _GAIN_HALVES_AFTER = 0.6, 10
_CAUTION = 0.15
"""Noise also piles up where the loss is flat, which no angle shows."""


class FedAutoStep(FedAvg):
    """A strategy for `MVUStrategy` to wrap. It has the options of FedAvg, and no learning rate.

    It steps along the mean update, with momentum. The rate grows while a round's update points
    the way of the momentum, and shrinks when it points back or grows long. The last round returns
    the mean of the last quarter of the models. All of that follows from the noisy updates, so it
    costs no budget. Each round's metrics have the rate, as "mvu-rate".
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.current_arrays: ArrayRecord | None = None
        self.rate = self.velocity_variance = self.largest_signal = 0.0
        self.models_in_mean = 0
        self.velocity: Arrays | None = None
        self.mean_model: Arrays | None = None

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return FedAvg's messages. The first round starts afresh."""
        if server_round == 1:
            self.velocity = self.mean_model = None
        self.current_arrays = arrays
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the model after one step."""
        averaged, metrics = super().aggregate_train(server_round, replies := list(replies))
        if averaged is None or self.current_arrays is None:
            return averaged, metrics
        records = (r for m in replies if m.has_content() for r in m.content.metric_records.values())
        told: Any = next(records)
        before, after = view_arrays(self.current_arrays), view_arrays(averaged)
        update = {n: after[n] - array for n, array in before.items() if array.dtype.kind == "f"}
        if moving := {name: each for name, each in update.items() if each.any()}:
            self._adapt(moving, told.get(VARIANCE, 0), server_round)
        earlier = self.velocity or {}
        self.velocity = {n: each + _MOMENTUM * earlier.get(n, 0) for n, each in update.items()}
        model = {n: before[n] + self.rate * each for n, each in self.velocity.items()}
        after.update(self._averaged(model, server_round, told.get(ROUNDS, 0)))
        return to_record(after), MetricRecord({**(metrics or {}), "mvu-rate": self.rate})

    def _adapt(self, update: Arrays, variance: float, number: int) -> None:
        """Set the rate. The update's noise is new, so its product with the velocity holds none."""
        size, square = sum(each.size for each in update.values()), _product(update, update)

        def without_noise(square: float, variance: float) -> float:
            return max(square - size * variance, 3 * math.sqrt(size) * variance)

        signal, velocity = without_noise(square, variance), self.velocity or {}
        if moved := _product(velocity, velocity):
            lengths = math.sqrt(signal * without_noise(moved, self.velocity_variance))
            cosine = _product(update, velocity) / lengths
            lean = np.clip(cosine - _CAUTION * min(size * variance / square, 1), -1, 1)
            self.rate *= math.exp(lean * _GAIN / (1 + (number - 1) / _GAIN_HALVES_AFTER))
            # An update that is longer than any before is the first sign of divergence.
            self.rate *= math.sqrt(min(self.largest_signal / signal, 1))
            self.largest_signal = max(self.largest_signal, signal)
        else:
            self.largest_signal = signal
            length = math.sqrt(sum(map(_outputs, update.values())))
            self.rate = _FIRST_STEP * length / (square * signal) ** 0.25
        self.velocity_variance = variance + _MOMENTUM**2 * self.velocity_variance * bool(moved)

    def _averaged(self, model: Arrays, number: int, rounds: int) -> Arrays:
        """Return the mean of the late models after the last round, and `model` before that."""
        if not (1 - _AVERAGED) * rounds < number <= rounds:
            self.mean_model = None
            return model
        mean = self.mean_model or model
        self.models_in_mean = count = 1 + self.models_in_mean * bool(self.mean_model)
        self.mean_model = {n: mean[n] + (each - mean[n]) / count for n, each in model.items()}
        return self.mean_model if number == rounds else model


def _outputs(array: np.ndarray) -> int:
    """Return a layer's size over its fan-in, which is about its squared length at the start."""
    return len(array) if array.ndim > 1 else 1


def _product(first: Arrays, second: Arrays) -> float:
    shared = first.keys() & second.keys()
    return math.fsum(float(np.sum(first[n] * second[n].astype(np.float64))) for n in shared)
