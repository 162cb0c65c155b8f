"""Turning the items of a torch data set into batches of one."""

from collections.abc import Sequence
from typing import Any

import torch

from flwr_mvu.gradients import Unsuitable
from flwr_mvu.gradients.reading import Source


def source_of(dataset: Any, ids: Sequence[object] | None) -> Source:
    """Return the data set's examples as pairs of tensors with a leading axis of one."""
    if ids is not None and len(ids) != len(dataset):
        raise Unsuitable("ids and the data set differ in length. Give one id for each example.")

    def read(row: int) -> tuple[torch.Tensor, ...]:
        example = dataset[row]
        if not isinstance(example, tuple | list) or len(example) != 2:
            raise ValueError("Each item of the data set must be a pair (input, target).")
        return tuple(torch.as_tensor(part).detach()[None].clone() for part in example)

    code = [] if type(dataset) in (list, tuple) else [dataset]
    return Source(range(len(dataset)), read, code, None if ids is None else list(ids))
