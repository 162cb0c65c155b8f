"""The data sets that torch apps have, read one row at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from flwr_mvu.sums import UnfitApp
from flwr_mvu.sums.reading import Source, Tables, distinct_rows, indexer, whole_numbers
from flwr_mvu.sums.torch.arguments import Arguments
from flwr_mvu.sums.torch.examples import Example

Prepare = Callable[[Any], Any]
_WHOLE_SAMPLERS = (data.SequentialSampler, data.RandomSampler)


def torch_source(
    dataset: Any, prepare: Prepare | None, ids: Sequence[object] | None, arguments: Arguments
) -> Source:
    """Return the examples of a data set or a DataLoader. A row that is listed twice counts once."""
    rows: Sequence[int] | None = None
    collate = None
    if isinstance(dataset, data.DataLoader):
        if prepare is None and dataset.collate_fn not in (
            data.default_collate,
            data.default_convert,
        ):
            collate = dataset.collate_fn
        rows, dataset = _sampled_rows(dataset), dataset.dataset
    if isinstance(dataset, data.IterableDataset):
        raise UnfitApp("A stream cannot be read one row at a time. Pass list(dataset).")
    get, code = indexer(dataset, ids)
    rows = distinct_rows(dataset, range(len(dataset)) if rows is None else rows)
    if not (prepare or collate) and (stored := _tables(dataset)):

        def fetch(row: int) -> Example:
            if (place := int(stored.places[row])) < 0:
                raise IndexError("A Subset's index lies outside its data set.")
            return Example.of([each[place] for each in stored.columns], collated=False, copy=False)

        return Source(rows, fetch, [], ids, _values, len(dataset), tables=stored)
    code += filter(None, (prepare, collate))

    def read(row: int) -> Example:
        item = collate([get(row)]) if collate else get(row)
        pair = arguments.pair(prepare(item) if prepare else item, collate is not None)
        return Example.of(pair, collate is not None, bool(code))

    return Source(rows, read, code, ids, _values, len(dataset))


def _values(example: Example) -> list[Any]:
    return example.leaves


def _tables(dataset: Any) -> Tables | None:
    """Return the inputs and the targets, if reading runs no user's code."""
    if type(dataset) is data.Subset and (whole := _tables(dataset.dataset)):
        count, indices = len(whole.places), whole_numbers(dataset.indices)
        indices = np.where((-count <= indices) & (indices < count), indices % max(count, 1), count)
        return whole._replace(places=np.append(whole.places, -1)[indices])
    if type(dataset) is data.TensorDataset and list(map(type, dataset.tensors)) == [Tensor] * 2:
        return Tables([each.detach() for each in dataset.tensors], np.arange(len(dataset)))
    return None


def _sampled_rows(loader: data.DataLoader[Any]) -> list[int] | None:
    """Return the rows from which a loader draws, or None for all of them."""
    batches = loader.batch_sampler
    sampler: Any = loader.sampler if batches is None else getattr(batches, "sampler", batches)
    if isinstance(sampler, data.WeightedRandomSampler):
        return np.flatnonzero(sampler.weights.numpy()).tolist()
    if isinstance(sampler, data.SubsetRandomSampler):
        sampler = sampler.indices
    if isinstance(sampler, Sequence | np.ndarray | Tensor):
        return sorted({int(row) for each in sampler for row in np.ravel(each)})
    is_poisson = type(sampler).__module__.startswith("opacus.")
    if isinstance(sampler, _WHOLE_SAMPLERS) or is_poisson or not hasattr(loader.dataset, "__len__"):
        return None
    raise UnfitApp(
        "The DataLoader's sampler may leave rows out. Pass loader.dataset, or a Subset of it."
    )
