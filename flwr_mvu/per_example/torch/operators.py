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
from flwr_mvu.per_example.torch.dispatch import DispatchMode, name_of

_VIEWS = """
    _unsafe_view alias detach diagonal expand lift_fresh permute select slice split split_with_sizes
    squeeze t transpose unbind unfold unsafe_split unsqueeze view
"""
_COPIES = """
    _to_copy arange cat clone constant_pad_nd copy diagonal_backward fill flip full_like new_ones
    new_zeros ones ones_like reflection_pad2d reflection_pad2d_backward repeat roll scalar_tensor
    select_backward slice_backward stack tril triu unfold_backward zero zeros zeros_like
"""
_UNWRITTEN = {"empty", "empty_like", "new_empty", "new_empty_strided"}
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
_OF_AUTOGRAD = {"as_strided"}
"""The backward pass replays a view of one lane with it. A model could reach other lanes."""
_EVERYWHERE = (_VIEWS, _COPIES, _ELEMENTWISE, _REDUCTIONS, _LAYERS, _LOSSES, _INDEXING)


@cache
def allowed_on(device: torch.device) -> frozenset[str]:
    """Return the operators' names. Each stands for its overloads, and for its form in place."""
    names = [*" ".join(_EVERYWHERE).split(), *_UNWRITTEN]
    if attention := _FUSED_ATTENTION.get(device.type):
        names += [attention, f"{attention}_backward"]
    return frozenset(names)


class NotAllowed(BaseException):
    """An operator is not known to keep lanes apart. This passes the model's `except Exception`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name


class OperatorCheck(DispatchMode):
    """Raises `NotAllowed` before an operator runs that is not on the device's list.

    Parameters
    ----------
    device : torch.device
    trace : list, optional
        It gets a description of each operator and its arguments: all that picks the kernel.
    """

    def __init__(self, device: torch.device, trace: list[str] | None = None) -> None:
        super().__init__()
        self._allowed, self._trace = allowed_on(device), trace
        self._checks_indices = indices.needs_checks(device)
        self.sees_no_example: Callable[[], bool] = bool
        """Tells whether the running function has only the model's constants. It may do anything."""
        self.refused = ""
        """The first operator that was refused, even if the model has caught that."""

    def begin_backward_pass(self) -> None:
        self._allowed |= _OF_AUTOGRAD

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = name_of(operator)
        if name not in self._allowed and not self.sees_no_example():
            self.refused = self.refused or name
            raise NotAllowed(name)
        if self._trace is not None:
            self._trace.append(f"{operator} {_described(args)} {_described(kwargs)}")
        if self._checks_indices:
            indices.check_indices(name, args)
        result = operator(*args, **(kwargs or {}))
        return result.zero_() if name in _UNWRITTEN else result


def _described(value: Any) -> Any:
    """Return an argument without the values of its tensors."""
    if isinstance(value, Tensor):
        return tuple(value.shape), value.stride(), value.dtype
    if isinstance(value, dict):
        return {key: _described(each) for key, each in value.items()}
    return list(map(_described, value)) if isinstance(value, list | tuple) else value
