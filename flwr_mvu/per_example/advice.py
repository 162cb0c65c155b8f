"""What a node can see and the server cannot. It depends on the data, so it stays in the log."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example.task import Task
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.scoring import SEVERAL, Scoring
from flwr_mvu.queries.update import Update

_FAR = 20
"""The factor by which a clip norm may be off before the log says so."""
_NEAR, _MANY = 1.5, 20
"""Among this many norms, a clip norm should be within this factor of the largest."""
NEARLY_ZERO = 1e-6
"""In clip norms."""
ALL_ZERO = (
    "Every gradient is zero, so the budget would be spent on noise alone. A loss that compares "
    "examples, as Cox's or a contrastive one does, has nothing to compare in a batch of one. Use "
    "a loss for one example: see 'Losses' in docs/guide.md."
)
IN_THE_EVALUATION, CLAMPED_TARGET = "In the evaluation", "have a target outside"
_GUIDE = "See docs/guide.md, 'The step size and the clip norm'."


def advise_on_sum(task: Task[Update]) -> Iterator[tuple[str, str]]:
    """Yield what is amiss with an example-level report, each with its topic."""
    norms = np.array(task.outcome.norms)
    if len(norms) and norms.max() <= NEARLY_ZERO * task.query.gradients.bound:
        yield "zero", ALL_ZERO
    elif not task.query.threshold:
        yield from _on_the_clip_norm(norms, task.query.bound, "gradient")


def advise_on_updates(task: Task[Update], updates: np.ndarray) -> Iterator[tuple[str, str]]:
    """The same for a client-level report, which has one row for each device."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.vecdot(updates, updates))
    yield from _on_the_clip_norm(norms, task.query.bound, "update")
    parts = task.query.split(updates)
    still = [name for name, part in parts if not (part.flat[:64].any() or part.any())]
    if 0 < len(still) < len(task.query.shapes):
        text = "Training left some arrays unchanged, but they get noise like the others."
        yield "structure", f"{text} If they are frozen, add {Structure(still).advice(task.arrays)}."


class ScoreProblem(NamedTuple):
    """What keeps an example of an evaluation from counting as it is."""

    text: str
    spoils_result: bool


def oddities(
    query: Scoring, scores: Any, target: Any, own: Mapping[str, float]
) -> Iterator[ScoreProblem]:
    """Yield the problems of one example."""
    for name, value in own.items():
        if not (bounds := query.measures.metrics[name]).low <= value <= bounds.high:
            yield ScoreProblem(
                f"have a value of the metric {name!r} that is not within {bounds.low:g} to "
                f"{bounds.high:g}, so its mean is wrong. Widen its Number in from_run_config.",
                True,
            )
    if not query.needs_scores:
        return
    if query.has_several_labels(np.size(scores), target):
        yield ScoreProblem(
            f"have a target that is no single class, so the server gets no metrics. {SEVERAL}", True
        )
    for each, cell in zip(query.targets.values(), np.ravel(target), strict=False):
        is_number = isinstance(each, Number) and cell is not None
        if is_number and (float(cell) < each.low or float(cell) > each.high):  # type: ignore[union-attr]
            yield ScoreProblem(f"{CLAMPED_TARGET} {each}, and count as its nearer bound.", False)


def note_score_problems(task: Task[Scoring], counts: Mapping[ScoreProblem, int]) -> None:
    """Add the problems that spoil a result to the task's findings, and the others to its advice."""
    for problem, count in counts.items():
        notes = task.findings if problem.spoils_result else task.advice
        notes[problem.text] = f"{IN_THE_EVALUATION}, {count:,} example(s) {problem.text}"


def _on_the_clip_norm(norms: np.ndarray, clip_norm: float, what: str) -> Iterator[tuple[str, str]]:
    norms = norms[np.isfinite(norms)]
    if not norms.any():
        return
    typical, large = np.quantile(norms, [0.5, 0.99])
    if large * (_NEAR if len(norms) >= _MANY else _FAR) < clip_norm:
        effect = "is far above nearly all, so the noise is larger than it need be"
    elif typical > clip_norm * _FAR:
        effect = "is far below it, so training is slow unless the server's step makes up for that"
    else:
        return
    text = f"A typical {what} has norm {typical:.3g}. The clip norm {clip_norm:g} {effect}."
    yield "clip norm", f"{text} {_GUIDE}"
