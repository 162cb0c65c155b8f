"""The server's step in either of Flower's APIs: what a strategy is shown, and what it may change.

Under plain Flower each node returns the model that it was sent, changed by training. So the one
reply that a strategy gets is the model that went down, plus the mean update.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from flwr_mvu.aggregation.training import Training
from flwr_mvu.queries.update import Arrays

T = TypeVar("T")

_NUMBERS = "fiub"
"""The kinds of array that NumPy can compute with. It sees bfloat16 as raw bytes."""
_ROUNDING = 1e-6
"""An untrained array that a strategy returns within this fraction of itself has not changed."""


def with_counts(models: Sequence[T]) -> list[tuple[T, int]]:
    """Return each distinct object with how often it is listed. Most messages share one model."""
    counts = Counter(map(id, models))
    distinct = {id(model): model for model in models}
    return [(model, counts[key]) for key, model in distinct.items()]


def check_one_message_each(messages: int, nodes: int) -> None:
    """Raise ValueError if a strategy has more messages than nodes that they go to."""
    if messages > nodes:
        raise ValueError(
            "The strategy has several messages for one node, so nothing was spent on this round. "
            "A node reports once in a round: draw nodes without replacement."
        )


def check_sent(shapes: Mapping[str, tuple[int, ...]], sent: Arrays) -> None:
    """Raise ValueError unless a model on its way down has the trained arrays, with these shapes."""
    floats = {name: array.shape for name, array in sent.items() if array.dtype.kind == "f"}
    if [(name, floats[name]) for name in floats if name in shapes] != list(shapes.items()):
        raise ValueError(
            "The strategy sends a model whose trained arrays have other names, shapes, types or "
            "another order than its own, so nothing was spent on this round. It may change their "
            "values. To train a part of the model, list the rest in mvu-exclude."
        )


def mean_sent(model: Arrays, sent: Sequence[tuple[Arrays, int]]) -> dict[str, np.ndarray]:
    """Return the mean of the models that went down, each of them to so many nodes.

    It has the arrays that all of those share with `model`, in the dtypes of that.
    """
    mean = {}
    counts = [count for _, count in sent]
    for name, own in model.items():
        versions = [arrays[name] for arrays, _ in sent if _is_like(arrays.get(name), own)]
        if len(versions) < len(sent) or not versions:
            continue
        if all(np.array_equal(version, versions[0]) for version in versions[1:]):
            mean[name] = _cast(versions[0], own.dtype)
        else:
            pairs = zip(versions, counts, strict=True)
            total = sum(version.astype(np.float64) * count for version, count in pairs)
            mean[name] = _cast(np.asarray(total / sum(counts)), own.dtype)
    return mean


class Step:
    """One round's way from the mean to the next model. Each method returns changes to `sent`.

    Parameters
    ----------
    training : Training
        Knows which arrays are trained and tied.
    sent : dict
        The model as it went down.
    mean : dict
        Its trained arrays plus the mean update.

    Attributes
    ----------
    trained : list of str
        The arrays that the nodes have trained.
    optimised : list of str
        Those, but for running statistics. Those are no weights, and are averaged.
    can_show_all : bool
        Whether Flower's optimisers can compute with all arrays.
    """

    def __init__(self, training: Training, sent: Arrays, mean: Arrays) -> None:
        self._model = training.model
        self._sent = sent
        self._mean = mean
        statistics = self._model.statistics if training.selection.include_running_stats else set()
        self._averaged = {name: array for name, array in mean.items() if name in statistics}
        self.trained = list(mean)
        self.optimised = [name for name in mean if name not in self._averaged]
        self.can_show_all = all(array.dtype.kind in _NUMBERS for array in sent.values())

    def reply(self) -> dict[str, np.ndarray]:
        """Return the mean, with the arrays that are tied to it."""
        return {**self._model.changes(self._mean), **self._mean}

    def optimised_part(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return copies of the arrays that an optimiser steps, in at least float32."""
        part = {name: arrays[name] for name in self.optimised}
        return {name: each.astype(np.result_type(each, np.float32)) for name, each in part.items()}

    def after_optimiser(self, stepped: Arrays) -> dict[str, np.ndarray]:
        """Return what counts of the result of one of Flower's optimisers."""
        return self._model.changes({**stepped, **self._averaged})

    def after_strategy(self, returned: Arrays) -> dict[str, np.ndarray]:
        """Return what counts of a strategy's result. It may set arrays that nodes do not train.

        Raises
        ------
        ValueError
            If it has an array that the model lacks, or one in another shape.
        """
        for name, array in returned.items():
            if name not in self._sent or array.shape != self._sent[name].shape:
                raise ValueError(
                    f"The strategy has returned {name!r} with the shape {array.shape}, and the "
                    "model has no such array. A run's arrays cannot change their names or shapes, "
                    "so begin a new run for the new model."
                )
        changes = self.after_optimiser(returned)
        return changes | self._set_by_hand(returned, returned.keys() - changes.keys())

    def _set_by_hand(self, returned: Arrays, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Return those of these untrained arrays that have changed by more than rounding.

        An app's own optimiser gives them a step of zero, but turns infinity into NaN.
        """
        changes = {}
        for name in names:
            old = self._sent[name]
            new = returned[name]
            if not _is_like(new, old) or np.array_equal(new, old):
                continue
            new = _cast(np.where(np.isnan(new), old, new), old.dtype)
            if old.dtype.kind != "f" or not np.allclose(new, old, rtol=_ROUNDING, atol=0):
                changes[name] = new
        return changes


def _is_like(array: np.ndarray | None, other: np.ndarray) -> bool:
    """Return whether two arrays hold numbers, in one shape."""
    if array is None or array.shape != other.shape:
        return False
    return array.dtype.kind in _NUMBERS and other.dtype.kind in _NUMBERS


def _cast(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    needs_rounding = array.dtype.kind == "f" and dtype.kind != "f"
    return np.asarray(np.rint(array) if needs_rounding else array, dtype)
