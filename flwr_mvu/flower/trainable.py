"""`trainable_arrays`, which gives a server the first model of a partly frozen torch module."""

from typing import TYPE_CHECKING

from flwr.app import ArrayRecord

from flwr_mvu.flower.records import to_record

if TYPE_CHECKING:
    import torch


def trainable_arrays(model: "torch.nn.Module") -> ArrayRecord:
    """Return the parameters that need a gradient, so that frozen ones never travel.

    If parameters are frozen, the array "mvu-frozen" holds a few of their values. A node whose own
    differ then refuses, and spends nothing. This needs the `torch` extra.

    Parameters
    ----------
    model : torch.nn.Module
        The model, with `requires_grad` off for its frozen parameters.

    Returns
    -------
    ArrayRecord
        The first model for `MVUStrategy.start`. Put a result back with
        `model.load_state_dict(arrays.to_torch_state_dict(), strict=False)`.

    Examples
    --------
    >>> import torch
    >>> from flwr_mvu import trainable_arrays
    >>> model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.Linear(4, 2))
    >>> frozen_layer = model[0].requires_grad_(False)
    >>> sorted(trainable_arrays(model))
    ['1.bias', '1.weight', 'mvu-frozen']
    """
    from flwr_mvu.per_example.torch.binding import trainable

    return to_record(trainable(model))
