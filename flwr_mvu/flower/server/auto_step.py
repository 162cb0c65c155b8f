"""`FedAutoStep`, an inner strategy for `MVUStrategy` that sets its own learning rate."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flwr_mvu.aggregation.optimisation import running_mean, with_momentum
from flwr_mvu.flower.records import to_record, view_arrays
from flwr_mvu.queries.update import Arrays

# The metrics that `MVUStrategy` puts beside the mean.
VARIANCE = "mvu-variance"
"""The variance of the noise in each coordinate."""
PAYLOADS = "mvu-payloads"
"""The number of payloads in the mean."""
ROUNDS = "mvu-rounds"
"""The length of the run."""

_MOMENTUM = 0.7
_FIRST_STEP = 0.05
"""The length of the first step, as a fraction of that of a newly made model."""
_AVERAGED_FRACTION = 0.25
_GAIN = 0.6
"""The most by which the logarithm of the rate moves in the first rounds."""
_GAIN_HALVES_AFTER = 10
_CAUTION = 0.15
"""How far noise tilts the rate down. It piles up where the loss is flat, which no angle shows."""
_NOISE_FLOOR = 3
"""No signal is taken as smaller than about the scatter of the noise's squared length."""
_FRESH_START = 3
"""A round with this many times the payloads of all before it sets the rate anew."""


