"""The model and the data: the Wisconsin breast cancer table that scikit-learn carries."""

from functools import cache
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context
from sklearn.datasets import load_breast_cancer

from flwr_mvu import Number, split_by_id

COLUMNS = {
    "worst radius": Number(5, 35),
    "worst texture": Number(10, 50),
    "worst smoothness": Number(0.05, 0.25),
    "worst concavity": Number(0, 1),
    "worst concave points": Number(0, 0.3),
}
"""Round bounds from what is published of such cells. They must not come from the nodes' data."""


@cache
def _table() -> Any:
    """The index stands for the patients' record numbers."""
    return load_breast_cancer(as_frame=True).frame.rename_axis("record")


def node_table(context: Context) -> list[Any]:
    """Return the node's rows for training, and those for evaluation."""
    table, node = _table(), context.node_config
    own = table[table.index % node["num-partitions"] == node["partition-id"]]
    return split_by_id(own, ids=own.index, test_size=0.3)


def first_arrays(means: list[float], deviations: list[float]) -> ArrayRecord:
    """The scaler travels with the model, and is not trained."""
    arrays = {
        "mean": means,
        "scale": deviations,
        "coef": np.zeros((1, len(means))),
        "intercept": [0],
    }
    return ArrayRecord({name: Array(np.array(values, float)) for name, values in arrays.items()})


def pairs(table: Any) -> list[tuple[np.ndarray, int]]:
    return list(zip(table[list(COLUMNS)].to_numpy(), table["target"], strict=True))


def scaled(weights: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    return (x - weights["mean"]) / weights["scale"]


def log_odds(weights: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    return scaled(weights, x) @ weights["coef"].T + weights["intercept"]


def accuracy(arrays: ArrayRecord) -> float:
    """Return the exact accuracy on all held-out rows. Only a simulation can know it."""
    weights = {name: array.numpy() for name, array in arrays.items()}
    held_out = pairs(split_by_id(_table(), ids=_table().index, test_size=0.3)[1])
    return float(np.mean([(log_odds(weights, x) > 0) == y for x, y in held_out]))
