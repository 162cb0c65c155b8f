"""What the server's step rules share: momentum, and the average of the late iterates.

Each rule chooses its own step size. `FedAutoStep` adapts it to the noisy updates, and a rule that
knows more about its problem may derive it from the noise.
"""

import numpy as np


def with_momentum(
    velocity: np.ndarray | float, direction: np.ndarray, momentum: float
) -> np.ndarray:
    """Return the next velocity: the new direction, plus what `momentum` keeps of the last one.

    Polyak's method steps along the result. Nesterov's steps along a second application of this
    function, to the result and the same direction.
    """
    return momentum * velocity + direction


def running_mean(mean: np.ndarray, iterate: np.ndarray, count: float) -> np.ndarray:
    """Return the mean of `count` iterates, from the last of them and the mean of the others.

    Late iterates scatter around the optimum because of the noise, and their mean lies closer.
    """
    return mean + (iterate - mean) / count
