"""Attention in lanes: by a fused kernel where that needs no dropout, and else step by step."""

import math
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

_MASKED_ROWS_GIVE_ZEROS = torch.__version__ >= "2.5"
"""For a position that may attend to none. Earlier versions of torch give NaN."""
_HEAD_AXIS = -3


def _without_dispatch(function: Any) -> FunctionType:
    """Return a copy of one of torch's Python functions that runs its body under an active mode.

    The original hands itself to the mode whole, which then sees none of the calls inside it.
    """
    namespace = function.__globals__ | {"has_torch_function": lambda _: False}
    return FunctionType(function.__code__, namespace, argdefs=function.__defaults__)


multi_head_attention = _without_dispatch(F.multi_head_attention_forward)


def fused_attention(query: Tensor, *others: Tensor, **options: Any) -> Tensor:
    """Call the device's kernel that is on the list of operators, if it takes these arguments."""
    fused = SDPBackend.FLASH_ATTENTION if query.is_cpu else SDPBackend.EFFICIENT_ATTENTION
    with sdpa_kernel([fused, SDPBackend.MATH]):
        return F.scaled_dot_product_attention(query, *others, **options)  # type: ignore[arg-type]


def plain_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    """Return what `scaled_dot_product_attention` does, from operators that may run in lanes."""
    if enable_gqa:
        key = _with_heads_of(query, key)
        value = _with_heads_of(query, value)
    if scale is None:
        scale = query.shape[-1] ** -0.5
    scores = (query * scale) @ key.mT
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=query.device).tril()
    if attn_mask is None:
        return F.dropout(scores.softmax(-1), dropout_p) @ value

    if attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0.0, -math.inf).to(scores.dtype)
    sees_nothing = (attn_mask == -math.inf).all(dim=-1, keepdim=True)
    gives_zeros = sees_nothing & _MASKED_ROWS_GIVE_ZEROS
    weights = (scores + attn_mask.masked_fill(gives_zeros, 0.0)).softmax(-1)
    outputs = F.dropout(weights, dropout_p) @ value
    return outputs.masked_fill(gives_zeros, 0.0)


def _with_heads_of(query: Tensor, grouped: Tensor) -> Tensor:
    """Repeat each head of a grouped key or value for all the query's heads that share it."""
    repeats = query.shape[_HEAD_AXIS] // grouped.shape[_HEAD_AXIS]
    return grouped.repeat_interleave(repeats, _HEAD_AXIS)
