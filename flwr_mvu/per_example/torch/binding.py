"""Finding the tensors of a model that a message's arrays stand for."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.torch import frozen
from flwr_mvu.per_example.torch.objective import has_training_step
from flwr_mvu.per_example.torch.patching import replaced
from flwr_mvu.per_example.torch.running_statistics import refuse_running_statistics

_OTHER_SHAPES = "The model and the message differ in shape. Build the same model on both sides."
_set_by_a_server = WeakIdKeyDictionary()


@dataclass(frozen=True)
class Binding:
    """A model with the received weights in it."""

    model: nn.Module
    trained: dict[str, Tensor]
    """Each parameter that gets a gradient, under one name."""
    frozen: list[str]
    """Arrays that are privatised, although they are buffers or need no gradient."""
    copies: dict[str, str]
    """Further names of trained parameters, each with its name in `trained`."""
    loaded: Sequence[Tensor] = ()
    """Every tensor that a server has set, with this message or an earlier one."""


@contextmanager
def bound(
    model: nn.Module, received: Mapping[str, np.ndarray], privatised: Collection[str]
) -> Iterator[Binding]:
    """Load `received` into the model. Parameters that it lacks must be frozen."""
    layers = list(_unwrapped(model))
    refuse_running_statistics(model)
    tensors = _load(layers, received)
    covered = set(map(id, tensors.values()))
    parameters = layers[-1].named_parameters()
    if left := [name for name, p in parameters if p.requires_grad and id(p) not in covered]:
        raise UnfitApp(
            f"The message has no array for {_some(left)}. Send these too, or freeze them with "
            "requires_grad_(False)."
        )
    # Of tied names the last is trained, as that is the one that load_state_dict keeps.
    names = {id(tensors[name]): name for name in privatised if tensors[name].requires_grad}
    if not names:
        raise UnfitApp("Every array that is sent is frozen or excluded, so nothing would train.")
    trained = {name: tensors[name] for name in names.values()}
    still = [name for name in privatised if not tensors[name].requires_grad]
    copies = {n: names[id(t)] for n, t in tensors.items() if id(t) in names and n not in trained}
    _copy_into({name: trained[name] for name in copies.values()}, received)
    hooked: list[Any] = [layer for layer in layers if getattr(layer, "hooks_enabled", False)]
    for layer in hooked:  # Opacus's own per-example gradients.
        layer.disable_hooks()
    try:
        with _without_logging(layers[-1]):
            yield Binding(layers[-1], trained, still, copies, _ever_loaded(model, tensors))
    finally:
        for layer in hooked:
            layer.enable_hooks()


@contextmanager
def evaluating(model: nn.Module, received: Mapping[str, np.ndarray]) -> Iterator[nn.Module]:
    """Load `received` into the model, and yield it in eval mode and without gradients."""
    layers = list(_unwrapped(model))
    _load(layers, received)
    with torch.no_grad(), _without_logging(layers[-1]), _in_eval_mode(layers[-1]):
        yield layers[-1]


@contextmanager
def _in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Afterwards each module has its own mode again."""
    modes = {each: each.training for each in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.train(mode)  # Some layers undo here what they did for eval, as LoRA's merge.


@contextmanager
def _without_logging(model: nn.Module) -> Iterator[None]:
    """Turn off a LightningModule's `self.log`, which needs a Trainer."""
    if not has_training_step(model):
        yield
        return
    with replaced(model, "log", _log_nothing):
        yield


def _log_nothing(*_: object, **__: object) -> None:
    pass


def trainable(model: nn.Module) -> dict[str, np.ndarray]:
    """Return the arrays for `trainable_arrays`, in at least 32 bits."""
    inner = plain_model(model)
    sent = {name: each for name, each in inner.named_parameters() if each.requires_grad}
    if not sent:
        raise ValueError("Every parameter is frozen. Call requires_grad_() on those that train.")
    wide = {name: torch.promote_types(each.dtype, torch.float32) for name, each in sent.items()}
    arrays = {name: each.detach().to("cpu", wide[name]).numpy() for name, each in sent.items()}
    samples = frozen.sampled(inner, sent.values())
    return arrays | ({frozen.SAMPLES: samples} if len(samples) else {})


def plain_model(model: nn.Module) -> nn.Module:
    return list(_unwrapped(model))[-1]


def _unwrapped(model: nn.Module) -> Iterator[nn.Module]:
    """Yield the model, and what the wrappers of Opacus, torch.compile and DataParallel hold."""
    yield model
    children = dict(model.named_children())
    if type(model).__module__.startswith(("opacus.", "torch.")):
        is_parallel = isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel)
        for name in ("module",) if is_parallel else ("_module", "_orig_mod"):
            if name in children:
                yield from _unwrapped(children[name])


def _load(layers: list[nn.Module], received: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Load the arrays, and return the model's own tensor for each."""
    tensors = _matched(layers, {n: a for n, a in received.items() if n != frozen.SAMPLES})
    for tensor in tensors.values():
        _set_by_a_server[tensor] = True
    if frozen.SAMPLES in received:
        frozen.check_same(layers[-1], tensors.values(), received[frozen.SAMPLES])
    return tensors


def _ever_loaded(model: nn.Module, tensors: Mapping[str, Tensor]) -> list[Tensor]:
    """Return the message's tensors, and then those that only earlier messages have set."""
    in_message = set(map(id, tensors.values()))
    own = [*model.parameters(), *model.buffers()]
    earlier = [each for each in own if each in _set_by_a_server and id(each) not in in_message]
    return [*tensors.values(), *earlier]


def _matched(layers: list[nn.Module], received: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    for layer in layers:
        own = list(layer.state_dict(keep_vars=True))
        names = dict(zip(received, received, strict=True))
        if list(received) == [str(position) for position in range(len(own))]:
            names = dict(zip(received, own, strict=True))
        if set(names.values()) <= set(own):
            weights = {key: torch.tensor(received[name]) for name, key in names.items()}
            try:
                layer.load_state_dict(weights, strict=False)
            except RuntimeError as error:
                raise UnfitApp(_OTHER_SHAPES) from error
            state = layer.state_dict(keep_vars=True)
            return {name: state[key] for name, key in names.items()}
    adapter = _adapter(layers[-1])
    if list(received) == [str(position) for position in range(len(adapter))]:
        adapter = dict(zip(received, adapter.values(), strict=True))
    if unknown := [name for name in received if name not in adapter]:
        raise UnfitApp(
            f"The model has no array named {_some(unknown)}. Start the server from "
            "flwr_mvu.trainable_arrays(model)."
        )
    tensors = {name: adapter[name] for name in received}
    _copy_into(tensors, received)
    return tensors


def _adapter(model: nn.Module) -> dict[str, Tensor]:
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
            raise UnfitApp(_OTHER_SHAPES)
        tensor.detach().copy_(torch.tensor(received[name]))


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
