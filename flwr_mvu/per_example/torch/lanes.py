"""Running a model on many examples at once, so that it still sees a batch of one.

`vmap` gives each example a lane, and no operation reaches across lanes. `Lanes` stands between the
model and torch. It gives each lane its own view of a parameter and its own dropout masks, and it
notes the inputs and outputs of the layers whose gradients need not be built.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from types import EllipsisType, NoneType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch._functorch.autograd_function import custom_function_call
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

from flwr_mvu.per_example.torch.attention import fused_attention, plain_attention
from flwr_mvu.per_example.torch.chunks import PERIOD
from flwr_mvu.per_example.torch.convolution import convolution_form
from flwr_mvu.per_example.torch.dropout import DropoutMasks
from flwr_mvu.per_example.torch.factors import EmbeddingRows, LaneGradients, Products
from flwr_mvu.per_example.torch.operators import OperatorCheck

_CONVOLUTIONS = {torch.conv1d: 1, torch.conv2d: 2, torch.conv3d: 3}
_DROPOUTS = {F.dropout: None, F.dropout1d: 3, F.dropout2d: 4, F.dropout3d: 5}
"""Each with the number of axes at which it drops whole channels."""
_NOT_IN_LANES = {
    Tensor.register_hook,
    Tensor.retain_grad,
    *(getattr(Tensor, name).__get__ for name in ("grad", "grad_fn", "is_leaf")),
    custom_function_call,
    torch.embedding,
}
"""Autograd's graph lies below the lanes, out of their sight. An `autograd.Function` may have a rule
for `vmap` that sees all lanes. For the last, see `_embedding`."""
_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_CONSTANTS = (int, float, str, NoneType, EllipsisType, torch.dtype, torch.device, np.generic)
_THIN = 16
functorch: Any = torch._C._functorch
_redispatch = getattr(torch.overrides, "redispatch_function", None)


class Diverged(BaseException):
    """The examples take different sides of an `if`. It passes the model's `except Exception`."""

    def __init__(self, sides: np.ndarray) -> None:
        self.sides = sides


class Use(NamedTuple):
    """One use of a parameter, and how the gradient at that use's output gives the parameter's."""

    parameter: int
    output: GradientEdge
    form: Callable[[Tensor], LaneGradients]


