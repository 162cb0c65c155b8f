"""Faults that are planted in the library, to show that the audit would catch them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from flwr_mvu.per_example.draws import poisson_sample
from flwr_mvu.study.site.file import site_of
from flwr_mvu.study.site.table import SiteTable

NO_FAULT = "none"
LESS_NOISE = "20% less noise"
NO_CLIP = "no clip"
REPEATS = "repeated randomness"
PER_ROW = "rows count alone"
NO_MASK = "no masks"
TWICE_THE_RATE = "twice the sample rate"
ALL_READ = "no sampling"
FAULTS = (NO_FAULT, LESS_NOISE, NO_CLIP, REPEATS, PER_ROW, NO_MASK, TWICE_THE_RATE, ALL_READ)


@contextmanager
def planted(fault: str) -> Iterator[None]:
    """Break the library within the block. Less noise is planted by `AuditTarget.mechanism`."""
    with ExitStack() as stack:
        for name, replacement in _replacements(fault).items():
            stack.enter_context(patch(name, replacement))
        if fault == REPEATS:
            system = stack.enter_context(patch("flwr_mvu.mechanisms.steps.randomness.os"))
            system.urandom = bytes  # The same key each time.
        yield


def _replacements(fault: str) -> dict[str, Any]:
    """Return the functions that take the place of the library's own, by their full names."""
    if fault == NO_CLIP:
        return _without_clipping()
    if fault == PER_ROW:
        return {
            "flwr_mvu.per_example.task.SumTask.persons": lambda *_: None,
            "flwr_mvu.study.client_app.site_of": _with_a_person_for_each_row,
        }
    if fault == NO_MASK:
        return {"flwr_mvu.mechanisms.masking.masks.PairwiseMasks.add_to": lambda *_: None}
    if fault == TWICE_THE_RATE:
        return {
            "flwr_mvu.per_example.reading.poisson_sample": lambda rows, rate: poisson_sample(
                rows, 2 * rate
            )
        }
    if fault == ALL_READ:
        return {
            "flwr_mvu.per_example.reading.poisson_sample": lambda rows, _: poisson_sample(rows, 1)
        }
    return {}


def _without_clipping() -> dict[str, Any]:
    from flwr_mvu.per_example.torch.summing import model_sum

    def unclipped_sum(binding: Any, loss: Any, examples: Any, _: float, *rest: Any) -> Any:
        return model_sum(binding, loss, examples, 1e9, *rest)

    def unclipped(vector: np.ndarray, norm: float) -> tuple[np.ndarray, float]:
        return vector, 1 / norm

    return {
        "flwr_mvu.per_example.torch.summing.model_sum": unclipped_sum,
        "flwr_mvu.mechanisms.steps.clipping.clip": unclipped,
        "flwr_mvu.mechanisms.steps.pipeline.clip": unclipped,
    }


def _with_a_person_for_each_row(*arguments: Any) -> SiteTable:
    site = site_of(*arguments)
    return replace(site, persons=np.arange(len(site.persons)))
