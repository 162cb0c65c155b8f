"""Disjoint batches in which an example's place depends on that example alone."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch


def batch_of(identity: object, batches: int) -> int:
    """Return the batch of the example with this id. Privacy does not need it to be secret."""
    return int.from_bytes(hashlib.sha256(str(identity).encode()).digest()[:8]) % batches


def examples_in_batch(
    dataset: Any, ids: Sequence[int | str] | None, batch: int, batches: int
) -> Iterator[Any]:
    """Yield the examples of one batch, one at a time."""
    if ids is not None and len(ids) != len(dataset):
        raise ValueError(
            f"There are {len(ids)} ids for {len(dataset)} examples. Give one for each."
        )
    for index in range(len(dataset)):
        identity = _digest(dataset[index]) if ids is None else ids[index]
        if batch_of(identity, batches) == batch:
            example = dataset[index]
            if ids is None and _digest(example) != identity:
                raise ValueError(
                    "The data set gives different values each time, so an example could fall "
                    "into several batches. Pass ids, or turn off random augmentation."
                )
            yield example


def check_pair(example: Any) -> Any:
    """Return `example` if it is an (input, target) pair."""
    if not isinstance(example, tuple | list) or len(example) != 2:
        raise ValueError("Each item of the data set must be a pair (input, target).")
    return example


def _digest(example: Any) -> str:
    digest = hashlib.sha256()
    for part in check_pair(example):
        tensor = part.detach().cpu() if isinstance(part, torch.Tensor) else torch.tensor(part)
        digest.update(tensor.double().numpy().tobytes())
    return digest.hexdigest()
