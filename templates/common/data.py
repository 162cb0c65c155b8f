"""Made-up data: three classes of points in 20 dimensions. Replace these functions with yours."""

import numpy as np

FEATURES = 20
CLASSES = 3
_CENTRES = np.random.default_rng(0).normal(scale=0.7, size=(CLASSES, FEATURES))


def node_data(partition: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a node's inputs and labels. No record may change another.

    So scale inputs by public constants, not by their mean. To hold rows out, use
    `flwr_mvu.split_by_id` with lasting ids, such as record numbers.
    """
    return _made_up_points(seed=partition + 2, size=size)


def evaluation_data() -> tuple[np.ndarray, np.ndarray]:
    """Return the server's own examples. Epsilon does not cover evaluation on the nodes."""
    return _made_up_points(seed=1, size=2000)


def _made_up_points(seed: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    labels = rng.integers(CLASSES, size=size)
    inputs = _CENTRES[labels] + rng.normal(size=(size, FEATURES))
    return inputs.astype(np.float32), labels
