"""What looks amiss in a sum. It depends on the data, so it stays in the node's own log."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example.task import SumTask
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.scoring import SEVERAL, Scoring
from flwr_mvu.queries.update import Update
from flwr_mvu.wording import counted

NEARLY_ZERO = 1e-6
"""A gradient of at most so many clip norms counts as zero."""
ALL_ZERO = (
    "Every gradient is zero, so the budget would be spent on noise alone. A loss that compares "
    "examples, as Cox's or a contrastive one does, has nothing to compare in a batch of one. Use "
    "a loss for one example: see 'Losses' in docs/guide.md."
)
_WIDE_MARGIN = 20
"""The factor by which a clip norm may be off before the log says so."""
_NARROW_MARGIN = 1.5
"""The factor by which it may exceed the largest norms, if there are enough to tell."""
_ENOUGH_NORMS = 20
_FIRST_VALUES = 64
"""To look at so many first saves a pass over an array that has changed."""
_GUIDE = "See docs/guide.md, 'The step size and the clip norm'."


def advise_on_sum(task: SumTask[Update]) -> Iterator[tuple[str, str]]:
    """Yield a (topic, text) for whatever is amiss with an example-level report."""
    norms = np.array(task.outcome.norms)
    if len(norms) and norms.max() <= NEARLY_ZERO * task.query.gradients.bound:
        yield "zero", ALL_ZERO
    elif not task.query.threshold:
        yield from _advise_on_clip_norm(norms, task.query.bound, "gradient")


def advise_on_updates(task: SumTask[Update], updates: np.ndarray) -> Iterator[tuple[str, str]]:
    """Yield the same for a client-level report. `updates` has one row for each device."""
    if not task.query.threshold:
        with np.errstate(all="ignore"):
            norms = np.sqrt(np.vecdot(updates, updates))
        yield from _advise_on_clip_norm(norms, task.query.bound, "update")

    unchanged = [name for name, part in task.query.split(updates) if _is_zero(part)]
    if 0 < len(unchanged) < len(task.query.shapes):
        text = "Training left some arrays unchanged, but they get noise like the others."
        cure = Structure(unchanged).advice(task.arrays)
        yield "structure", f"{text} If they are frozen, add {cure}."


def _is_zero(values: np.ndarray) -> bool:
    return not (values.flat[:_FIRST_VALUES].any() or values.any())


def _advise_on_clip_norm(
    norms: np.ndarray, clip_norm: float, vector_name: str
) -> Iterator[tuple[str, str]]:
    norms = norms[np.isfinite(norms)]
    if not norms.any():
        return
    # A client has a single norm, and `quantile` would take longer than its whole encoding.
    typical, large = np.quantile(norms, [0.5, 0.99]) if len(norms) > 1 else norms.repeat(2)
    margin = _NARROW_MARGIN if len(norms) >= _ENOUGH_NORMS else _WIDE_MARGIN
    if large * margin < clip_norm:
        effect = "is far above nearly all, so the noise is larger than it need be"
    elif typical > clip_norm * _WIDE_MARGIN:
        effect = "is far below it, so training is slow unless the server's step makes up for that"
    else:
        return
    text = f"A typical {vector_name} has norm {typical:.3g}. The clip norm {clip_norm:g} {effect}."
    yield "clip norm", f"{text} {_GUIDE}"


class ScoreProblem(NamedTuple):
    """What keeps an example of an evaluation from counting as it is."""

    text: str
    """The end of a sentence that starts as in "3 examples have"."""
    spoils_result: bool


def score_problems(
    query: Scoring, scores: Any, target: Any, metrics: Mapping[str, float]
) -> Iterator[ScoreProblem]:
    """Yield the problems of one example. `metrics` has its value of each of the app's own."""
    for name, value in metrics.items():
        bounds = query.measures.metrics[name]
        if not bounds.low <= value <= bounds.high:
            text = (
                f"a value of the metric {name!r} that is not within {bounds.low:g} to "
                f"{bounds.high:g}, so its mean is wrong. Widen its Number in from_run_config."
            )
            yield ScoreProblem(text, spoils_result=True)
    if not query.needs_scores:
        return
    if query.has_several_labels(np.size(scores), target):
        text = f"a target that is no single class, so the server gets no metrics. {SEVERAL}"
        yield ScoreProblem(text, spoils_result=True)
    for column, cell in zip(query.targets.values(), np.ravel(target), strict=False):
        if not isinstance(column, Number) or cell is None:
            continue
        if float(cell) < column.low or float(cell) > column.high:
            text = f"a target outside {column}, which counts as its nearer bound."
            yield ScoreProblem(text, spoils_result=False)


def note_score_problems(task: SumTask[Scoring], counts: Mapping[ScoreProblem, int]) -> None:
    """Add the problems that spoil a result to the task's findings, and the others to its advice."""
    for problem, count in counts.items():
        notes = task.findings if problem.spoils_result else task.advice
        examples = counted(count, "example has", "examples have")
        notes[problem.text] = f"In the evaluation, {examples} {problem.text}"
