"""How a row becomes a model's input and a target."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.torch.examples import Flag, SameAsInput
from flwr_mvu.per_example.torch.graphs import GRAPHS_GUIDE, is_graph
from flwr_mvu.per_example.torch.objective import LIGHTNING, NO_TARGET_GUIDE, has_training_step

_TARGET_KEYS = ("label", "labels", "target", "y")
_USUAL_KEYS = {"input_ids", "attention_mask", "token_type_ids", "output_hidden_states"}
"""A model with **kwargs takes these too."""
_AXES = {"input_ids": 1, "input_values": 1, "input_features": 2, "pixel_values": 3}
"""Of one example's main input to a Hugging Face model."""
_NO_FORWARD = ("torch.nn.modules.module", *LIGHTNING)
"""The modules whose `forward` only says that a subclass should have one."""
_LIGHTNING_GUIDE = "See 'Lightning' in docs/guide.md."


def refuse_without_forward(model: nn.Module) -> None:
    """Raise `UnfitApp` if the model has a `training_step` in place of outputs."""
    if has_training_step(model) and str(model.forward.__module__).startswith(_NO_FORWARD):
        raise UnfitApp(
            "The model has no forward. To train with its training_step, pass None as the loss. "
            f"To score its outputs, give it a forward. {_LIGHTNING_GUIDE}"
        )


@dataclass(frozen=True)
class Arguments:
    """What a model's `forward` takes."""

    keywords: frozenset[str]
    required: frozenset[str]
    main_input: str | None
    has_own_loss: bool
    takes_whole_rows: bool
    """The loss is that of a `training_step`, which takes a batch apart by itself."""

    @classmethod
    def of(cls, model: nn.Module, has_own_loss: bool) -> "Arguments":
        """A wrapper with **kwargs takes what the Hugging Face model inside it does."""
        takes_whole_rows = has_own_loss and has_training_step(model)
        if takes_whole_rows and not getattr(model, "automatic_optimization", True):
            raise UnfitApp(
                "With manual optimisation, training_step changes the weights by itself. Let it "
                f"return one loss instead. {_LIGHTNING_GUIDE}"
            )
        inner = next((m for m in model.modules() if hasattr(type(m), "main_input_name")), model)
        own = _parameters(model)
        keywords = set(own)
        if not own or any(each.kind is each.VAR_KEYWORD for each in own.values()):
            keywords |= _parameters(inner).keys() | _USUAL_KEYS
        required = frozenset(name for name, each in own.items() if each.default is each.empty)
        main_input = getattr(inner, "main_input_name", None) if inner is model else None
        return cls(frozenset(keywords), required, main_input, has_own_loss, takes_whole_rows)

    def pair(self, row: Any, collated: bool) -> tuple[Any, Any]:
        """Return (input, target). Unless they are `collated`, they have no axis for the batch."""
        is_pair = isinstance(row, tuple | list) and len(row) == 2
        if self.takes_whole_rows:
            return (row[0], row[1]) if is_pair else (row, None)
        inputs, target = row if is_pair else self._split(row)
        if is_graph(inputs):
            return self._graph_inputs(inputs), target
        if not isinstance(inputs, Mapping):
            is_batch = not collated and _is_batch_of_one(self.main_input, inputs)
            return (inputs[0], _only_target(target)) if is_batch else (inputs, target)
        if not collated and any(_is_batch_of_one(*item) for item in inputs.items()):
            inputs = {key: _only(value) for key, value in inputs.items()}
            target = _only_target(target)
        flags = [k for k, v in inputs.items() if type(v) is bool and k not in self.required]
        return {**inputs, **{key: Flag(inputs[key]) for key in flags}}, target

    def _split(self, row: Any) -> tuple[Any, Any]:
        if is_graph(row):
            if not (self.has_own_loss or "y" in row):
                raise TypeError(f"A graph has no target y. {GRAPHS_GUIDE}")
            return row, None if self.has_own_loss else row["y"]
        only = row[0] if isinstance(row, tuple | list) and len(row) == 1 else row
        if isinstance(only, torch.Tensor | np.ndarray):
            return only, None if self.has_own_loss else SameAsInput()
        if isinstance(row, Mapping):
            keys = ["labels"] if "labels" in row else [key for key in _TARGET_KEYS if key in row]
            others = {key: value for key, value in row.items() if key not in keys}
            taken = {key: value for key, value in others.items() if key in self.keywords}
            if len(keys) == 1 and len(others) == 1 and not taken.keys() & _AXES:
                return *others.values(), row[keys[0]]
            if taken and (len(keys) == 1 or (self.has_own_loss and not keys)):
                return taken, row[keys[0]] if keys else None
        found = f"has the keys {list(row)}" if isinstance(row, Mapping) else "is no pair"
        raise TypeError(
            f"A row {found}. Pass prepare=, a function from a row to a pair (input, target). "
            f"{NO_TARGET_GUIDE}"
        )

    def _graph_inputs(self, graph: Any) -> Any:
        """A `forward` gets the attributes that it names, or the graph if it takes one thing."""
        needed = self.required - {"args", "kwargs"}
        if len(needed) < 2:
            return graph
        if lacking := [name for name in sorted(needed) if name not in graph]:
            raise TypeError(f"A graph has no {lacking[0]} for the model's forward. {GRAPHS_GUIDE}")
        return {name: graph[name] for name in sorted(self.keywords) if name in graph}


def _parameters(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    with suppress(TypeError, ValueError):  # Compiled code has no signature.
        return inspect.signature(model.forward).parameters
    return {}


def _axes(value: Any) -> int:
    if isinstance(value, list) and value:
        return 1 + _axes(value[0])
    return int(getattr(value, "ndim", 0))


def _is_batch_of_one(name: str | None, value: Any) -> bool:
    """Tokenisers and image processors return a batch, even of one text or image."""
    return name in _AXES and _axes(value) == _AXES[name] + 1 and len(value) == 1


def _only(value: Any) -> Any:
    return value[0] if _axes(value) and len(value) == 1 else value


def _only_target(target: Any) -> Any:
    """One float in a row of its own is the usual target of one output, and stays as it is."""
    is_float = _axes(target) == 1 and torch.as_tensor(target).is_floating_point()
    return target if is_float else _only(target)