class FedAutoStep(FedAvg):
    """Gradient descent with momentum, for `MVUStrategy` to wrap. It has no learning rate to tune.

    Each try of a rate on private data would cost a whole budget. This strategy sets its rate from
    the noisy updates that the server has anyway, so that costs nothing. It knows the variance of
    the noise, and takes the noise's part out of every length.

    1. The first step is about a twentieth as long as a newly made model.
    2. The rate grows when a round's update points the way of the momentum, which is 0.7, and
       shrinks when it points back. It moves by up to a factor of 1.8 in a round at first, and by
       less later. Where noise dominates, it leans downwards.
    3. An update that is longer than any before cuts the rate in proportion.
    4. A round with fewer payloads than the mean so far counts in proportion, for the step and for
       the rate. One with far more than all before it together begins anew, as the first does.
    5. The last round returns the mean of the last quarter of the models. A run that ends early
       returns its last model.

    The metric "mvu-rate" has each round's rate. A checkpoint holds all of this state.

    Parameters
    ----------
    *arguments, **options
        Those of Flower's `FedAvg`, such as `fraction_train` and `min_available_nodes`.

    Examples
    --------
    >>> from flwr_mvu import FedAutoStep, MVUStrategy
    >>> run_config = {"mvu-epsilon": 3.0, "mvu-rounds": 30, "mvu-examples": 5000}
    >>> inner = FedAutoStep(fraction_evaluate=0.0, min_available_nodes=5)
    >>> strategy = MVUStrategy.from_run_config(inner, run_config)
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.current_arrays: ArrayRecord | None = None
        # A checkpoint holds the rest under these names.
        self.rate = 0.0
        self.velocity: Arrays | None = None
        self.velocity_variance = 0.0
        self.largest_signal = 0.0
        self.mean_model: Arrays | None = None
        self.models_in_mean = 0
        self.payloads_so_far = 0

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return the messages of `FedAvg`. The first round starts afresh.

        Parameters
        ----------
        server_round, arrays, config, grid
            As for `FedAvg.configure_train`.
        """
        if server_round == 1:
            self.velocity = None
            self.mean_model = None
            self.payloads_so_far = 0
        self.current_arrays = arrays
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the model after a step along the mean update, and the metrics with the rate.

        Parameters
        ----------
        server_round, replies
            As for `FedAvg.aggregate_train`.
        """
        replies = list(replies)
        averaged, metrics = super().aggregate_train(server_round, replies)
        if averaged is None or self.current_arrays is None:
            return averaged, metrics
        facts = _first_metrics(replies)
        before = view_arrays(self.current_arrays)
        after = view_arrays(averaged)
        floats = [name for name, array in before.items() if array.dtype.kind == "f"]
        weight = self._weigh_round(facts.get(PAYLOADS, 1), server_round)
        update = {name: weight * (after[name] - before[name]) for name in floats}

        moving = {name: change for name, change in update.items() if change.any()}
        if moving:
            self._adapt_rate(moving, facts.get(VARIANCE, 0) * weight**2, server_round, weight)
        earlier = self.velocity or {}
        self.velocity = {
            name: with_momentum(earlier.get(name, 0.0), update[name], _MOMENTUM) for name in floats
        }
        model = {name: before[name] + self.rate * self.velocity[name] for name in floats}
        after.update(self._average_late_models(model, server_round, facts.get(ROUNDS, 0)))
        return to_record(after), MetricRecord({**(metrics or {}), "mvu-rate": self.rate})

    def _weigh_round(self, payloads: int, server_round: int) -> float:
        """Count a round's payloads, and return its weight.

        The mean of a few devices is nearly all noise. Weighted so, each payload moves the model
        no more than one of a typical round does.
        """
        if 0 < _FRESH_START * self.payloads_so_far < payloads:
            self.velocity = None
        self.payloads_so_far += payloads
        return min(payloads * server_round / self.payloads_so_far, 1.0)

    def _adapt_rate(
        self, update: Arrays, variance: float, server_round: int, weight: float
    ) -> None:
        """Set the rate from an update whose every coordinate has noise of this variance."""
        size = sum(change.size for change in update.values())
        squared_norm = _dot(update, update)
        signal = _without_noise(squared_norm, size, variance)
        velocity = self.velocity or {}
        squared_speed = _dot(velocity, velocity)
        if not squared_speed:
            model_length = math.sqrt(sum(map(_outputs, update.values())))
            self.rate = _FIRST_STEP * model_length / (squared_norm * signal) ** 0.25
            self.largest_signal = signal
            self.velocity_variance = variance
            return

        # The update's noise is new, so it adds nothing to the product with the velocity on average.
        velocity_signal = _without_noise(squared_speed, size, self.velocity_variance)
        cosine = _dot(update, velocity) / math.sqrt(signal * velocity_signal)
        noise_fraction = min(size * variance / squared_norm, 1)
        agreement = np.clip(cosine - _CAUTION * noise_fraction, -1, 1)
        damping = 1 + (server_round - 1) / _GAIN_HALVES_AFTER
        self.rate *= math.exp(weight * agreement * _GAIN / damping)

        # An update that is longer than any before is the first sign of divergence.
        self.rate *= math.sqrt(min(self.largest_signal / signal, 1))
        self.largest_signal = max(self.largest_signal, signal)
        self.velocity_variance = variance + _MOMENTUM**2 * self.velocity_variance

    def _average_late_models(self, model: Arrays, server_round: int, rounds: int) -> Arrays:
        """Return the mean of the late models after the last round, and `model` before that."""
        is_late = (1 - _AVERAGED_FRACTION) * rounds < server_round <= rounds
        if not is_late:
            self.mean_model = None
            return model
        self.models_in_mean = self.models_in_mean + 1 if self.mean_model else 1
        mean = self.mean_model or model
        self.mean_model = {
            name: running_mean(mean[name], model[name], self.models_in_mean) for name in model
        }
        return self.mean_model if server_round == rounds else model


def _first_metrics(replies: list[Message]) -> Mapping[str, Any]:
    """Return the metrics of the first valid reply. Under `MVUStrategy` there is only one."""
    first = next(reply for reply in replies if reply.has_content())
    return next(iter(first.content.metric_records.values()))


def _without_noise(squared_norm: float, size: int, variance: float) -> float:
    """Return an estimate of a vector's squared length before it got its noise."""
    return max(squared_norm - size * variance, _NOISE_FLOOR * math.sqrt(size) * variance)


def _outputs(array: np.ndarray) -> int:
    """Return a layer's size over its fan-in, which is about its squared length at the start."""
    return len(array) if array.ndim > 1 else 1


def _dot(first: Arrays, second: Arrays) -> float:
    """Return the inner product over the arrays that both have, in float64."""
    shared = first.keys() & second.keys()
    products = (np.sum(first[name] * second[name].astype(np.float64)) for name in shared)
    return math.fsum(map(float, products))
