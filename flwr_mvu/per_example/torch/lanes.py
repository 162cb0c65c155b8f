"""Running a model on many examples at once, so that it still sees a batch of one.

`vmap` gives each example a lane, and no operation reaches across lanes. `Lanes` stands between the
model and torch. It gives each lane its own view of a parameter and its own dropout masks. For
linear, convolutional and embedding layers it notes the inputs and outputs, from which a gradient's
norm follows without building the gradient, as in ghost clipping.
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

from flwr_mvu.per_example.torch.attention import (
    fused_attention,
    multi_head_attention,
    plain_attention,
)
from flwr_mvu.per_example.torch.convolution import Geometry, convolution_gradients
from flwr_mvu.per_example.torch.dropout import DropoutMasks
from flwr_mvu.per_example.torch.factors import EmbeddingRows, LaneGradients, OuterProducts
from flwr_mvu.per_example.torch.operators import OperatorCheck, may_see_examples
from flwr_mvu.per_example.torch.widths import PERIOD

_CONVOLUTIONS = {torch.conv1d: 1, torch.conv2d: 2, torch.conv3d: 3}
"""Each with its number of spatial axes."""
_DROPOUTS = {F.dropout: None, F.dropout1d: 3, F.dropout2d: 4, F.dropout3d: 5}
"""Each with the number of axes at which it drops whole channels."""
_NOT_IN_LANES = {
    # Autograd's graph lies below the lanes, out of their sight.
    Tensor.register_hook,
    Tensor.retain_grad,
    *(getattr(Tensor, name).__get__ for name in ("grad", "grad_fn", "is_leaf")),
    # An `autograd.Function` may have a rule for `vmap` that sees all lanes.
    custom_function_call,
    # See `Lanes._embedding`.
    torch.embedding,
}
_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_CONSTANT_TYPES = (int, float, str, NoneType, EllipsisType, torch.dtype, torch.device, np.generic)
_MAX_THIN_ROWS = 16
"""BLAS is twice as fast if a matrix with so few rows comes first."""
_functorch: Any = torch._C._functorch


class LanesDiverged(BaseException):
    """The examples take different sides of an `if`. It passes the model's `except Exception`."""

    def __init__(self, sides: np.ndarray) -> None:
        self.sides = sides


class ParameterUse(NamedTuple):
    """One call of a layer with a trained weight."""

    parameter: int
    output: GradientEdge
    gradients_from: Callable[[Tensor], LaneGradients]
    """From the gradient at the output to each lane's gradient of the weight."""


