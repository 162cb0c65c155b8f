"""Made-up data: three classes of points in 20 dimensions. Replace these functions with yours."""

import numpy as np

FEATURES = 20
CLASSES = 3
_CENTRES = np.random.default_rng(0).normal(scale=0.7, size=(CLASSES, FEATURES))


def device_data(partition: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a device's inputs and labels. Devices differ in size and in their mix of classes."""
    rng = np.random.default_rng(partition + 2)
    mix = rng.dirichlet([0.3] * CLASSES)
    labels = rng.choice(CLASSES, size=rng.integers(4, 17), p=mix)
    return _made_up_points(rng, labels), labels


def evaluation_data() -> tuple[np.ndarray, np.ndarray]:
    """Return the server's own examples. Epsilon does not cover evaluation on the devices."""
    rng = np.random.default_rng(1)
    labels = rng.integers(CLASSES, size=2000)
    return _made_up_points(rng, labels), labels


def _made_up_points(rng: np.random.Generator, labels: np.ndarray) -> np.ndarray:
    inputs = _CENTRES[labels] + rng.normal(size=(len(labels), FEATURES))
    return inputs.astype(np.float32)
