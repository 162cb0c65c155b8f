"""The sum of a model's scores on a node's examples."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from flwr_mvu.accounting.spend import CLIENT
from flwr_mvu.log import log_once
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.sums import Unsuitable
from flwr_mvu.sums.functions import function_sum, plain_source, read_only
from flwr_mvu.sums.isolation import Isolation
from flwr_mvu.sums.reading import Source
from flwr_mvu.sums.task import Task

Metrics = Mapping[str, Any]
Scorer = Callable[[Any], tuple[Any, Any, dict[str, float]]]
"""From an example to its scores, its target and the app's own metrics."""


def score_sum(
    task: Task[Scoring], model: Any, dataset: Any, prepare: Any, persons: Any, metrics: Metrics
) -> np.ndarray:
    """The arguments are those of `example_evaluation_reply`."""
    query, torch, looks_like_chances = task.query, sys.modules.get("torch"), []
    if missing := query.measures.metrics.keys() - metrics.keys():
        raise Unsuitable(f"Give example_evaluation_reply metrics={{{min(missing)!r:.100}: ...}}.")
    asked = {name: metrics[name] for name in query.measures.metrics}
    scored = _by_module if torch and isinstance(model, torch.nn.Module) else _by_function
    with scored(task, model, dataset, prepare, asked) as (source, score, guards):

        def vector_of(example: Any) -> np.ndarray:
            scores, target, own = score(example)
            if query.classifies and np.size(scores) == 1:
                looks_like_chances.append(0 < np.asarray(scores).item() < 1)
            return query.vector(scores, target, own)

        with task.units(source, persons) as units:
            total = function_sum(vector_of, guards, query, units, task.outcome)
    if len(looks_like_chances) > 20 and all(looks_like_chances):
        log_once(
            "Every score is between 0 and 1, but a single score is taken for the log-odds. If it "
            "is a chance p, return [1 - p, p]."
        )
    return query.blank() if task.unit == CLIENT and not task.outcome.norms else total


@contextmanager
def _by_function(
    task: Task[Scoring], scores: Any, dataset: Any, prepare: Any, metrics: Metrics
) -> Iterator[tuple[Source, Scorer, Isolation]]:
    def score(example: Any) -> tuple[Any, Any, dict[str, float]]:
        [(inputs, target)] = example
        outputs = scores(read_only(task.arrays), inputs)
        own = {name: np.asarray(metric(outputs, target)).item() for name, metric in metrics.items()}
        return outputs, target, own

    source = plain_source(dataset, None, prepare)
    with Isolation([scores, *metrics.values()]) as guards:
        yield source, score, guards


@contextmanager
def _by_module(
    task: Task[Scoring], model: Any, dataset: Any, prepare: Any, metrics: Metrics
) -> Iterator[tuple[Source, Scorer, Isolation]]:
    from flwr_mvu.sums.torch.arguments import Arguments
    from flwr_mvu.sums.torch.binding import evaluating, plain_model
    from flwr_mvu.sums.torch.scores import scorer
    from flwr_mvu.sums.torch.sources import torch_source
    from flwr_mvu.sums.torch.summing import isolated

    arguments = Arguments.of(plain_model(model), None in metrics.values())
    source = torch_source(dataset, prepare, None, arguments)
    with evaluating(model, task.arrays) as inner, isolated([inner, *metrics.values()]) as guards:
        score = scorer(inner, metrics, task.query.needs_scores, task.query.classifies)
        yield source, score, guards
