"""Attention in lanes: by a fused kernel where that needs no dropout, and else step by step."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

_GIVES_ZEROS = torch.__version__ >= "2.5"
"""For a position that may attend to none. Earlier versions give NaN."""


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
    """Return what `scaled_dot_product_attention` does."""
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    scores = (query * (query.shape[-1] ** -0.5 if scale is None else scale)) @ key.mT
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=query.device).tril()
    if attn_mask is None:
        return F.dropout(scores.softmax(-1), dropout_p) @ value
    if attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0.0, -math.inf).to(scores.dtype)
    sees_nothing = (attn_mask == -math.inf).all(dim=-1, keepdim=True) & _GIVES_ZEROS
    weights = (scores + attn_mask.masked_fill(sees_nothing, 0.0)).softmax(-1)
    return (F.dropout(weights, dropout_p) @ value).masked_fill(sees_nothing, 0.0)
