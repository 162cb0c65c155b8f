"""The ATen operators that may run on many examples at once, and the check that no other does.

The check stands below `vmap` and autograd, so it sees the kernels that really run, forward and
backward. Each name here has a test beside hostile neighbours, in test_operators.py.
None of them hands a value to the host, so no composite operator can branch on another lane.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from flwr_mvu.per_example.torch import indices
from flwr_mvu.per_example.torch.dispatch import DispatchMode, operator_name

_VIEWS = """
    _unsafe_view alias detach diagonal expand lift_fresh permute select slice split split_with_sizes
    squeeze t transpose unbind unfold unsafe_split unsqueeze view
"""
_COPIES = """
    _to_copy arange cat clone constant_pad_nd copy diagonal_backward fill flip full_like new_ones
    new_zeros ones ones_like reflection_pad2d reflection_pad2d_backward repeat roll scalar_tensor
    select_backward slice_backward stack tril triu unfold_backward zero zeros zeros_like
"""
_UNINITIALISED = {"empty", "empty_like", "new_empty", "new_empty_strided"}
"""They give zeros here, as their memory may hold what other examples have left."""
_ELEMENTWISE = """
    _prelu_kernel _prelu_kernel_backward abs add addcdiv addcmul atan bitwise_and bitwise_not
    bitwise_or ceil clamp clamp_max clamp_min cos div elu elu_backward eq erf exp expm1 floor ge
    gelu gelu_backward glu glu_backward gt hardsigmoid hardsigmoid_backward hardswish
    hardswish_backward hardtanh hardtanh_backward isnan le leaky_relu leaky_relu_backward lerp log
    log10 log1p log2 log_sigmoid_backward log_sigmoid_forward logical_and logical_not logical_or lt
    masked_fill maximum minimum mish mish_backward mul nan_to_num ne neg pow reciprocal relu
    remainder round rsqrt rsub sgn sigmoid sigmoid_backward sign silu silu_backward sin softplus
    softplus_backward sqrt sub tanh tanh_backward threshold_backward where xlogy
"""
_REDUCTIONS = """
    _log_softmax _log_softmax_backward_data _softmax _softmax_backward_data all amax amin any argmax
    argmin cumsum linalg_vector_norm logsumexp max mean min std sum var
"""
_LAYERS = """
    _adaptive_avg_pool2d _adaptive_avg_pool2d_backward adaptive_max_pool2d
    adaptive_max_pool2d_backward addmm avg_pool2d avg_pool2d_backward bmm convolution
    convolution_backward max_pool2d_with_indices max_pool2d_with_indices_backward
    max_pool3d_with_indices max_pool3d_with_indices_backward mm mv native_batch_norm
    native_batch_norm_backward native_group_norm native_group_norm_backward native_layer_norm
    native_layer_norm_backward upsample_bilinear2d upsample_bilinear2d_backward upsample_nearest2d
    upsample_nearest2d_backward
"""
_LOSSES = """
    binary_cross_entropy binary_cross_entropy_backward huber_loss huber_loss_backward mse_loss
    mse_loss_backward nll_loss_backward nll_loss_forward smooth_l1_loss smooth_l1_loss_backward
"""
_INDEXING = "embedding gather index index_put index_select scatter scatter_add"
_FUSED_ATTENTION = {
    "cpu": "_scaled_dot_product_flash_attention_for_cpu",
    "cuda": "_scaled_dot_product_efficient_attention",
}
_ONLY_IN_BACKWARD = {"as_strided"}
"""The backward pass replays a view of one lane with it. A model could reach other lanes."""
_ON_EVERY_DEVICE = (_VIEWS, _COPIES, _ELEMENTWISE, _REDUCTIONS, _LAYERS, _LOSSES, _INDEXING)


@cache
def allowed_on(device: torch.device) -> frozenset[str]:
    """Return the allowed operators' names. Each stands for its overloads, also those in place."""
    names = set(_UNINITIALISED)
    for group in _ON_EVERY_DEVICE:
        names.update(group.split())
    attention = _FUSED_ATTENTION.get(device.type)
    if attention is not None:
        names.update([attention, f"{attention}_backward"])
    return frozenset(names)


class OperatorNotAllowed(BaseException):
    """An operator is not known to keep lanes apart. This passes the model's `except Exception`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name


def may_see_examples() -> bool:
    """Return True, which is what `OperatorCheck` assumes of a call that it knows nothing about."""
    return True


class OperatorCheck(DispatchMode):
    """Raises `OperatorNotAllowed` before an operator runs that is not on the device's list.

    Parameters
    ----------
    device : torch.device
    trace : list, optional
        It gets a description of each operator and its arguments: all that picks the kernel.

    Attributes
    ----------
    may_see_examples : callable
        Tells whether the running call may get a lane. One that gets none may use any operator.
    refused : str
        The first operator that was refused, even if the model has caught that.
    """

    def __init__(self, device: torch.device, trace: list[str] | None = None) -> None:
        super().__init__()
        self._allowed = allowed_on(device)
        self._trace = trace
        self._checks_indices = indices.needs_checks(device)
        self.may_see_examples: Callable[[], bool] = may_see_examples
        self.refused = ""

    def begin_backward_pass(self) -> None:
        """Also allow the operators that only autograd may use."""
        self._allowed |= _ONLY_IN_BACKWARD

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operator_name(operator)
        if name not in self._allowed and self.may_see_examples():
            self.refused = self.refused or name
            raise OperatorNotAllowed(name)
        if self._trace is not None:
            self._trace.append(f"{operator} {_without_values(args)} {_without_values(kwargs)}")
        if self._checks_indices:
            indices.check_indices(name, args)
        result = operator(*args, **(kwargs or {}))
        return result.zero_() if name in _UNINITIALISED else result


def _without_values(argument: Any) -> Any:
    """Return an argument with the shape, strides and type in place of each tensor."""
    if isinstance(argument, Tensor):
        return tuple(argument.shape), argument.stride(), argument.dtype
    if isinstance(argument, dict):
        return {key: _without_values(each) for key, each in argument.items()}
    if isinstance(argument, list | tuple):
        return list(map(_without_values, argument))
    return argument
