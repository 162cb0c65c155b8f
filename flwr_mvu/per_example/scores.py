"""The sum of a model's scores on a node's examples."""

import copy
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from flwr_mvu.accounting.spend import CLIENT
from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.advice import ScoreProblem, note_score_problems, oddities
from flwr_mvu.per_example.functions import function_sum, plain_source, read_only
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.reading import ExampleSource
from flwr_mvu.per_example.score_kinds import Probe, Reader, Shake
from flwr_mvu.per_example.task import Task
from flwr_mvu.queries.scoring import Scoring

Metrics = Mapping[str, Any]
Scorer = Callable[[Any], tuple[Any, Any, dict[str, float]]]
"""From an example to its scores, its target and the app's own metrics."""
_Scored = tuple[ExampleSource, Scorer, Probe, Isolation]


def score_sum(
    task: Task[Scoring],
    model: Any,
    dataset: Any,
    prepare: Any,
    persons: Any,
    metrics: Metrics,
    kind: str | None,
) -> np.ndarray:
    """The arguments are those of `example_evaluation_reply`."""
    query, torch, odd = task.query, sys.modules.get("torch"), Counter[ScoreProblem]()
    if missing := query.measures.metrics.keys() - metrics.keys():
        raise UnfitApp(f"Give example_evaluation_reply metrics={{{min(missing)!r:.100}: ...}}.")
    asked = {name: metrics[name] for name in query.measures.metrics}
    scored = _by_module if torch and isinstance(model, torch.nn.Module) else _by_function
    with scored(task, model, dataset, prepare, asked) as (source, score, probe, guards):
        reader = Reader(probe, guards, kind)

        def vector_of(example: Any) -> np.ndarray:
            scores, target, own = score(example)
            if query.needs_scores:
                scores = np.array(scores, np.float64).ravel()
                scores = reader.as_logits(scores, query.label_columns(len(scores)), example)
            vector = query.vector(scores, target, own)
            odd.update(oddities(query, scores, target, own))
            return vector

        with task.units(source, persons) as units:
            total = function_sum(vector_of, guards, query, units, task.outcome)
    note_score_problems(task, odd)
    return query.blank() if task.unit == CLIENT and not task.outcome.norms else total


@contextmanager
def _by_function(
    task: Task[Scoring], scores: Any, dataset: Any, prepare: Any, metrics: Metrics
) -> Iterator[_Scored]:
    def score(example: Any) -> tuple[Any, Any, dict[str, float]]:
        inputs, target = example.row
        outputs = scores(read_only(task.arrays), inputs)
        own = {name: np.asarray(metric(outputs, target)).item() for name, metric in metrics.items()}
        return outputs, target, own

    def shaken(example: Any, shake: Shake, made_up: bool) -> Any:
        def noise_like(array: np.ndarray) -> np.ndarray:
            is_float = array.dtype.kind == "f"
            values = shake.noise(array.shape) if is_float else np.full(array.shape, shake.seed)
            return np.asarray(values, array.dtype)

        floats = {name: a.size for name, a in task.arrays.items() if a.dtype.kind == "f"}
        moved = {n: task.arrays[n] + noise_like(task.arrays[n]) for n in shake.among(floats)}
        inputs = _like(example.row[0], noise_like) if made_up else copy.deepcopy(example.row[0])
        return scores(read_only({**task.arrays, **moved}), inputs)

    def form(example: Any) -> Hashable:
        try:
            return repr(_like(example.row[0], lambda array: (array.shape, array.dtype)))
        except TypeError:
            return None

    source = plain_source(dataset, None, prepare)
    with Isolation([scores, *metrics.values()]) as guards:
        yield source, score, Probe(form, shaken), guards


def _like(value: Any, leaf: Callable[[np.ndarray], Any]) -> Any:
    """Return an input with each number or array replaced. Raise TypeError if it holds more."""
    if type(value) in (tuple, list):
        return type(value)(_like(part, leaf) for part in value)
    if type(value) is dict:
        return {key: _like(part, leaf) for key, part in value.items()}
    is_plain = type(value) in (float, int, bool, np.ndarray) or isinstance(value, np.generic)
    if not (is_plain and np.asarray(value).dtype.kind in "fiub"):
        raise TypeError("Only numbers and arrays can be made up.")
    return leaf(np.asarray(value))


@contextmanager
def _by_module(
    task: Task[Scoring], model: Any, dataset: Any, prepare: Any, metrics: Metrics
) -> Iterator[_Scored]:
    from flwr_mvu.per_example.torch.arguments import Arguments, refuse_without_forward
    from flwr_mvu.per_example.torch.binding import evaluating, plain_model
    from flwr_mvu.per_example.torch.scores import probe, scorer
    from flwr_mvu.per_example.torch.sources import torch_source
    from flwr_mvu.per_example.torch.summing import isolated

    arguments = Arguments.of(plain_model(model), None in metrics.values())
    if task.query.needs_scores:
        refuse_without_forward(plain_model(model))
    source = torch_source(dataset, prepare, None, arguments)
    with evaluating(model, task.arrays) as inner, isolated([inner, *metrics.values()]) as guards:
        yield source, scorer(inner, metrics, task.query), probe(inner, task.query), guards
