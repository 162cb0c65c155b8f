"""Reading the data sets and loaders that torch apps have, one row at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.datasets import distinct_rows, indexer, integer_indices
from flwr_mvu.per_example.reading import NOT_STORED, ExampleSource, StoredColumns
from flwr_mvu.per_example.task import note_finding, note_repeats, refuse_or_note
from flwr_mvu.per_example.torch.arguments import Arguments
from flwr_mvu.per_example.torch.examples import Example, WeightedTarget
from flwr_mvu.per_example.torch.graphs import collated_graph, is_graph, refuse_parts_of_one_graph
from flwr_mvu.per_example.weights import WEIGHTS_GUIDE, Weight, weight_of

Prepare = Callable[[Any], Any]
"""From a row, as the data set or its `collate_fn` gives it, to (input, target)."""
_DEFAULT_COLLATES = (data.default_collate, data.default_convert)
_UNIFORM_DRAWS = (data.SequentialSampler.__iter__, data.RandomSampler.__iter__)
_CURE = (
    "Pass loader.dataset, or a Subset of it. To weigh examples in training, pass weight= with "
    f"public class weights. {WEIGHTS_GUIDE}"
)
_WEIGHTED_SAMPLER = (
    "A WeightedRandomSampler cannot be followed: each example counts once, and weights from a "
    f"node's own class counts would let one record change all others. {_CURE}"
)
_OWN_BATCHES = f"The DataLoader's batch sampler is not followed: each example counts once. {_CURE}"
_OWN_SAMPLER = f"The DataLoader's sampler may leave rows out. {_CURE}"


def torch_source(
    dataset: Any,
    prepare: Prepare | None,
    ids: Sequence[object] | None,
    arguments: Arguments,
    weight: Weight | None = None,
) -> ExampleSource:
    """Return a source of `Example`s. A row that is listed twice counts once.

    Parameters
    ----------
    dataset : a data set with a length, or a DataLoader
        Of a loader, only the rows that it draws from and its `collate_fn` are used.
    prepare : callable or None
        It takes the place of a loader's `collate_fn`.
    ids : sequence or None
        One for each row of the whole data set.
    arguments : Arguments
        What the model takes.
    weight : callable, optional
    """
    refuse_parts_of_one_graph(dataset)
    listed_rows = None
    collate = None
    if isinstance(dataset, data.DataLoader):
        if prepare is None and dataset.collate_fn not in _DEFAULT_COLLATES:
            collate = dataset.collate_fn
        listed_rows = _sampled_rows(dataset)
        dataset = dataset.dataset
    if isinstance(dataset, data.IterableDataset):
        raise UnsupportedAppError("A stream cannot be read one row at a time. Pass list(dataset).")

    get_row, app_code = indexer(dataset, ids)
    if listed_rows is None:
        listed_rows = range(len(dataset))
    rows = distinct_rows(dataset, listed_rows)
    note_repeats(len(listed_rows) - len(rows))

    functions = [function for function in (prepare, collate, weight) if function]
    stored = None if functions else _stored_columns(dataset)
    if stored is not None:
        read = _stored_reader(stored)
        app_code = []
    else:
        app_code += functions
        read = _row_reader(get_row, arguments, collate, prepare, weight, copy=bool(app_code))
    return ExampleSource(
        rows=rows,
        read=read,
        app_code=app_code,
        ids=ids,
        content=_unweighted_values if weight else _values,
        length=len(dataset),
        stored=stored,
    )


def _row_reader(
    get_row: Callable[[int], Any],
    arguments: Arguments,
    collate: Callable[[list[Any]], Any] | None,
    prepare: Prepare | None,
    weight: Weight | None,
    *,
    copy: bool,
) -> Callable[[int], Example]:
    def read(row: int) -> Example:
        item = get_row(row)
        row_weight = weight_of(item, weight)
        if collate:
            item = collate([item])
        if prepare:
            item = prepare(item)
        is_collated = collate is not None
        graph_batch = None if is_collated else collated_graph(item)
        if graph_batch is not None:
            item = graph_batch
            is_collated = True
        inputs, target = arguments.pair(item, is_collated)
        if weight:
            target = WeightedTarget(target, row_weight)
        return Example.of((inputs, target), collated=is_collated, copy=copy)

    return read


def _stored_reader(stored: StoredColumns) -> Callable[[int], Example]:
    def read(row: int) -> Example:
        position = int(stored.positions[row])
        if position == NOT_STORED:
            raise IndexError("A Subset's index lies outside its data set.")
        pair = [column[position] for column in stored.columns]
        return Example.of(pair, collated=False, copy=False)

    return read


def _values(example: Example) -> list[Any]:
    return [leaf.to_dict() if is_graph(leaf) else leaf for leaf in example.leaves]


def _unweighted_values(example: Example) -> list[Any]:
    """Leave out the last leaf, as a new weight must not move an example to another batch."""
    return _values(example)[:-1]


def _stored_columns(dataset: Any) -> StoredColumns | None:
    """Return the tensors of the inputs and the targets, if reading runs none of the app's code."""
    if type(dataset) is data.Subset:
        whole = _stored_columns(dataset.dataset)
        if whole is None:
            return None
        indices = integer_indices(dataset.indices)
        count = len(whole.positions)
        is_inside = (-count <= indices) & (indices < count)
        positions = np.full(len(indices), NOT_STORED)
        positions[is_inside] = whole.positions[indices[is_inside]]
        return StoredColumns(whole.columns, positions)
    if type(dataset) is data.TensorDataset and list(map(type, dataset.tensors)) == [Tensor, Tensor]:
        columns = [tensor.detach() for tensor in dataset.tensors]
        return StoredColumns(columns, positions=np.arange(len(dataset)))
    return None


def _sampled_rows(loader: data.DataLoader[Any]) -> Sequence[int] | None:
    """Return the rows from which a loader draws, or None for all of them."""
    sampler = _sampler_of(loader)
    if isinstance(sampler, data.WeightedRandomSampler):
        refuse_or_note("sampler", _WEIGHTED_SAMPLER)
        return np.flatnonzero(sampler.weights.numpy()).tolist()
    if isinstance(sampler, data.SubsetRandomSampler):
        sampler = sampler.indices
    if isinstance(sampler, Sequence | np.ndarray | Tensor):
        listed_rows = [int(row) for batch in sampler for row in np.ravel(batch)]
        rows = sorted(set(listed_rows))
        note_repeats(len(listed_rows) - len(rows))
        return rows
    is_poisson = type(sampler).__module__.startswith("opacus.")
    if is_poisson or not hasattr(loader.dataset, "__len__"):
        return None
    if getattr(type(sampler), "__iter__", None) in _UNIFORM_DRAWS:
        return range(len(sampler.data_source))
    raise UnsupportedAppError(_OWN_SAMPLER)


def _sampler_of(loader: data.DataLoader[Any]) -> Any:
    """Return what gives the loader its rows, or its batches of rows."""
    batch_sampler: Any = loader.batch_sampler
    if batch_sampler is None:
        return loader.sampler
    if not hasattr(batch_sampler, "sampler"):
        return batch_sampler
    if type(batch_sampler).__iter__ is not data.BatchSampler.__iter__:
        note_finding("batch sampler", _OWN_BATCHES)
    return batch_sampler.sampler
