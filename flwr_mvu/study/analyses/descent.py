"""The server's steps. They follow from the noise and the number of persons, so nothing is tuned.

This is Nesterov's momentum with AdaGrad's one step size, and the result is the mean of the last
half of the steps. The constants were chosen on public tables.
"""

import math
from dataclasses import dataclass

import numpy as np

from flwr_mvu.queries.update import Arrays
from flwr_mvu.study.settings.inputs import Inputs

_FAINT_GRADIENT = 0.06


@dataclass(frozen=True)
class Descent:
    """Its state is among the model's arrays.

    `path` has the position, the velocity and the mean. After the parameters it has an entry for
    each round, which takes the same steps on that round's noise alone.
    """

    inputs: Inputs
    rounds: int
    persons: float
    """That train."""
    noise: float
    """The deviation of a coordinate of a round's sum, in clip norms."""

    @property
    def clarity(self) -> float:
        """The length of a faint mean gradient, over that of a round's noise."""
        return _FAINT_GRADIENT * self.persons / (self.noise * math.sqrt(self.inputs.parameters))

    @property
    def clip(self) -> float:
        """Where the noise is high, some bias is a good price for less of it. But not for classes.

        There the longest gradients are the rare class's, and to clip them would lower every risk.
        """
        if self.inputs.label.values:
            return 1.0
        return float(np.clip(0.5 * self.clarity**0.35, 0.5, 1))

    def begin(self, model: Arrays) -> dict[str, np.ndarray]:
        start = np.concatenate([model["weight"].ravel(), model["bias"], np.zeros(self.rounds)])
        return {**model, "path": np.array([start, 0 * start, start]), "progress": np.zeros(2)}

    def step(self, arrays: Arrays, total: np.ndarray, noise: float) -> dict[str, np.ndarray]:
        """Return the arrays after a step along a sum of gradients, which holds this noise."""
        (position, velocity, mean), (taken, squares) = arrays["path"], arrays["progress"]
        distance = min(0.25 * self.clarity, 3) * (1 if self.inputs.label.values else 0.5)
        momentum = np.clip(1 - 0.5 * self.clarity**-0.4, 0.5, 0.85)
        gradient = np.concatenate([total, noise * (np.arange(self.rounds) == taken)])
        squares, velocity = squares + total @ total + 1e-12, momentum * velocity + gradient
        position = position - distance * (momentum * velocity + gradient) / math.sqrt(squares)
        mean = mean + (position - mean) / max(taken + 1 - self.rounds // 2, 1)
        state = {
            "path": np.array([position, velocity, mean]),
            "progress": np.array([taken + 1, squares]),
        }
        return {**arrays, **state, **self._parameters(position)}

    def result(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return the arrays of the model to keep."""
        return {**arrays, **self._parameters(arrays["path"][2])}

    def drift(self, arrays: Arrays) -> float:
        """Return the deviation that the noise would give a coefficient if no step corrected it."""
        return float(np.linalg.norm(arrays["path"][2, self.inputs.parameters :]))

    def _parameters(self, line: np.ndarray) -> dict[str, np.ndarray]:
        outputs, size = self.inputs.label.width, self.inputs.parameters
        weight, bias = np.split(line[:size], [size - outputs])
        return {"weight": weight.reshape(outputs, -1), "bias": bias}
