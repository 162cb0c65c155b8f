"""The model and the data: the Wisconsin breast cancer table that scikit-learn carries."""

from functools import cache

import numpy as np
import pandas as pd
from flwr.app import Array, ArrayRecord, Context
from sklearn.datasets import load_breast_cancer

from flwr_mvu import Number, split_by_id

NODES = 5
COLUMNS = {
    "worst radius": Number(5, 35),
    "worst texture": Number(10, 50),
    "worst smoothness": Number(0.05, 0.25),
    "worst concavity": Number(0, 1),
    "worst concave points": Number(0, 0.3),
}
"""Round bounds from what is published of such cells. They must not come from the nodes' data."""

Weights = dict[str, np.ndarray]


@cache
def whole_table() -> pd.DataFrame:
    """Return all patients. The index stands for their record numbers."""
    return load_breast_cancer(as_frame=True).frame.rename_axis("record")


def split(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the rows for training, and those for evaluation. No row's side depends on another."""
    return split_by_id(table, ids=table.index, test_size=0.3)


def node_tables(context: Context) -> list[pd.DataFrame]:
    """Return the node's rows for training, and those for evaluation."""
    table = whole_table()
    node = context.node_config
    is_own = table.index % node["num-partitions"] == node["partition-id"]
    return split(table[is_own])


def examples_of(table: pd.DataFrame) -> list[tuple[np.ndarray, int]]:
    """Return each row as its features and its label."""
    features = table[list(COLUMNS)].to_numpy()
    return list(zip(features, table["target"], strict=True))


def initial_arrays(means: list[float], deviations: list[float]) -> ArrayRecord:
    """Return weights of zero, and the scaler, which travels with the model and is not trained."""
    arrays = {
        "mean": np.array(means, float),
        "scale": np.array(deviations, float),
        "coef": np.zeros((1, len(means))),
        "intercept": np.zeros(1),
    }
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def scaled(weights: Weights, features: np.ndarray) -> np.ndarray:
    """Return the features, standardised by the model's scaler."""
    return (features - weights["mean"]) / weights["scale"]


def log_odds(weights: Weights, features: np.ndarray) -> np.ndarray:
    """Return the model's log-odds that the label is 1."""
    return scaled(weights, features) @ weights["coef"].T + weights["intercept"]


def accuracy(arrays: ArrayRecord) -> float:
    """Return the exact accuracy on all held-out rows. Only a simulation can know it."""
    weights = {name: array.numpy() for name, array in arrays.items()}
    _, test_table = split(whole_table())
    is_right = [
        (log_odds(weights, features) > 0) == label for features, label in examples_of(test_table)
    ]
    return float(np.mean(is_right))
