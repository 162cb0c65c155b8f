"""Checking an app's data set, and finding the rows that it lists twice. No row is read here."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from flwr_mvu.per_example import UnsupportedAppError, UnsupportedInputError
from flwr_mvu.per_example.ids import refuse_positions

_PAST_ANY_END = 2**62


def indexer(dataset: Any, ids: Sequence[object] | None) -> tuple[Callable[[int], Any], list[Any]]:
    """Check a data set and its ids, and return how a row is read.

    Returns
    -------
    get_row : callable
        From a position to its row.
    app_code : list
        The app's objects whose code that runs, and which so need guards.
    """
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
        raise UnsupportedAppError(
            "The data set needs a length and rows by number. Pass list(dataset)."
        )
    if _holds_columns(dataset):
        raise UnsupportedInputError(
            "The data set must hold rows, not columns. Pass list(zip(X, y))."
        )
    if ids is not None and not hasattr(ids, "__len__"):
        refuse_positions(ids)
        raise UnsupportedAppError("ids needs a length. Pass list(ids).")
    if ids is not None and len(ids) != len(dataset):
        raise UnsupportedInputError(
            "ids and the data set differ in length. Give one id for each example."
        )
    if hasattr(dataset, "iloc"):  # A DataFrame's own index picks columns.
        return dataset.iloc.__getitem__, []
    if type(dataset) in (list, tuple, np.ndarray):
        return dataset.__getitem__, []
    return dataset.__getitem__, [dataset]


def _holds_columns(dataset: Any) -> bool:
    """Return whether this is `(X, y)`, or a dict from names to columns."""
    if isinstance(dataset, tuple):
        return len(dataset) > 0 and all(hasattr(part, "shape") for part in dataset)
    return isinstance(dataset, Mapping) and 0 not in dataset and len(dataset) > 0


def distinct_rows(dataset: Any, rows: Sequence[int]) -> Sequence[int]:
    """Return `rows` without those that torch's `Subset` and `ConcatDataset` list again."""
    torch_data = sys.modules.get("torch.utils.data")
    if not (torch_data and isinstance(dataset, torch_data.Subset | torch_data.ConcatDataset)):
        return rows
    listed = np.asarray(rows, np.int64)
    owners, positions = _origins(dataset, listed, torch_data)
    order = np.lexsort((positions, owners))
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(owners[order]) != 0) | (np.diff(positions[order]) != 0)
    return listed[np.sort(order[is_first])].tolist()


def _origins(dataset: Any, rows: np.ndarray, torch_data: ModuleType) -> np.ndarray:
    """Return a column for each row: the `id` of the data set that holds it, and its place there."""
    length = len(dataset) if hasattr(dataset, "__len__") else 0
    rows = np.where(rows < 0, rows + length, rows)
    origins = np.stack([np.full(len(rows), id(dataset)), rows])
    if isinstance(dataset, torch_data.Subset):
        is_inside = (rows >= 0) & (rows < len(dataset.indices))
        inner_rows = integer_indices(dataset.indices)[rows[is_inside]]
        origins[:, is_inside] = _origins(dataset.dataset, inner_rows, torch_data)
    elif isinstance(dataset, torch_data.ConcatDataset):
        spans = pairwise([0, *dataset.cumulative_sizes])
        for part, (start, stop) in zip(dataset.datasets, spans, strict=True):
            is_inside = (rows >= start) & (rows < stop)
            origins[:, is_inside] = _origins(part, rows[is_inside] - start, torch_data)
    return origins


def integer_indices(indices: Any) -> np.ndarray:
    """Return a `Subset`'s indices as integers.

    One that is no number becomes an index past any end. Reading it fails, and costs that row alone.
    """
    with suppress(Exception):
        return np.asarray(indices, np.int64).reshape(len(indices))
    integers = np.arange(len(indices)) + _PAST_ANY_END
    for position, index in enumerate(indices):
        with suppress(Exception):
            integers[position] = int(index)
    return integers
