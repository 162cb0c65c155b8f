"""The model and the data: the Wisconsin breast cancer table that scikit-learn carries."""

from functools import cache

import numpy as np
from flwr.app import Array, ArrayRecord, Context
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

Table = tuple[np.ndarray, np.ndarray]


@cache
def _splits() -> tuple[Table, Table]:
    x, y = load_breast_cancer(return_X_y=True)
    x_train, x_test, y_train, y_test = train_test_split(x, y, test_size=0.2, random_state=0)
    # Scale by the server's rows. A node's own mean would let one patient move all the others.
    scaler = StandardScaler().fit(x_test)
    return (scaler.transform(x_train), y_train), (scaler.transform(x_test), y_test)


def node_table(context: Context) -> Table:
    (x, y), node = _splits()[0], context.node_config
    share = slice(node["partition-id"], None, node["num-partitions"])
    return x[share], y[share]


def first_arrays() -> ArrayRecord:
    return ArrayRecord({"coef": Array(np.zeros((1, 30))), "intercept": Array(np.zeros(1))})


def classifier(arrays: ArrayRecord) -> SGDClassifier:
    model = SGDClassifier("log_loss", learning_rate="constant", eta0=0.01)
    model.coef_, model.intercept_ = arrays["coef"].numpy(), arrays["intercept"].numpy()
    model.classes_ = np.array([0, 1])
    return model


def accuracy(arrays: ArrayRecord) -> float:
    return float(classifier(arrays).score(*_splits()[1]))
