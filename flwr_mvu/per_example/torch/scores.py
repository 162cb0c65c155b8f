"""A torch model's scores for one example, for `per_example.scores`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flwr_mvu.per_example.score_kinds import ExampleOutput, Perturbation, PerturbedModel
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.objective import (
    Loss,
    apply_loss,
    call_model,
    call_with_target,
    has_training_step,
    own_loss,
    target_for,
)
from flwr_mvu.queries.scoring import Scoring


def predictor(
    model: nn.Module, metrics: Mapping[str, Loss | None], query: Scoring
) -> Callable[[Example], ExampleOutput]:
    """Return a function that runs the model on an example. A metric of None is its own loss."""
    like = _any_parameter(model)
    has_own_loss = None in metrics.values()
    needs_outputs = query.needs_scores or any(each is not None for each in metrics.values())
    # A training step returns its loss alone, and other models return their outputs beside it.
    calls_forward = needs_outputs if has_training_step(model) else not has_own_loss

    def predict(example: Example) -> ExampleOutput:
        inputs, target = example.batch_of_one(like)
        outputs_with_loss = call_with_target(model, inputs, target) if has_own_loss else None
        outputs = call_model(model, inputs) if calls_forward else outputs_with_loss
        target = target_for(inputs, target, outputs)
        values = {}
        for name, metric in metrics.items():
            if metric is None:
                values[name] = float(own_loss(outputs_with_loss))
            else:
                values[name] = float(apply_loss(metric, outputs, target))
        if not query.needs_scores:
            return ExampleOutput(scores=None, target=None, metrics=values)
        return ExampleOutput(_scores_in(outputs, query), _flat(target), values)

    return predict


def perturbed_model(model: nn.Module, query: Scoring) -> PerturbedModel:
    """Return the model as `score_kinds` needs it, to find out what kind of scores it gives."""
    like = _any_parameter(model)
    weights = {name: each for name, each in model.named_parameters() if each.is_floating_point()}

    def scores(example: Example, perturbation: Perturbation, made_up: bool) -> np.ndarray:
        if made_up:
            filler = example.filled_with(perturbation.seed)
            leaves = [_with_noise(leaf, perturbation) for leaf in filler.leaves]
            example = filler._replace(leaves=leaves)
        names = perturbation.select({name: each.numel() for name, each in weights.items()})
        with _perturbed([weights[name] for name in names], perturbation):
            inputs, _ = example.batch_of_one(like)
            return _scores_in(call_model(model, inputs), query)

    return PerturbedModel(form_of=lambda example: example.form, scores=scores)


def _any_parameter(model: nn.Module) -> Tensor:
    """Return a tensor with the model's device and type."""
    return next(model.parameters(), torch.zeros(()))


@contextmanager
def _perturbed(parameters: Sequence[Tensor], perturbation: Perturbation) -> Iterator[None]:
    saved = [(parameter, parameter.data) for parameter in parameters]
    try:
        for parameter, values in saved:
            parameter.data = _with_noise(values, perturbation)
        yield
    finally:
        for parameter, values in saved:
            parameter.data = values


def _with_noise(value: Any, perturbation: Perturbation) -> Any:
    """Add noise to a float, or to a tensor of floats. Anything else stays as it is."""
    if isinstance(value, Tensor) and value.is_floating_point():
        noise = torch.as_tensor(perturbation.noise(value.shape))
        return value + noise.to(value.dtype).to(value.device)
    if type(value) is float:
        return value + float(perturbation.noise(()))
    return value


def _scores_in(outputs: Any, query: Scoring) -> np.ndarray:
    """Return the scores among a model's outputs, as a flat array."""
    if isinstance(outputs, Mapping) and "logits" in outputs:
        outputs = outputs["logits"]
    else:
        outputs = getattr(outputs, "logits", outputs)
    if not isinstance(outputs, Tensor) and len(outputs) > 1 and len(query.targets) < 2:
        raise ValueError(
            f"The model returns {len(outputs)} things, and it cannot be told which are the scores. "
            "Return one tensor, or give from_run_config a list with a target for each output."
        )
    return np.asarray(_flat(outputs), np.float64)


def _flat(value: Any) -> Any:
    """Return a tensor as a flat array. Several heads, or their targets, are joined in order."""
    if isinstance(value, Mapping | tuple | list):
        parts = value.values() if isinstance(value, Mapping) else value
        return np.concatenate([np.asarray(_flat(part), object).ravel() for part in parts])
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy().ravel()
    return value
