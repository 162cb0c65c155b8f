"""The arrays that a server starts from."""

from typing import TYPE_CHECKING

from flwr.app import ArrayRecord

from flwr_mvu.flower.records import to_record

if TYPE_CHECKING:
    import torch


def trainable_arrays(model: "torch.nn.Module") -> ArrayRecord:
    """Return the parameters that need a gradient, so that frozen ones never travel.

    Put a result back with `model.load_state_dict(arrays.to_torch_state_dict(), strict=False)`.
    If parameters are frozen, the array "mvu-frozen" holds a few of their values. A node whose own
    differ then refuses, and spends nothing.
    """
    from flwr_mvu.per_example.torch.binding import trainable

    return to_record(trainable(model))
