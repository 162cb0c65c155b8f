"""Loading a message's arrays into a model, and finding the tensor that each stands for.

Arrays may be named as in the state dict of the model or of a wrapper around it, as peft saves an
adapter, or by their position, as Flower's older API has them.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.torch import frozen
from flwr_mvu.per_example.torch.objective import has_training_step
from flwr_mvu.per_example.torch.patching import replaced
from flwr_mvu.per_example.torch.running_statistics import refuse_running_statistics

_OTHER_SHAPES = "The model and the message differ in shape. Build the same model on both sides."
_NAMES_SHOWN = 3
_set_by_a_server = WeakIdKeyDictionary()
"""Its keys are all tensors that a message has set. An app may keep its model for the next."""


@dataclass(frozen=True)
class Binding:
    """A model with the received weights in it."""

    model: nn.Module
    """Without the wrappers of Opacus, torch.compile and DataParallel."""
    trained: dict[str, Tensor]
    """Each parameter that gets a gradient, under one name."""
    frozen: list[str]
    """Arrays that are privatised, although they are buffers or need no gradient."""
    copies: dict[str, str]
    """Further names of trained parameters, each with its name in `trained`."""
    loaded: Sequence[Tensor] = ()
    """Every tensor that a server has set, with this message or an earlier one."""


@contextmanager
def bind_weights(
    model: nn.Module, received: Mapping[str, np.ndarray], privatised: Collection[str]
) -> Iterator[Binding]:
    """Load `received` into the model, and make it ready for per-example gradients.

    Parameters
    ----------
    model : torch.nn.Module
    received : dict of arrays
        The message's. Any parameter that it lacks must be frozen.
    privatised : collection of str
        The names of those arrays that the server trains.

    Raises
    ------
    UnsupportedAppError
        If the arrays do not fit the model, or the model could not learn from clipped gradients.
    """
    wrappers = _with_wrapped_models(model)
    inner = wrappers[-1]
    refuse_running_statistics(model)
    tensors = _load(wrappers, received)
    _refuse_unsent_parameters(inner, tensors)

    # Of tied names the last is trained, as that is the one that load_state_dict keeps.
    trained_names = {id(tensors[name]): name for name in privatised if tensors[name].requires_grad}
    if not trained_names:
        raise UnsupportedAppError(
            "Every array that is sent is frozen or excluded, so nothing would train."
        )
    trained = {name: tensors[name] for name in trained_names.values()}
    copies = {
        name: trained_names[id(tensor)]
        for name, tensor in tensors.items()
        if id(tensor) in trained_names and name not in trained
    }
    _copy_into({name: trained[name] for name in copies.values()}, received)

    binding = Binding(
        model=inner,
        trained=trained,
        frozen=[name for name in privatised if not tensors[name].requires_grad],
        copies=copies,
        loaded=_ever_loaded(model, tensors),
    )
    with _without_opacus_hooks(wrappers), _without_logging(inner):
        yield binding


@contextmanager
def evaluating(model: nn.Module, received: Mapping[str, np.ndarray]) -> Iterator[nn.Module]:
    """Load `received` into the model, and yield it in eval mode and without gradients."""
    wrappers = _with_wrapped_models(model)
    inner = wrappers[-1]
    _load(wrappers, received)
    with torch.no_grad(), _without_logging(inner), _in_eval_mode(inner):
        yield inner


def trainable(model: nn.Module) -> dict[str, np.ndarray]:
    """Return the parameters that train, in at least 32 bits, and samples of those that do not."""
    inner = plain_model(model)
    sent = {name: each for name, each in inner.named_parameters() if each.requires_grad}
    if not sent:
        raise ValueError("Every parameter is frozen. Call requires_grad_() on those that train.")
    arrays = {}
    for name, parameter in sent.items():
        dtype = torch.promote_types(parameter.dtype, torch.float32)
        arrays[name] = parameter.detach().to("cpu", dtype).numpy()
    samples = frozen.sample_weights(inner, sent.values())
    if len(samples):
        arrays[frozen.SAMPLES] = samples
    return arrays


def plain_model(model: nn.Module) -> nn.Module:
    """Return the model inside the wrappers of Opacus, torch.compile and DataParallel."""
    return _with_wrapped_models(model)[-1]


def _with_wrapped_models(model: nn.Module) -> list[nn.Module]:
    """Return the model, and after each wrapper the model that it holds."""
    models = [model]
    if type(model).__module__.startswith(("opacus.", "torch.")):
        children = dict(model.named_children())
        is_parallel = isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel)
        attributes = ["module"] if is_parallel else ["_module", "_orig_mod"]
        for attribute in attributes:
            if attribute in children:
                models += _with_wrapped_models(children[attribute])
    return models


def _load(wrappers: list[nn.Module], received: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Load the arrays, check the frozen weights, and return the model's tensor for each array."""
    inner = wrappers[-1]
    weights = {name: array for name, array in received.items() if name != frozen.SAMPLES}
    for model in wrappers:
        tensors = _load_as_state_dict(model, weights)
        if tensors is not None:
            break
    if tensors is None:
        tensors = _load_as_adapter(inner, weights)
    for tensor in tensors.values():
        _set_by_a_server[tensor] = True
    if frozen.SAMPLES in received:
        frozen.check_samples(inner, tensors.values(), received[frozen.SAMPLES])
    return tensors


