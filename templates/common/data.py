"""Made-up data: three classes of points in 20 dimensions. Replace these functions with yours."""

import numpy as np

FEATURES, CLASSES = 20, 3
Table = tuple[np.ndarray, np.ndarray]
_CENTRES = np.random.default_rng(0).normal(0, 0.7, (CLASSES, FEATURES))


def node_data(partition: int, size: int) -> Table:
    """Return a node's inputs and labels. No record may change another.

    So scale inputs by public constants, not by their mean. To hold rows out, use
    `flwr_mvu.split_by_id` with lasting ids, such as record numbers.
    """
    rng = np.random.default_rng(partition + 2)
    labels = rng.integers(CLASSES, size=size)
    return (_CENTRES[labels] + rng.normal(size=(size, FEATURES))).astype(np.float32), labels


def evaluation_data() -> Table:
    """Return the server's own examples. Epsilon does not cover evaluation on the nodes."""
    return node_data(-1, 2000)
