"""What the trials of an app say: facts, and findings that each name their cure."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flwr_mvu.check.node_side import Trial
from flwr_mvu.per_example.advice import ALL_ZERO, CLAMPED_TARGET, IN_THE_EVALUATION, NEARLY_ZERO
from flwr_mvu.study.site.review import Review

_ROUNDING = 2.0**-12
"""The part of a clip norm that the proof allows for rounding."""
_SAME_LENGTH = 2e-6
_SHOWN = 5
_DUTY = "See 'What the app must ensure' in docs/privacy.md."
_MEND = (
    " A node with a limit hides a failed handler, and spends its budget on zeros. Mend the cause. "
    "Read each row inside the data set, or with a parser that turns a bad cell into a default, so "
    "that one bad cell cannot stop the rest."
)
_UNSTEADY = (
    "Two equal runs give sums that are {:.3g} clip norms apart, so the app cannot be tested. Take "
    "all random numbers from torch, random or np.random inside the data set or the model, and not "
    "from a new default_rng(). Give frozen layers fixed weights, and split with split_by_id."
)
_ORDER = (
    "The sum changes by {:.3g} clip norms with the order of the examples, so one example affects "
    "others and epsilon does not hold. Look for a buffer that is reused, data that is changed in "
    "place, and a vocabulary, shape or generator that is made on first use or cached. Copy before "
    f"you change, and build such things beforehand from public values. {_DUTY}"
)
_DEPEND = (
    "The other examples depend on it. Split with flwr_mvu.split_by_id in place of train_test_split "
    "or positions, and scale by strategy.statistics or public constants in place of the node's "
    f"own StandardScaler. {_DUTY}"
)
_MOVE = "One record moves the sum by {:.3g} clip norms, and epsilon holds only up to 1. " + _DEPEND
_OTHERS = "One record changes other examples' gradients, so epsilon does not hold. " + _DEPEND
_EXACT = (
    "The {} handler sends exact figures, which epsilon does not cover: {}. Return "
    "example_evaluation_reply or example_statistics_reply from it, or remove it. Or take "
    "mvu-block-metrics=false out of the node config."
)


@dataclass
class Verdicts:
    facts: dict[str, Any] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    obstacles: int = 0
    """How many of the first findings forbid an approval."""

    def on_table(self, table: Review) -> None:
        self.facts |= table.facts
        self.notes += table.notes
        self.findings, self.obstacles = table.findings + self.findings, len(table.obstacles)

    def on_answers(self, trials: list[Trial]) -> bool:
        """Judge the node's answer to each message. Tell whether it gave them all."""
        for place, trial in enumerate(trials):
            for text in trial.findings:
                if text not in self.findings:
                    self.findings.append(text)
            for text in trial.warnings:
                is_wrong = text.startswith(IN_THE_EVALUATION) and CLAMPED_TARGET not in text
                if text not in (ALL_ZERO, *self.notes, *self.findings):
                    (self.findings if is_wrong else self.notes).append(text)
            for kind, names in sorted(trial.exact.items()):
                self.findings.append(_EXACT.format(kind, ", ".join(names[:_SHOWN])))
            if trial.left_out:
                self.findings.append(_left_out(trial.step, trial.left_out))
            if trial.failure not in (None, *(earlier.failure for earlier in trials[:place])):
                cause = str(trial.failure).rstrip(".")
                cure = _MEND if cause.startswith("the handler raised") else ""
                self.findings.append(f"The node would not {trial.step}: {cause}.{cure}")
        return not any(trial.failure for trial in trials)

    def on_training(self, trial: Trial, planned_reports: int) -> None:
        """Judge a round as the node would run it."""
        norms, what = np.array(trial.norms), "gradients" if trial.sums else "updates"
        self.facts |= {"unit": trial.unit, what: len(norms), "left_out": len(trial.left_out)}
        self.facts |= {f"zero_{what}": int((norms <= NEARLY_ZERO).sum())}
        self.facts["clip_norm"] = trial.clip_norm
        if not len(norms):
            self.findings.append("The node has no examples. Check its data's path and filters.")
        elif not np.isfinite(norms).all():
            self.findings.append("The update holds NaN or infinity. Lower the learning rate.")
        else:
            quantiles = np.quantile(norms, [0.1, 0.5, 0.9]) * trial.clip_norm
            self.facts["norms_at_10_50_90_percent"] = [float(f"{q:.3g}") for q in quantiles]
            self.facts["share_clipped"] = round(float((norms > 1).mean()), 3)
            if (norms <= NEARLY_ZERO).all():
                self.findings.append(ALL_ZERO if trial.sums else "The handler changes no weight.")
        self.facts["seconds_for_a_round"] = round(trial.seconds, 1)
        self.facts["of_which_in_the_handler"] = round(trial.handler_seconds, 1)
        if trial.sample_rate < 1:
            self.notes.append(
                f"The check reads every row. A round reads {trial.sample_rate:g} of them, so its "
                "handler takes less time."
            )
        if trial.reports_left < planned_reports:
            self.findings.append(
                f"The node's budget covers {trial.reports_left} of the run's {planned_reports} "
                "reports. Set mvu-spent to what earlier runs have spent, or mvu-on-top=true."
            )

    def on_order(
        self, first: list[Trial], shuffled: list[Trial], repeat: Callable[[], list[Trial]]
    ) -> bool:
        """Judge the sums in two orders. Tell whether the app is steady enough to test further."""
        change = self._distance(first, shuffled, "with the examples in another order")
        self.facts["change_with_the_order"] = change
        if change is None or change <= _ROUNDING:
            return change is not None
        by_chance = self._distance(first, repeat(), "when it is run again")
        is_steady = by_chance is not None and by_chance <= _ROUNDING
        if by_chance is not None:
            self.findings.append(
                _ORDER.format(change) if is_steady else _UNSTEADY.format(by_chance)
            )
        return is_steady

    def on_neighbour(self, whole: list[Trial], neighbour: list[Trial]) -> None:
        """Judge the sums with and without one record."""
        move = self.facts["move_by_one_record"] = self._distance(whole, neighbour, "as --neighbour")
        if move is not None and move > 1 + _ROUNDING:
            self.findings.append(_MOVE.format(move))
        elif move is not None and not _lacks_one_at_most(whole[0].norms, neighbour[0].norms):
            self.findings.append(_OTHERS)
        elif move == 0:
            self.notes.append(
                "The neighbour has the very same sums. That is right if the app does not use the "
                "record. Otherwise its config names the same data, and nothing was tested."
            )
        missing = len(whole[0].norms) - len(neighbour[0].norms)
        if move is not None and missing not in (0, 1):
            self.findings.append(
                f"The neighbour trains on {len(neighbour[0].norms):,} {whole[0].unit}s, which is "
                f"{abs(missing):,} {'fewer' if missing > 0 else 'more'}. It must lack just one. "
                f"If its data lacks just one record, epsilon does not hold. {_DEPEND}"
            )

    def _distance(self, first: list[Trial], second: list[Trial], case: str) -> float | None:
        """Return how far the sums are apart: added over the batches, in the worst step."""
        if failed := next((trial for trial in first + second if trial.failure), None):
            self.findings.append(f"The node would not {failed.step} {case}: {failed.failure}")
            return None
        distances = [
            sum(float(np.linalg.norm(a - b)) for a, b in zip(one.sums, other.sums, strict=True))
            for one, other in zip(first, second, strict=True)
        ]
        return round(max(distances), 6)


