"""Splitting a data set's row into the model's input and a target, by what the model takes."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.torch.examples import Flag, SameAsInput
from flwr_mvu.per_example.torch.graphs import GRAPHS_GUIDE, is_graph
from flwr_mvu.per_example.torch.objective import (
    LIGHTNING_MODULES,
    NO_TARGET_GUIDE,
    has_training_step,
)

_TARGET_KEYS = ("label", "labels", "target", "y")
_USUAL_KEYS = {"input_ids", "attention_mask", "token_type_ids", "output_hidden_states"}
"""A model with **kwargs takes these too."""
_MAIN_INPUT_AXES = {"input_ids": 1, "input_values": 1, "input_features": 2, "pixel_values": 3}
"""How many axes one example has, for each main input of a Hugging Face model."""
_MODULES_WITHOUT_FORWARD = ("torch.nn.modules.module", *LIGHTNING_MODULES)
"""Their `forward` only says that a subclass should have one."""
_LIGHTNING_GUIDE = "See 'Lightning' in docs/guide.md."


def refuse_without_forward(model: nn.Module) -> None:
    """Raise `UnsupportedAppError` if the model has a `training_step` in place of outputs."""
    if not has_training_step(model):
        return
    if str(model.forward.__module__).startswith(_MODULES_WITHOUT_FORWARD):
        raise UnsupportedAppError(
            "The model has no forward. To train with its training_step, pass None as the loss. "
            f"To score its outputs, give it a forward. {_LIGHTNING_GUIDE}"
        )


@dataclass(frozen=True)
class Arguments:
    """What a model's `forward` takes."""

    keywords: frozenset[str]
    required: frozenset[str]
    main_input: str | None
    """The name of a Hugging Face model's first argument."""
    has_own_loss: bool
    takes_whole_rows: bool
    """Whether the loss is that of a `training_step`, which takes a batch apart by itself."""

    @classmethod
    def of(cls, model: nn.Module, has_own_loss: bool) -> "Arguments":
        """Read the model's signature, or raise `UnsupportedAppError` if its own loss is unusable.

        A wrapper with **kwargs takes what the Hugging Face model inside it does.
        """
        takes_whole_rows = has_own_loss and has_training_step(model)
        if takes_whole_rows and not getattr(model, "automatic_optimization", True):
            raise UnsupportedAppError(
                "With manual optimisation, training_step changes the weights by itself. Let it "
                f"return one loss instead. {_LIGHTNING_GUIDE}"
            )
        inner = _hugging_face_model_in(model)
        parameters = _forward_parameters(model)
        keywords = set(parameters)
        if not parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            keywords |= _forward_parameters(inner).keys() | _USUAL_KEYS
        required = [name for name, each in parameters.items() if each.default is each.empty]
        return cls(
            keywords=frozenset(keywords),
            required=frozenset(required),
            main_input=getattr(model, "main_input_name", None) if inner is model else None,
            has_own_loss=has_own_loss,
            takes_whole_rows=takes_whole_rows,
        )

    def pair(self, row: Any, collated: bool) -> tuple[Any, Any]:
        """Return (input, target). Unless they are `collated`, they have no axis for the batch."""
        is_pair = isinstance(row, tuple | list) and len(row) == 2
        if self.takes_whole_rows:
            return (row[0], row[1]) if is_pair else (row, None)
        inputs, target = row if is_pair else self._split(row)

        if is_graph(inputs):
            return self._graph_inputs(inputs), target
        if not isinstance(inputs, Mapping):
            if not collated and _is_batch_of_one(self.main_input, inputs):
                return inputs[0], _unbatched_target(target)
            return inputs, target
        if not collated and any(_is_batch_of_one(key, value) for key, value in inputs.items()):
            inputs = {key: _unbatched(value) for key, value in inputs.items()}
            target = _unbatched_target(target)
        return self._with_flags(inputs), target

    def _split(self, row: Any) -> tuple[Any, Any]:
        """Return the input and the target of a row that is no pair."""
        if is_graph(row):
            return row, self._graph_target(row)
        is_single = isinstance(row, tuple | list) and len(row) == 1
        value = row[0] if is_single else row
        if isinstance(value, torch.Tensor | np.ndarray):
            return value, None if self.has_own_loss else SameAsInput()
        if isinstance(row, Mapping):
            return self._split_mapping(row)
        raise _needs_prepare("is no pair")

    def _split_mapping(self, row: Mapping[str, Any]) -> tuple[Any, Any]:
        target_keys = ["labels"] if "labels" in row else [key for key in _TARGET_KEYS if key in row]
        others = {key: value for key, value in row.items() if key not in target_keys}
        keywords = {key: value for key, value in others.items() if key in self.keywords}
        if len(target_keys) == 1:
            target = row[target_keys[0]]
            if len(others) == 1 and not keywords.keys() & _MAIN_INPUT_AXES:
                [only_input] = others.values()
                return only_input, target
            if keywords:
                return keywords, target
        elif keywords and self.has_own_loss and not target_keys:
            return keywords, None
        raise _needs_prepare(f"has the keys {list(row)}")

    def _with_flags(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Mark each optional argument that is True or False as a switch, and not as data."""
        marked = dict(inputs)
        for key, value in inputs.items():
            if type(value) is bool and key not in self.required:
                marked[key] = Flag(value)
        return marked

    def _graph_target(self, graph: Any) -> Any:
        if self.has_own_loss:
            return None
        if "y" not in graph:
            raise TypeError(f"A graph has no target y. {GRAPHS_GUIDE}")
        return graph["y"]

    def _graph_inputs(self, graph: Any) -> Any:
        """Return the attributes that `forward` names, or the graph if it takes one thing."""
        needed = self.required - {"args", "kwargs"}
        if len(needed) < 2:
            return graph
        for name in sorted(needed):
            if name not in graph:
                raise TypeError(f"A graph has no {name} for the model's forward. {GRAPHS_GUIDE}")
        return {name: graph[name] for name in sorted(self.keywords) if name in graph}


def _needs_prepare(fault: str) -> TypeError:
    return TypeError(
        f"A row {fault}. Pass prepare=, a function from a row to a pair (input, target). "
        f"{NO_TARGET_GUIDE}"
    )


def _hugging_face_model_in(model: nn.Module) -> nn.Module:
    """Return the outermost Hugging Face model within `model`, or else `model` itself."""
    for module in model.modules():
        if hasattr(type(module), "main_input_name"):
            return module
    return model


def _forward_parameters(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(model.forward).parameters
    except (TypeError, ValueError):  # Compiled code has no signature.
        return {}


def _ndim(value: Any) -> int:
    if isinstance(value, list) and value:
        return 1 + _ndim(value[0])
    return int(getattr(value, "ndim", 0))


def _is_batch_of_one(name: str | None, value: Any) -> bool:
    """Return whether a main input has the batch axis that tokenisers and image processors add."""
    if name not in _MAIN_INPUT_AXES:
        return False
    return _ndim(value) == _MAIN_INPUT_AXES[name] + 1 and len(value) == 1


def _unbatched(value: Any) -> Any:
    return value[0] if _ndim(value) and len(value) == 1 else value


def _unbatched_target(target: Any) -> Any:
    """Drop a target's batch axis. A row of one float stays, as it is the target of one output."""
    is_row_of_floats = _ndim(target) == 1 and torch.as_tensor(target).is_floating_point()
    return target if is_row_of_floats else _unbatched(target)
