"""The data sets that torch apps have, read one row at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.reading import (
    ExampleSource,
    Tables,
    distinct_rows,
    indexer,
    whole_numbers,
)
from flwr_mvu.per_example.task import note_finding, note_repeats, refuse_or_note
from flwr_mvu.per_example.torch.arguments import Arguments
from flwr_mvu.per_example.torch.examples import Example, Weighted
from flwr_mvu.per_example.torch.graphs import collated_graph, is_graph, refuse_parts_of_one_graph
from flwr_mvu.per_example.weights import WEIGHTS_GUIDE, Weight, weight_of

Prepare = Callable[[Any], Any]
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
    """Return the examples of a data set or a DataLoader. A row that is listed twice counts once."""
    listed: Sequence[int] | None = None
    collate = None
    refuse_parts_of_one_graph(dataset)
    if isinstance(dataset, data.DataLoader):
        if prepare is None and dataset.collate_fn not in (
            data.default_collate,
            data.default_convert,
        ):
            collate = dataset.collate_fn
        listed = _sampled_rows(dataset)
        dataset = dataset.dataset
    if isinstance(dataset, data.IterableDataset):
        raise UnfitApp("A stream cannot be read one row at a time. Pass list(dataset).")
    get, code = indexer(dataset, ids)
    if listed is None:
        listed = range(len(dataset))
    rows = distinct_rows(dataset, listed)
    note_repeats(len(listed) - len(rows))
    if not (prepare or collate or weight) and (stored := _tables(dataset)):

        def fetch(row: int) -> Example:
            if (place := int(stored.places[row])) < 0:
                raise IndexError("A Subset's index lies outside its data set.")
            return Example.of([each[place] for each in stored.columns], collated=False, copy=False)

        return ExampleSource(rows, fetch, [], ids, _values, len(dataset), tables=stored)
    code += filter(None, (prepare, collate, weight))

    def read(row: int) -> Example:
        item = get(row)
        row_weight = weight_of(item, weight)
        if collate:
            item = collate([item])
        if prepare:
            item = prepare(item)
        is_collated = collate is not None
        if not is_collated and (batch := collated_graph(item)) is not None:
            item = batch
            is_collated = True
        inputs, target = arguments.pair(item, is_collated)
        if weight:
            target = Weighted(target, row_weight)
        return Example.of((inputs, target), is_collated, bool(code))

    return ExampleSource(
        rows, read, code, ids, _unweighted_values if weight else _values, len(dataset)
    )


def _values(example: Example) -> list[Any]:
    return [leaf.to_dict() if is_graph(leaf) else leaf for leaf in example.leaves]


def _unweighted_values(example: Example) -> list[Any]:
    """The weight is the last leaf. To change it must not move an example to another batch."""
    return _values(example)[:-1]


def _tables(dataset: Any) -> Tables | None:
    """Return the inputs and the targets, if reading runs no user's code."""
    if type(dataset) is data.Subset and (whole := _tables(dataset.dataset)):
        count, indices = len(whole.places), whole_numbers(dataset.indices)
        indices = np.where((-count <= indices) & (indices < count), indices % max(count, 1), count)
        return whole._replace(places=np.append(whole.places, -1)[indices])
    if type(dataset) is data.TensorDataset and list(map(type, dataset.tensors)) == [Tensor] * 2:
        return Tables([each.detach() for each in dataset.tensors], np.arange(len(dataset)))
    return None


def _sampled_rows(loader: data.DataLoader[Any]) -> Sequence[int] | None:
    """Return the rows from which a loader draws, or None for all of them."""
    batches: Any = loader.batch_sampler
    sampler: Any = loader.sampler if batches is None else getattr(batches, "sampler", batches)
    if hasattr(batches, "sampler") and type(batches).__iter__ is not data.BatchSampler.__iter__:
        note_finding("batch sampler", _OWN_BATCHES)
    if isinstance(sampler, data.WeightedRandomSampler):
        refuse_or_note("sampler", _WEIGHTED_SAMPLER)
        return np.flatnonzero(sampler.weights.numpy()).tolist()
    if isinstance(sampler, data.SubsetRandomSampler):
        sampler = sampler.indices
    if isinstance(sampler, Sequence | np.ndarray | Tensor):
        listed = [int(row) for each in sampler for row in np.ravel(each)]
        note_repeats(len(listed) - len(set(listed)))
        return sorted(set(listed))
    is_poisson = type(sampler).__module__.startswith("opacus.")
    if is_poisson or not hasattr(loader.dataset, "__len__"):
        return None
    if getattr(type(sampler), "__iter__", None) in _UNIFORM_DRAWS:
        return range(len(sampler.data_source))
    raise UnfitApp(_OWN_SAMPLER)
