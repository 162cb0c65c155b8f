"""Seeing each ATen operator before its kernel runs."""

from functools import cache
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # To ask for it would import torch's compiler, which takes seconds.


@cache
def name_of(operator: Any) -> str:
    """Return the name that an operator's overloads and its form in place share."""
    name = str(operator.overloadpacket.__name__).removesuffix("_")
    return name if operator.namespace == "aten" else f"{operator.namespace}::{name}"