class Lanes(TorchFunctionMode):
    """Runs the forward pass of one chunk.

    Parameters
    ----------
    parameters : sequence of tensors
        The trained ones.
    views : sequence of tensors
        For each of them, a view with a first axis for the lanes.
    seeds : array
        For each lane's dropout. It is negative for a filler.
    path : sequence of bool
        At an `if`, fillers follow the examples. If there are none, they follow this path.
    check : OperatorCheck
        It is told which calls have no lane among their arguments.

    Attributes
    ----------
    path : list of bool
        The side that was taken at each `if`.
    uses : list of ParameterUse
    activation_bytes : int
        The memory that the calls' results take for one lane.
    has_failed : bool
        Whether a call has raised. The model may have caught that, for all lanes.
    """

    is_periodic = False
    """Only `PeriodicLanes` finds out."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        views: Sequence[Tensor],
        seeds: np.ndarray,
        path: Sequence[bool],
        check: OperatorCheck,
    ) -> None:
        super().__init__()
        self._numbers = {id(parameter): number for number, parameter in enumerate(parameters)}
        self._device = parameters[0].device
        self._views = views
        self._seeds = seeds
        self._given_path = iter(path)
        self._check = check
        self._vmap_level = 0
        self.path: list[bool] = []
        self.uses: list[ParameterUse] = []
        self.activation_bytes = 0
        self.has_failed = False

    def run(self, function: Callable[..., Sequence[Tensor]], leaves: list[Tensor]) -> list[Tensor]:
        """Return the results of `function(leaves)` in all lanes, as `torch.vmap` would.

        `torch.vmap` itself takes longer than a small model does. If torch changes the private
        calls that stand in for it, they raise, and examples run one at a time.
        """
        from torch._functorch import vmap

        vmap.lazy_load_decompositions()
        with vmap.vmap_increment_nesting(len(self._seeds), "error") as level:
            self._vmap_level = level
            self._views = list(map(self._into_lanes, self._views))
            lane_leaves = list(map(self._into_lanes, leaves))
            with self:
                results = function(lane_leaves)
            return list(map(self._all_lanes, results))

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            result = self._call_special(function, args, kwargs)
            if result is None:
                result = self._call_ordinary(function, args, kwargs)
        except AttributeError:  # `hasattr` raises it, whatever the lanes hold.
            raise
        except (Exception, LanesDiverged):
            self.has_failed = True
            raise
        if isinstance(result, Tensor) and not result._is_view():
            self.activation_bytes += result.numel() * result.element_size()
        return result

    def _call_ordinary(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call a function under `vmap`. If it gets no lane, it may use any operator."""
        args = list(map(self._with_views, args))
        kwargs = {name: self._with_views(value) for name, value in kwargs.items()}
        self._check.may_see_examples = lambda: not _has_no_lanes([args, *kwargs.values()])
        try:
            return function(*args, **kwargs)
        finally:
            self._check.may_see_examples = may_see_examples

    def _call_special(self, function: Any, args: Any, kwargs: Any) -> Any:
        """Return the result of a call that needs care. None leaves the call to `vmap`."""
        if function in _NOT_IN_LANES:
            raise NotImplementedError("This needs one example at a time.")
        if function == _REQUIRES_GRAD:
            return self._all_lanes(args[0]).requires_grad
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
            return self._condition(self._with_views(args[0]))
        if function is F.scaled_dot_product_attention:
            return self._attention(*args, **kwargs)
        if function is F.multi_head_attention_forward:
            with self:  # Its linear layers and its dropout need care too.
                return multi_head_attention(*args, **kwargs)
        return None

    def _with_views(self, value: Any) -> Any:
        """Return an argument with the lane's view in place of each trained parameter."""
        if type(value) in (list, tuple):
            return type(value)(map(self._with_views, value))
        if id(value) in self._numbers:
            return self._views[self._numbers[id(value)]]
        return value

    def _into_lanes(self, values: Tensor) -> Tensor:
        """Return a tensor of which each lane sees its own place along the first axis."""
        return _functorch._add_batch_dim(values, 0, self._vmap_level)

    def _all_lanes(self, value: Tensor) -> Tensor:
        """Return the values of all lanes, along a new first axis."""
        if _functorch.maybe_current_level() != self._vmap_level:
            raise NotImplementedError("The model has a transform of its own.")
        width = len(self._seeds)
        return _functorch._remove_batch_dim(self._with_views(value), self._vmap_level, width, 0)

    def _across(self, kernel: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """Call `kernel` outside `vmap` on the values of all lanes, and give each its result."""
        arguments = list(map(self._all_lanes, values))
        vmap_layer = _functorch.pop_dynamic_layer_stack()
        try:
            result = kernel(*arguments)
        finally:
            _functorch.push_dynamic_layer_stack(vmap_layer)
        return self._into_lanes(result)

    def _note_use(
        self, weight: Tensor, output: Tensor, gradients_from: Callable[[Tensor], LaneGradients]
    ) -> None:
        number = self._numbers[id(weight)]
        self.uses.append(ParameterUse(number, get_gradient_edge(output), gradients_from))

    # The methods below have the signatures of torch's functions, as a model may pass keywords.

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        if id(weight) not in self._numbers or weight.ndim != 2:
            return None

        def kernel(inputs: Tensor) -> Tensor:
            rows = inputs.reshape(-1, inputs.shape[-1])
            if len(weight) <= _MAX_THIN_ROWS:
                transposed = _stand_in(weight) @ rows.T
                outputs = transposed.T.clone(memory_format=torch.contiguous_format)
            else:
                outputs = rows @ _stand_in(weight).T
            activations = rows.detach().view(len(inputs), -1, rows.shape[1])

            def gradients_from(output_gradients: Tensor) -> LaneGradients:
                lanes, positions, _ = activations.shape
                return OuterProducts(output_gradients.reshape(lanes, positions, -1), activations)

            self._note_use(weight, outputs, gradients_from)
            return outputs.view(*inputs.shape[:-1], -1)

        outputs = self._across(kernel, input)
        if bias is None:
            return outputs
        return outputs + self._with_views(bias).to(outputs.dtype)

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
        geometry = Geometry(stride, padding, dilation)

        def kernel(inputs: Tensor) -> Tensor:
            images = inputs.flatten(0, 1)
            outputs = function(images, _stand_in(weight), None, *geometry)
            cast_images = images.detach().to(outputs.dtype)  # As autocast has cast them.
            lanes = len(inputs)
            gradients_from = partial(convolution_gradients, cast_images, weight, lanes, geometry)
            self._note_use(weight, outputs, gradients_from)
            return outputs.unflatten(0, inputs.shape[:2])

        outputs = self._across(kernel, input)
        if bias is None:
            return outputs
        bias_shape = (-1,) + (1,) * axes
        return outputs + self._with_views(bias).to(outputs.dtype).view(bias_shape)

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

        def kernel(indices: Tensor) -> Tensor:
            tokens = indices.reshape(len(indices), -1)
            outputs = _stand_in(weight).index_select(0, tokens.flatten())

            def gradients_from(output_gradients: Tensor) -> LaneGradients:
                gradients = output_gradients.reshape(*tokens.shape, -1)
                if padding_idx is not None:
                    mask = tokens != padding_idx % len(weight)
                    gradients = gradients * mask[..., None]
                return EmbeddingRows.of(tokens, gradients)

            self._note_use(weight, outputs, gradients_from)
            return outputs.view(*indices.shape, -1)

        return self._across(kernel, input)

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
        """Give the lanes to the fused kernel as its batch, or else attend step by step.

        The fused kernel's dropout would ignore the lanes' seeds.
        """
        tensors = [query, key, value]
        if attn_mask is not None:
            tensors.append(attn_mask)
        is_batched = all(each.ndim == 4 and len(each) == len(query) for each in tensors)
        has_even_heads = query.shape[-1] == value.shape[-1] and not options.get("enable_gqa")
        is_mask_trained = attn_mask is not None and self._all_lanes(attn_mask).requires_grad
        if dropout_p or is_mask_trained or not (is_batched and has_even_heads):
            with self:
                return plain_attention(
                    query, key, value, attn_mask, dropout_p, is_causal, **options
                )

        def kernel(*lanes: Tensor) -> Tensor:
            batch = [each.flatten(0, 1) for each in lanes]
            outputs = fused_attention(*batch, is_causal=is_causal, **options)
            return outputs.unflatten(0, lanes[0].shape[:2])

        return self._across(kernel, *tensors)

    def _cross_entropy(self, input: Tensor, target: Tensor, **options: Any) -> Tensor | None:
        """Compute the commonest loss in one call, where `vmap` would take a dozen."""
        is_reduced = options.get("reduction") in ("mean", "sum")
        is_plain = all(options.get(name) is None for name in ("weight", "size_average", "reduce"))
        has_one_label = input.ndim == 2 and len(input) == 1 and target.shape == (1,)
        if not (is_reduced and is_plain and has_one_label):
            return None
        options["reduction"] = "none"

        def kernel(scores: Tensor, labels: Tensor) -> Tensor:
            return F.cross_entropy(scores[:, 0], labels[:, 0], **options)

        return self._across(kernel, input, target)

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
        mask_shape: tuple[int, ...] = input.shape
        if channel_axes is not None:
            mask_shape = input.shape[:2] + (1,) * (input.ndim - 2)
        keep_probability = 1 - p

        def kernel(inputs: Tensor) -> Tensor:
            with _disable_current_modes():  # No value of an example is in a mask.
                is_kept = self._masks.next(mask_shape, keep_probability)
                return is_kept.to(inputs.dtype).div_(keep_probability)

        masks = self._across(kernel, input)
        return input.mul_(masks) if inplace else self._with_views(input) * masks

    @cached_property
    def _masks(self) -> DropoutMasks:
        return DropoutMasks(self._seeds, self._device)

    def _condition(self, value: Tensor) -> bool | None:
        """Return the side of an `if` that all examples take, or raise `LanesDiverged`."""
        if value.numel() != 1:
            return None
        with _disable_current_modes():  # This is the one place where the host reads examples.
            conditions = self._all_lanes(value).detach().flatten().cpu().tolist()
        sides = np.array(conditions, bool)
        taken = set(sides[self._seeds >= 0].tolist())
        if len(taken) > 1:
            raise LanesDiverged(sides)
        side = taken.pop() if taken else next(self._given_path, bool(sides[0]))
        self.path.append(side)
        return side


class PeriodicLanes(Lanes):
    """`Lanes` for the node's test, which has one made-up row in all lanes.

    It notes whether the result of every call repeats every `PERIOD` lanes. The gradients would not
    show how a result is rounded that only feeds a comparison, as a gate's does.
    """

    is_periodic = True

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_function__(function, types, args, kwargs)
        has_lanes = isinstance(result, Tensor) and not _has_no_lanes(result)
        if has_lanes and result.is_floating_point() and not result._is_view():
            with _disable_current_modes():
                values = self._all_lanes(result).detach()
                self.is_periodic &= torch.equal(values[PERIOD:], values[:-PERIOD])
        return result


def _has_no_lanes(value: Any) -> bool:
    """Return whether an argument is known to hold nothing of an example."""
    if isinstance(value, Tensor):
        return not _functorch.is_functorch_wrapped_tensor(value)
    if isinstance(value, slice):
        value = [value.start, value.stop, value.step]
    if isinstance(value, list | tuple):
        return all(map(_has_no_lanes, value))
    return isinstance(value, _CONSTANT_TYPES)


def _stand_in(weight: Tensor) -> Tensor:
    """Return a weight that keeps its output in the graph. Its own gradient is never asked for."""
    return weight.detach().requires_grad_()