def _lacks_one_at_most(whole: list[float], rest: list[float]) -> bool:
    """Tell whether the gradients' lengths are the same, but for one that is missing.

    The sum alone would miss many changes, as they can cancel.
    """
    if len(whole) - len(rest) not in (0, 1):
        return True  # That is no neighbour, and has a finding of its own.
    whole, rest = sorted(whole), sorted(rest)
    stay = np.isclose(whole[: len(rest)], rest, rtol=_SAME_LENGTH, atol=NEARLY_ZERO**2)
    moved = np.isclose(whole[len(whole) - len(rest) :], rest, _SAME_LENGTH, NEARLY_ZERO**2)
    return bool(stay.all() or moved[stay.argmin() :].all())


def _left_out(step: str, causes: dict[int, str]) -> str:
    by_cause = defaultdict(list)
    for row, cause in sorted(causes.items()):
        by_cause[cause].append(row)
    lines = [
        f"{len(rows):,} at row {', '.join(map(str, rows[:_SHOWN]))}"
        f"{' and more' if len(rows) > _SHOWN else ''}: {cause}"
        for cause, rows in sorted(by_cause.items(), key=lambda item: -len(item[1]))[:_SHOWN]
    ]
    text = f"{len(causes):,} row(s) add nothing when the node is to {step}. Mend or remove them."
    return "\n".join([text, *lines])
