"""Seeing each ATen operator before its kernel runs, for `operators` and `indices`."""

from functools import cache
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


class DispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import torch's compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


@cache
def operator_name(operator: Any) -> str:
    """Return the name that an operator's overloads share, also those that work in place."""
    name = str(operator.overloadpacket.__name__).removesuffix("_")
    return name if operator.namespace == "aten" else f"{operator.namespace}::{name}"
