"""Frozen weights: checking that the node has the server's, and that no noise falls on them.

A server that sends only the trained arrays adds a few values of each frozen one, so that a node
with another pretrained model is refused.
"""

import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example import ModelMismatchError, UnsupportedAppError
from flwr_mvu.per_example.torch.patching import replaced

SAMPLES = "mvu-frozen"
"""The name of the array with those values. It holds integers, which no strategy trains."""
_SAMPLED_PLACES = (0.37, 0.61, 0.83, 1.0)
"""As shares of a tensor's length."""
_RELATIVE_TOLERANCE = 2**-6
"""Of a tensor's largest sample. It lets one side hold the model in 16 bits."""
_ABSOLUTE_TOLERANCE = 1e-6
_CURE = (
    "Load the same pretrained weights on both sides. Train every layer that starts at random, as "
    "LoraConfig's task_type or modules_to_save does for a head, or seed it with torch.manual_seed."
)


def sample_weights(model: nn.Module, sent: Collection[Tensor]) -> np.ndarray:
    """Return a row of values for each parameter that is not `sent`, as the bits of float32."""
    return _samples_of(_unsent_parameters(model, sent)).view(np.int32)


def check_samples(model: nn.Module, sent: Collection[Tensor], samples: np.ndarray) -> None:
    """Raise `ModelMismatchError` unless unsent parameters have the server's `samples`."""
    unsent = _unsent_parameters(model, sent)
    if samples.dtype != np.int32 or samples.shape != (len(unsent), len(_SAMPLED_PLACES)):
        raise ModelMismatchError(
            f"This node's model has other frozen layers than the server's. {_CURE}"
        )
    own = _samples_of(unsent)
    tolerance = _RELATIVE_TOLERANCE * np.abs(own).max(axis=1, keepdims=True) + _ABSOLUTE_TOLERANCE
    with np.errstate(invalid="ignore"):
        is_far = np.abs(own - samples.view(np.float32)) > tolerance
    for (name, tensor), differs in zip(unsent.items(), is_far.any(axis=1), strict=True):
        if differs and tensor.is_floating_point():  # Quantised weights cannot be compared.
            raise ModelMismatchError(f"The frozen {name} on this node is not the server's. {_CURE}")


def refuse_noise_on(structure: Structure, names: Collection[str]) -> None:
    """Raise `UnsupportedAppError` if the server would train frozen or tied arrays.

    `names` are those of all the message's arrays.
    """
    if structure:
        raise UnsupportedAppError(
            "Some arrays are frozen or tied and the server does not know, so noise would spoil "
            f"them. Add {structure.advice(names)}."
        )


@contextmanager
def refused_on_loading(
    received: Mapping[str, np.ndarray], privatised: Collection[str]
) -> Iterator[None]:
    """Within the block, refuse to load the received weights into a model that freezes some.

    This is a best effort for handlers with their own training loop, and watches this thread alone.
    Other weights, such as a backbone's or a saved best model's, are loaded unchecked.

    Parameters
    ----------
    received : dict of arrays
        The message's.
    privatised : collection of str
        The names of those arrays that the server trains.
    """
    load_state_dict = nn.Module.load_state_dict
    watched_threads = {threading.get_ident()}

    def checked_load(model: nn.Module, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() in watched_threads and _is_received(state_dict, received):
            frozen = _frozen_among(model, list(received), privatised)
            refuse_noise_on(Structure(frozen), received)
        return load_state_dict(model, state_dict, *args, **kwargs)

    try:
        with replaced(nn.Module, "load_state_dict", checked_load):
            yield
    finally:
        watched_threads.clear()  # Another thread's block may put `checked_load` back.


def are_positions(names: Iterable[str], count: int) -> bool:
    """Return whether the names are "0", "1" and so on, one for each of `count` tensors."""
    return list(names) == [str(position) for position in range(count)]


def _is_received(state_dict: Any, received: Mapping[str, np.ndarray]) -> bool:
    """Return whether these are the received weights, by their number and by the last of them."""
    try:
        last_tensor = list(state_dict.values())[-1]
        last_array = list(received.values())[-1]
        return len(state_dict) == len(received) and np.array_equal(last_tensor.cpu(), last_array)
    except Exception:
        return False


def _frozen_among(model: nn.Module, names: list[str], privatised: Collection[str]) -> list[str]:
    """Return the privatised parameters that the model freezes.

    A model in which nothing trains is taken for a copy to compare with, as FedProx has one.
    """
    state = model.state_dict(keep_vars=True)
    if are_positions(names, len(state)):
        state = dict(zip(names, state.values(), strict=True))
    parameters = [name for name in privatised if isinstance(state.get(name), nn.Parameter)]
    frozen = [name for name in parameters if not state[name].requires_grad]
    return frozen if len(frozen) < len(parameters) else []


def _unsent_parameters(model: nn.Module, sent: Collection[Tensor]) -> dict[str, Tensor]:
    sent_ids = set(map(id, sent))
    return {name: each for name, each in model.named_parameters() if id(each) not in sent_ids}


def _samples_of(tensors: dict[str, Tensor]) -> np.ndarray:
    samples = np.zeros((len(tensors), len(_SAMPLED_PLACES)), np.float32)
    for row, tensor in zip(samples, tensors.values(), strict=True):
        if tensor.numel():
            positions = [round(place * (tensor.numel() - 1)) for place in _SAMPLED_PLACES]
            row[:] = tensor.detach().reshape(-1)[positions].float().cpu().numpy()
    return samples
