"""The server's steps. They follow from the noise and the number of persons, so nothing is tuned.

This is Nesterov's momentum with AdaGrad's one step size for all coefficients, and the result is the
mean of the last half of the steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from flwr_mvu.aggregation.optimisation import running_mean, with_momentum
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.settings.inputs import Inputs

_FAINT_GRADIENT = 0.06
"""The norm of a mean gradient near the optimum, in clip norms."""
_MAX_STEP_SIZE = 3


@dataclass(frozen=True)
class Descent:
    """The optimiser of a prediction. It keeps its state in two arrays beside the model's.

    `progress` has the number of steps taken, and AdaGrad's sum of squared gradients. `path` has
    the position, the velocity and the running mean. After the coefficients, each of those has an
    entry for each round, which takes the same steps on that round's noise alone.

    Attributes
    ----------
    inputs, rounds
        The prediction, and the number of its steps.
    persons
        The number of those who train.
    noise
        The standard deviation of a coordinate of a round's sum, in clip norms.
    """

    inputs: Inputs
    rounds: int
    persons: float
    noise: float

    @property
    def signal_to_noise(self) -> float:
        """The norm of a faint sum of gradients, over that of a round's noise."""
        return _FAINT_GRADIENT * self.persons / (self.noise * math.sqrt(self.inputs.parameters))

    @property
    def clip(self) -> float:
        """The norm to which a person's gradient is clipped. No gradient is longer than 1.

        Where the noise is high, some bias is a good price for less of it. But among classes the
        longest gradients are the rare class's, and to clip them would lower every predicted risk.
        """
        if self.inputs.label.values:
            return 1.0
        return float(np.clip(0.5 * self.signal_to_noise**0.35, 0.5, 1))

    def begin(self, model: Arrays) -> dict[str, np.ndarray]:
        """Return the first model's arrays, with the state before any step."""
        start = np.concatenate([model["weight"].ravel(), model["bias"], np.zeros(self.rounds)])
        path = np.array([start, np.zeros_like(start), start])
        return {**model, "path": path, "progress": np.zeros(2)}

    def steps_taken(self, arrays: Arrays) -> int:
        return int(arrays["progress"][0])

    def step(self, arrays: Arrays, total: np.ndarray, noise: float) -> dict[str, np.ndarray]:
        """Return the arrays after a step against a sum of gradients, which holds this noise."""
        position, velocity, mean = arrays["path"]
        taken, squares = arrays["progress"]
        noise_by_round = np.where(np.arange(self.rounds) == taken, noise, 0)
        gradient = np.concatenate([total, noise_by_round])

        step_size = min(0.25 * self.signal_to_noise, _MAX_STEP_SIZE)
        if not self.inputs.label.values:
            step_size /= 2
        momentum = float(np.clip(1 - 0.5 * self.signal_to_noise**-0.4, 0.5, 0.85))

        squares = squares + total @ total + 1e-12
        velocity = with_momentum(velocity, gradient, momentum)
        look_ahead = with_momentum(velocity, gradient, momentum)
        position = position - step_size * look_ahead / math.sqrt(squares)
        mean = running_mean(mean, position, max(taken + 1 - self.rounds // 2, 1))
        return {
            **arrays,
            "path": np.array([position, velocity, mean]),
            "progress": np.array([taken + 1, squares]),
            **self._coefficients(position),
        }

    def result(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return the arrays with the mean coefficients, which are the model to keep."""
        _, _, mean = arrays["path"]
        return {**arrays, **self._coefficients(mean)}

    def drift(self, arrays: Arrays) -> float:
        """Return the standard deviation of a coefficient, if no step undid any of the noise."""
        _, _, mean = arrays["path"]
        return float(np.linalg.norm(mean[self.inputs.parameters :]))

    def _coefficients(self, position: np.ndarray) -> dict[str, np.ndarray]:
        outputs = self.inputs.label.width
        size = self.inputs.parameters
        weight, bias = np.split(position[:size], [size - outputs])
        return {"weight": weight.reshape(outputs, -1), "bias": bias}
