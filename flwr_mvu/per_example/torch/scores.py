"""A torch model's scores for one example."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flwr_mvu.per_example.score_kinds import Probe, Shake
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.objective import (
    Loss,
    has_training_step,
    judged,
    labelled,
    outputs_of,
    target_for,
)
from flwr_mvu.queries.scoring import Scoring


def scorer(
    model: nn.Module, metrics: Mapping[str, Loss | None], query: Scoring
) -> Callable[[Example], tuple[Any, Any, dict[str, float]]]:
    """Return a function from an example to its scores, its target and these metrics."""
    like = next(model.parameters(), torch.zeros(()))
    has_own_loss = None in metrics.values()
    needs_outputs = query.needs_scores or any(each is not None for each in metrics.values())
    # A training step returns its loss alone, and other models return their outputs beside it.
    calls_forward = needs_outputs if has_training_step(model) else not has_own_loss

    def score(example: Example) -> tuple[Any, Any, dict[str, float]]:
        inputs, target = example.batch_of_one(like)
        with_loss = outputs = labelled(model, inputs, target) if has_own_loss else None
        if calls_forward:
            outputs = outputs_of(model, inputs)
        target = target_for(inputs, target, outputs)
        own = {
            name: float(judged(metric, with_loss if metric is None else outputs, target))
            for name, metric in metrics.items()
        }
        if not query.needs_scores:
            return None, None, own
        return _scores(outputs, query), _flat(target), own

    return score


def probe(model: nn.Module, query: Scoring) -> Probe:
    like = next(model.parameters(), torch.zeros(()))
    floats = {name: each for name, each in model.named_parameters() if each.is_floating_point()}

    def shaken(example: Example, shake: Shake, made_up: bool) -> np.ndarray:
        def with_noise(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and leaf.is_floating_point():
                return leaf + torch.as_tensor(shake.noise(leaf.shape)).to(leaf.dtype).to(
                    leaf.device
                )
            return leaf + float(shake.noise(())) if type(leaf) is float else leaf

        if made_up:
            filler = example.filled_with(shake.seed)
            example = filler._replace(leaves=list(map(with_noise, filler.leaves)))
        names = shake.among({name: each.numel() for name, each in floats.items()})
        saved = {name: floats[name].data for name in names}
        try:
            for name, values in saved.items():
                floats[name].data = with_noise(values)
            return _scores(outputs_of(model, example.batch_of_one(like)[0]), query)
        finally:
            for name, values in saved.items():
                floats[name].data = values

    return Probe(lambda example: example.form, shaken)


def _scores(outputs: Any, query: Scoring) -> np.ndarray:
    is_named = isinstance(outputs, Mapping) and "logits" in outputs
    outputs = outputs["logits"] if is_named else getattr(outputs, "logits", outputs)
    if not isinstance(outputs, Tensor) and len(outputs) > 1 and len(query.targets) < 2:
        raise ValueError(
            f"The model returns {len(outputs)} things, and it cannot be told which are the scores. "
            "Return one tensor, or give from_run_config a list with a target for each output."
        )
    return np.asarray(_flat(outputs), np.float64)


def _flat(value: Any) -> Any:
    """Several heads, or their targets, are joined in their order."""
    if isinstance(value, Mapping | tuple | list):
        parts = value.values() if isinstance(value, Mapping) else value
        return np.concatenate([np.asarray(_flat(part), object).ravel() for part in parts])
    return value.detach().cpu().double().numpy().ravel() if isinstance(value, Tensor) else value
