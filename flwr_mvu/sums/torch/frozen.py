"""Sending only what trains, with a few frozen values by which a node knows the server's model."""

from collections.abc import Collection

import numpy as np
from torch import Tensor, nn

from flwr_mvu.sums import OtherModel

SAMPLES = "mvu-frozen"
"""The name of an array of integers, which no strategy trains."""
_PLACES = (0.37, 0.61, 0.83, 1.0)
_TOLERANCE = 2**-6
"""Of a tensor's largest sample. It lets one side hold the model in 16 bits."""
_CURE = (
    "Load the same pretrained weights on both sides. Train every layer that starts at random, as "
    "LoraConfig's task_type or modules_to_save does for a head, or seed it with torch.manual_seed."
)


def sampled(model: nn.Module, sent: Collection[Tensor]) -> np.ndarray:
    """Return a row of values for each weight that is not sent, as the bits of float32."""
    return _values(_others(model, sent)).view(np.int32)


def check_same(model: nn.Module, sent: Collection[Tensor], samples: np.ndarray) -> None:
    """Raise `OtherModel` unless the model's frozen weights have the server's `samples`."""
    frozen = _others(model, sent)
    if samples.dtype != np.int32 or samples.shape != (len(frozen), len(_PLACES)):
        raise OtherModel(f"This node's model has other frozen layers than the server's. {_CURE}")
    own, theirs = _values(frozen), samples.view(np.float32)
    room = _TOLERANCE * np.abs(own).max(axis=1, keepdims=True) + 1e-6
    with np.errstate(invalid="ignore"):
        differs = (np.abs(own - theirs) > room).any(axis=1)
    is_float = [tensor.is_floating_point() for tensor in frozen.values()]  # Else it is quantised.
    if names := [
        name for name, *signs in zip(frozen, differs, is_float, strict=True) if all(signs)
    ]:
        raise OtherModel(f"The frozen {names[0]} on this node is not the server's. {_CURE}")


def _others(model: nn.Module, sent: Collection[Tensor]) -> dict[str, Tensor]:
    known = set(map(id, sent))
    return {name: each for name, each in model.named_parameters() if id(each) not in known}


def _values(tensors: dict[str, Tensor]) -> np.ndarray:
    values = np.zeros((len(tensors), len(_PLACES)), np.float32)
    for row, tensor in zip(values, tensors.values(), strict=True):
        if tensor.numel():
            places = [round(place * (tensor.numel() - 1)) for place in _PLACES]
            row[:] = tensor.detach().reshape(-1)[places].float().cpu().numpy()
    return values
