"""Frozen weights: that the node has the server's, and that no noise falls on them."""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from torch import Tensor, nn

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example import OtherModel, UnfitApp
from flwr_mvu.per_example.torch.patching import replaced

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


def refuse_noise_on(structure: Structure, names: Collection[str]) -> None:
    """Raise `UnfitApp` for frozen or tied arrays among `names` that the server would train."""
    if structure:
        raise UnfitApp(
            "Some arrays are frozen or tied and the server does not know, so noise would spoil "
            f"them. Add {structure.advice(names)}."
        )


@contextmanager
def refused_on_loading(
    received: Mapping[str, np.ndarray], privatised: Collection[str]
) -> Iterator[None]:
    """Check each model that this thread loads the received weights into, for frozen ones.

    This is a best effort for handlers with their own training loop. Other weights, such as a
    backbone's or a saved best model's, are loaded unchecked.
    """
    load = nn.Module.load_state_dict
    watched = [threading.get_ident()]

    def checked(model: nn.Module, state_dict: Any, *arguments: Any, **named: Any) -> Any:
        if threading.get_ident() in watched and _holds(state_dict, received):
            frozen = _frozen_among(model, list(received), privatised)
            refuse_noise_on(Structure(frozen), received)
        return load(model, state_dict, *arguments, **named)

    try:
        with replaced(nn.Module, "load_state_dict", checked):
            yield
    finally:
        watched.clear()


def _holds(state_dict: Any, received: Mapping[str, np.ndarray]) -> bool:
    """Tell by their number and by the last of them whether these are the received weights."""
    with suppress(Exception):
        last, sent = list(state_dict.values())[-1], list(received.values())[-1]
        return len(state_dict) == len(received) and np.array_equal(last.cpu(), sent)
    return False


def _frozen_among(model: nn.Module, names: Sequence[str], privatised: Collection[str]) -> list[str]:
    """A model in which nothing trains is taken for a copy to compare with, as FedProx has one."""
    own = model.state_dict(keep_vars=True)
    if list(names) == [str(position) for position in range(len(own))]:
        own = dict(zip(names, own.values(), strict=True))
    parameters = [name for name in privatised if isinstance(own.get(name), nn.Parameter)]
    frozen = [name for name in parameters if not own[name].requires_grad]
    return frozen if len(frozen) < len(parameters) else []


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