def _load_as_state_dict(
    model: nn.Module, weights: Mapping[str, np.ndarray]
) -> dict[str, Tensor] | None:
    """Load the arrays if the model's state dict has them all, or else return None."""
    own_keys = list(model.state_dict(keep_vars=True))
    keys = own_keys if frozen.are_positions(weights, len(own_keys)) else list(weights)
    if not set(keys) <= set(own_keys):
        return None
    key_of = dict(zip(weights, keys, strict=True))
    state = {key: torch.tensor(weights[name]) for name, key in key_of.items()}
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise UnsupportedAppError(_OTHER_SHAPES) from error
    own = model.state_dict(keep_vars=True)
    return {name: own[key] for name, key in key_of.items()}


def _load_as_adapter(model: nn.Module, weights: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    adapter = _peft_adapter(model)
    if frozen.are_positions(weights, len(adapter)):
        adapter = dict(zip(weights, adapter.values(), strict=True))
    unknown = [name for name in weights if name not in adapter]
    if unknown:
        raise UnsupportedAppError(
            f"The model has no array named {_first_few(unknown)}. Start the server from "
            "flwr_mvu.trainable_arrays(model)."
        )
    tensors = {name: adapter[name] for name in weights}
    _copy_into(tensors, weights)
    return tensors


def _peft_adapter(model: nn.Module) -> dict[str, Tensor]:
    """Return a peft model's adapter under the names with which peft saves it."""
    if not hasattr(model, "peft_config"):
        return {}
    from peft import get_peft_model_state_dict

    state = model.state_dict(keep_vars=True)
    # Its default asks the Hugging Face Hub whether the embeddings have been resized.
    return get_peft_model_state_dict(model, state, save_embedding_layers=False)


def _copy_into(tensors: Mapping[str, Tensor], received: Mapping[str, np.ndarray]) -> None:
    for name, tensor in tensors.items():
        if tensor.shape != received[name].shape:
            raise UnsupportedAppError(_OTHER_SHAPES)
        tensor.detach().copy_(torch.tensor(received[name]))


def _refuse_unsent_parameters(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    in_message = set(map(id, tensors.values()))
    unsent = [
        name
        for name, parameter in model.named_parameters()
        if parameter.requires_grad and id(parameter) not in in_message
    ]
    if unsent:
        raise UnsupportedAppError(
            f"The message has no array for {_first_few(unsent)}. Send these too, or freeze them "
            "with requires_grad_(False)."
        )


def _ever_loaded(model: nn.Module, tensors: Mapping[str, Tensor]) -> list[Tensor]:
    """Return the message's tensors, and then those that only earlier messages have set."""
    in_message = set(map(id, tensors.values()))
    own = [*model.parameters(), *model.buffers()]
    earlier = [each for each in own if id(each) not in in_message and each in _set_by_a_server]
    return [*tensors.values(), *earlier]


def _first_few(names: list[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        return f"{shown} and {len(names) - _NAMES_SHOWN} more"
    return shown


@contextmanager
def _without_opacus_hooks(wrappers: Sequence[Any]) -> Iterator[None]:
    """Turn off Opacus's own per-example gradients within the block."""
    hooked = [wrapper for wrapper in wrappers if getattr(wrapper, "hooks_enabled", False)]
    for wrapper in hooked:
        wrapper.disable_hooks()
    try:
        yield
    finally:
        for wrapper in hooked:
            wrapper.enable_hooks()


@contextmanager
def _in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode. Afterwards each module has its own mode again."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.train(mode)  # Some layers undo here what they did for eval, as LoRA's merge.


def _without_logging(model: nn.Module) -> AbstractContextManager[None]:
    """Turn off a LightningModule's `self.log`, which needs a Trainer."""
    return replaced(model, "log", _log_nothing) if has_training_step(model) else nullcontext()


def _log_nothing(*_: object, **__: object) -> None:
    pass