class Lanes(TorchFunctionMode):
    """Runs one chunk. `views` and `seeds` have a first axis for the lanes.

    `seeds` is negative for each filler. At an `if`, fillers follow the others, or else `path`.
    """

    is_periodic = False

    def __init__(
        self,
        parameters: Sequence[Tensor],
        views: Sequence[Tensor],
        seeds: np.ndarray,
        path: Sequence[bool],
        check: OperatorCheck,
    ) -> None:
        super().__init__()
        self._check = check
        self._numbers = {id(parameter): number for number, parameter in enumerate(parameters)}
        self._views, self._device, self._level = views, parameters[0].device, 0
        self._seeds, self._given_path = seeds, iter(path)
        self.path: list[bool] = []
        """The side that was taken at each `if`."""
        self.uses: list[Use] = []
        self.bytes = 0
        """What the operations have produced for one example."""
        self.has_failed = False
        """An operation has raised, which the model may have caught for all lanes."""

    def run(self, function: Callable[..., Sequence[Tensor]], leaves: list[Tensor]) -> list[Tensor]:
        """Return the results of `function(leaves)` in all lanes, as `torch.vmap` would.

        That, and the vmap rule of an `autograd.Function`, take longer than a small model does. If
        torch changes these private calls, they raise, and examples run one at a time.
        """
        from torch._functorch import vmap

        vmap.lazy_load_decompositions()
        with vmap.vmap_increment_nesting(len(self._seeds), "error") as self._level:
            self._views, own = (list(map(self._split, each)) for each in (self._views, leaves))
            with self:
                results = function(own)
            return list(map(self._values, results))

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        try:
            result = self._special(function, types, args, kwargs or {})
            if result is None:
                named = {name: self._own(value) for name, value in (kwargs or {}).items()}
                result = self._checked(function, list(map(self._own, args)), named)
        except (Exception, Diverged) as error:
            self.has_failed |= not isinstance(error, AttributeError)
            raise
        if isinstance(result, Tensor) and not result._is_view():
            self.bytes += result.numel() * result.element_size()
        return result

    def _checked(self, function: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Call a function. If no lane is among its arguments, it may use any operator."""
        self._check.sees_no_example = lambda: _has_no_lanes([args, *kwargs.values()])
        try:
            return function(*args, **kwargs)
        finally:
            self._check.sees_no_example = bool

    def _own(self, value: Any) -> Any:
        """Return the lane's view in place of a trained parameter."""
        if type(value) in (list, tuple):
            return type(value)(map(self._own, value))
        return self._views[self._numbers[id(value)]] if id(value) in self._numbers else value

    def _special(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Return the result of a function that needs care, or None for any other."""
        if function in _NOT_IN_LANES:
            raise NotImplementedError("This needs one example at a time.")
        if function == _REQUIRES_GRAD:
            return self._values(args[0]).requires_grad
        if function is F.linear:
            return self._linear(*args, **kwargs)
        if function is F.embedding:
            return self._embedding(*args, **kwargs)
        if function in _CONVOLUTIONS:
            return self._convolution(function, *args, **kwargs)
        if function in _DROPOUTS:
            return self._dropout(_DROPOUTS[function], *args, **kwargs)
        if function is F.cross_entropy:
            return self._cross_entropy(*args, **kwargs)
        if function is Tensor.__bool__:
            return self._truth(self._own(args[0]))
        if function is F.scaled_dot_product_attention:
            return self._attention(*args, **kwargs)
        if function is F.multi_head_attention_forward and _redispatch:
            with self:
                return _redispatch(function, types, args, kwargs)
        return None

    def _across(self, action: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """Call `action` on the values of all lanes, which lie along a new first axis."""
        whole, layer = list(map(self._values, values)), functorch.pop_dynamic_layer_stack()
        try:
            result = action(*whole)
        finally:
            functorch.push_dynamic_layer_stack(layer)
        return self._split(result)

    def _split(self, values: Tensor) -> Tensor:
        return functorch._add_batch_dim(values, 0, self._level)

    def _note(
        self, weight: Tensor, output: Tensor, form: Callable[[Tensor], LaneGradients]
    ) -> None:
        self.uses.append(Use(self._numbers[id(weight)], get_gradient_edge(output), form))

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        if id(weight) not in self._numbers or weight.ndim != 2:
            return None

        def action(inputs: Tensor) -> Tensor:
            rows = inputs.reshape(-1, inputs.shape[-1])
            if len(weight) <= _THIN:  # BLAS is twice as fast with the thin matrix first.
                outputs = (_stand_in(weight) @ rows.T).T.clone(
                    memory_format=torch.contiguous_format
                )
            else:
                outputs = rows @ _stand_in(weight).T
            right = rows.detach().view(len(inputs), -1, rows.shape[1])
            self._note(weight, outputs, lambda g: Products(g.reshape(*right.shape[:2], -1), right))
            return outputs.view(*inputs.shape[:-1], -1)

        outputs = self._across(action, input)
        return outputs if bias is None else outputs + self._own(bias).to(outputs.dtype)

    def _convolution(
        self,
        function: Any,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Tensor | None:
        axes = _CONVOLUTIONS[function]
        is_plain = groups == 1 and not isinstance(padding, str) and input.ndim == axes + 2
        if id(weight) not in self._numbers or not is_plain:
            return None

        def action(inputs: Tensor) -> Tensor:
            images = inputs.flatten(0, 1)
            outputs = function(images, _stand_in(weight), None, stride, padding, dilation)

            seen = images.detach().to(outputs.dtype)  # As autocast has cast them.
            form = partial(convolution_form, seen, weight, len(inputs), (stride, padding, dilation))
            self._note(weight, outputs, form)
            return outputs.unflatten(0, inputs.shape[:2])

        outputs = self._across(action, input)
        if bias is None:
            return outputs
        return outputs + self._own(bias).to(outputs.dtype).view(-1, *[1] * axes)

    def _embedding(
        self,
        input: Tensor,
        weight: Tensor,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
    ) -> Tensor | None:
        # With a table for each lane, an index past its end would read the next lane's table.
        if max_norm is not None or scale_grad_by_freq or not isinstance(weight, nn.Parameter):
            raise NotImplementedError("This embedding needs one example at a time.")
        if id(weight) not in self._numbers:
            return None

        def action(indices: Tensor) -> Tensor:
            flat = indices.reshape(len(indices), -1)
            outputs = _stand_in(weight).index_select(0, flat.flatten())

            def form(gradients: Tensor) -> LaneGradients:
                gradients = gradients.reshape(*flat.shape, -1)
                if padding_idx is not None:
                    gradients = gradients * (flat != padding_idx % len(weight))[..., None]
                return EmbeddingRows.of(flat, gradients)

            self._note(weight, outputs, form)
            return outputs.view(*indices.shape, -1)

        return self._across(action, input)

    def _attention(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attn_mask: Tensor | None = None,
        dropout_p: float = 0.0,
        is_causal: bool = False,
        **options: Any,
    ) -> Tensor:
        """The fused kernel takes the lanes as its batch. Its dropout would ignore their seeds."""
        parts = [query, key, value, *([] if attn_mask is None else [attn_mask])]
        is_plain = all(each.ndim == 4 and len(each) == len(query) for each in parts)
        has_even_heads = query.shape[-1] == value.shape[-1] and not options.get("enable_gqa")
        is_mask_trained = attn_mask is not None and self._values(attn_mask).requires_grad
        if dropout_p or is_mask_trained or not (is_plain and has_even_heads):
            with self:
                return plain_attention(
                    query, key, value, attn_mask, dropout_p, is_causal, **options
                )

        def action(*lanes: Tensor) -> Tensor:
            batch = [each.flatten(0, 1) for each in lanes]
            outputs = fused_attention(*batch, is_causal=is_causal, **options)
            return outputs.unflatten(0, lanes[0].shape[:2])

        return self._across(action, *parts)

    def _cross_entropy(self, input: Tensor, target: Tensor, **options: Any) -> Tensor | None:
        """vmap would put the commonest loss together from a dozen operations."""
        is_plain = options.get("reduction") in ("mean", "sum") and all(
            options.get(name) is None for name in ("weight", "size_average", "reduce")
        )
        if not (is_plain and input.ndim == 2 and len(input) == 1 and target.shape == (1,)):
            return None
        options["reduction"] = "none"

        def action(scores: Tensor, labels: Tensor) -> Tensor:
            return F.cross_entropy(scores[:, 0], labels[:, 0], **options)

        return self._across(action, input, target)

    def _dropout(
        self,
        channel_axes: int | None,
        input: Tensor,
        p: float = 0.5,
        training: bool = True,
        inplace: bool = False,
    ) -> Tensor | None:
        if not training or not 0 < p < 1 or channel_axes not in (None, input.ndim):
            return None
        shape = input.shape if channel_axes is None else (*input.shape[:2], *[1] * (input.ndim - 2))

        def action(inputs: Tensor) -> Tensor:
            with _disable_current_modes():  # No value of an example is in a mask.
                return self._masks.next(shape, 1 - p).to(inputs.dtype).div_(1 - p)

        masks = self._across(action, input)
        return input.mul_(masks) if inplace else self._own(input) * masks

    @cached_property
    def _masks(self) -> DropoutMasks:
        return DropoutMasks(self._seeds, self._device)

    def _truth(self, value: Tensor) -> bool | None:
        """Return what all examples agree on."""
        if value.numel() != 1:
            return None
        with _disable_current_modes():  # This is the one place where the host reads the lanes.
            sides = np.array(self._values(value).detach().flatten().cpu().tolist(), bool)
        taken = {*sides[self._seeds >= 0].tolist()} or {next(self._given_path, bool(sides[0]))}
        if len(taken) > 1:
            raise Diverged(sides)
        self.path.append(*taken)
        return self.path[-1]

    def _values(self, value: Tensor) -> Tensor:
        """Return the values of all lanes."""
        if functorch.maybe_current_level() != self._level:
            raise NotImplementedError("The model has a transform of its own.")
        return functorch._remove_batch_dim(self._own(value), self._level, len(self._seeds), 0)


class PeriodicLanes(Lanes):
    """Also notes whether the result of every call repeats every `PERIOD` lanes."""

    is_periodic = True

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_function__(function, types, args, kwargs)
        is_computed = isinstance(result, Tensor) and not _has_no_lanes(result)
        if is_computed and result.is_floating_point() and not result._is_view():
            with _disable_current_modes():
                values = self._values(result).detach()
                self.is_periodic &= torch.equal(values[PERIOD:], values[:-PERIOD])
        return result


def _has_no_lanes(value: Any) -> bool:
    """Tell whether an argument is known to hold nothing of an example."""
    if isinstance(value, Tensor):
        return not functorch.is_functorch_wrapped_tensor(value)
    if isinstance(value, slice):
        value = [value.start, value.stop, value.step]
    if isinstance(value, list | tuple):
        return all(map(_has_no_lanes, value))
    return isinstance(value, _CONSTANTS)


def _stand_in(weight: Tensor) -> Tensor:
    """Return a weight that keeps its output in the graph. Its own gradient is never asked for."""
    return weight.detach().requires_grad_()
