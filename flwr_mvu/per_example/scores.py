"""The sum behind a private evaluation: each example adds the vector of its scores and target."""

import copy
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.accounting.spend import CLIENT
from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.advice import ScoreProblem, note_score_problems, score_problems
from flwr_mvu.per_example.functions import PlainExample, function_sum, plain_source, read_only
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource
from flwr_mvu.per_example.score_kinds import (
    ExampleOutput,
    LogitConverter,
    Perturbation,
    PerturbedModel,
)
from flwr_mvu.per_example.task import SumTask
from flwr_mvu.queries.scoring import Scoring

MetricFunctions = Mapping[str, Any]
"""For each of the app's own metrics, `metric(outputs, target)`, or None for the model's loss."""


class _Evaluation(NamedTuple):
    """A model and a data set that are ready to be scored, in whatever framework."""

    source: ExampleSource
    predict: Callable[[Any], ExampleOutput]
    perturbed: PerturbedModel
    isolation: Isolation


def score_sum(
    task: SumTask[Scoring],
    model: Any,
    dataset: Any,
    prepare: Any,
    persons: Any,
    metrics: MetricFunctions,
    kind: str | None,
) -> np.ndarray:
    """Return the sum of the units' vectors, each clipped to the query's bound.

    The arguments are those of `example_evaluation_reply`, where `kind` is called `scores`.
    """
    query = task.query
    missing = query.measures.metrics.keys() - metrics.keys()
    if missing:
        raise UnsupportedAppError(
            f"Give example_evaluation_reply metrics={{{min(missing)!r:.100}: ...}}."
        )
    wanted_metrics = {name: metrics[name] for name in query.measures.metrics}
    evaluation_of = _module_evaluation if _is_torch_module(model) else _function_evaluation
    problems: Counter[ScoreProblem] = Counter()

    with evaluation_of(task, model, dataset, prepare, wanted_metrics) as evaluation:
        converter = LogitConverter(evaluation.perturbed, evaluation.isolation, kind)

        def vector_of(example: Any) -> np.ndarray:
            scores, target, metric_values = evaluation.predict(example)
            if query.needs_scores:
                scores = np.array(scores, np.float64).ravel()
                scores = converter.as_logits(scores, query.label_columns(len(scores)), example)
            vector = query.vector(scores, target, metric_values)
            problems.update(score_problems(query, scores, target, metric_values))
            return vector

        with task.units(evaluation.source, persons) as units:
            total = function_sum(vector_of, evaluation.isolation, query, units, task.outcome)

    note_score_problems(task, problems)
    if task.unit == CLIENT and not task.outcome.norms:
        return query.blank()
    return total


def _is_torch_module(model: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(model, torch.nn.Module)


@contextmanager
def _module_evaluation(
    task: SumTask[Scoring], model: Any, dataset: Any, prepare: Any, metrics: MetricFunctions
) -> Iterator[_Evaluation]:
    from flwr_mvu.per_example.torch.arguments import Arguments, refuse_without_forward
    from flwr_mvu.per_example.torch.binding import evaluating, plain_model
    from flwr_mvu.per_example.torch.scores import perturbed_model, predictor
    from flwr_mvu.per_example.torch.sources import torch_source
    from flwr_mvu.per_example.torch.summing import isolated

    query = task.query
    arguments = Arguments.of(plain_model(model), has_own_loss=None in metrics.values())
    if query.needs_scores:
        refuse_without_forward(plain_model(model))
    source = torch_source(dataset, prepare, ids=None, arguments=arguments)
    with evaluating(model, task.arrays) as inner, isolated([inner, *metrics.values()]) as isolation:
        predict = predictor(inner, metrics, query)
        yield _Evaluation(source, predict, perturbed_model(inner, query), isolation)


@contextmanager
def _function_evaluation(
    task: SumTask[Scoring], model: Any, dataset: Any, prepare: Any, metrics: MetricFunctions
) -> Iterator[_Evaluation]:
    def predict(example: PlainExample) -> ExampleOutput:
        inputs, target = example.row
        outputs = model(read_only(task.arrays), inputs)
        values = {}
        for name, metric in metrics.items():
            values[name] = np.asarray(metric(outputs, target)).item()
        return ExampleOutput(outputs, target, values)

    source = plain_source(dataset, ids=None, prepare=prepare)
    with Isolation([model, *metrics.values()]) as isolation:
        yield _Evaluation(source, predict, _perturbed_function(model, task.arrays), isolation)


def _perturbed_function(model: Any, weights: Mapping[str, np.ndarray]) -> PerturbedModel:
    """Return `model(weights, input)` as `score_kinds` needs it."""
    sizes = {name: array.size for name, array in weights.items() if array.dtype.kind == "f"}

    def form_of(example: PlainExample) -> Hashable:
        try:
            return repr(_map_arrays(example.row[0], lambda array: (array.shape, array.dtype)))
        except TypeError:
            return None

    def scores(example: PlainExample, perturbation: Perturbation, made_up: bool) -> Any:
        def noise_like(array: np.ndarray) -> np.ndarray:
            if array.dtype.kind == "f":
                return np.asarray(perturbation.noise(array.shape), array.dtype)
            return np.full(array.shape, perturbation.seed, array.dtype)

        perturbed = dict(weights)
        for name in perturbation.select(sizes):
            perturbed[name] = weights[name] + noise_like(weights[name])
        own_input = example.row[0]
        inputs = _map_arrays(own_input, noise_like) if made_up else copy.deepcopy(own_input)
        return model(read_only(perturbed), inputs)

    return PerturbedModel(form_of, scores)


def _map_arrays(value: Any, replace: Callable[[np.ndarray], Any]) -> Any:
    """Return an input with each number or array replaced. Raise TypeError if it holds more."""
    if type(value) in (tuple, list):
        return type(value)(_map_arrays(part, replace) for part in value)
    if type(value) is dict:
        return {key: _map_arrays(part, replace) for key, part in value.items()}
    is_plain = type(value) in (float, int, bool, np.ndarray) or isinstance(value, np.generic)
    if not (is_plain and np.asarray(value).dtype.kind in "fiub"):
        raise TypeError("Only numbers and arrays can be made up.")
    return replace(np.asarray(value))
