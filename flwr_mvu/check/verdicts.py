"""What the trials of an app say: facts, notes, and findings that each name their cure."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flwr_mvu.check.node_side import Trial
from flwr_mvu.per_example.advice import ALL_ZERO, NEARLY_ZERO
from flwr_mvu.reports.terminal import show_verdicts
from flwr_mvu.study.site.review import Review
from flwr_mvu.wording import counted

_ROUNDING = 2.0**-12
"""The part of a clip norm that the proof allows for rounding."""
_SAME_NORM = 2e-6
"""Two norms count as the same within this share of each other."""
_MOST_SHOWN = 5
_SEE_THE_DUTIES = "See 'What the app must ensure' in docs/privacy.md."
_MEND_THE_HANDLER = (
    " A node with a limit hides a failed handler, and spends its budget on zeros. Mend the cause. "
    "Read each row inside the data set, or with a parser that turns a bad cell into a default, so "
    "that one bad cell cannot stop the rest."
)
_NOT_REPEATABLE = (
    "Two equal runs give sums that are {:.3g} clip norms apart, so the app cannot be tested. Take "
    "all random numbers from torch, random or np.random inside the data set or the model, and not "
    "from a new default_rng(). Give frozen layers fixed weights, and split with split_by_id."
)
_DEPENDS_ON_ORDER = (
    "The sum changes by {:.3g} clip norms with the order of the examples, so one example affects "
    "others and epsilon does not hold. Look for a buffer that is reused, data that is changed in "
    "place, and a vocabulary, shape or generator that is made on first use or cached. Copy before "
    f"you change, and build such things beforehand from public values. {_SEE_THE_DUTIES}"
)
_SPLIT_AND_SCALE = (
    "The other examples depend on it. Split with flwr_mvu.split_by_id in place of train_test_split "
    "or positions, and scale by strategy.statistics or public constants in place of the node's "
    f"own StandardScaler. {_SEE_THE_DUTIES}"
)
_MOVES_TOO_FAR = (
    "One record moves the sum by {:.3g} clip norms, and epsilon holds only up to 1. "
    + _SPLIT_AND_SCALE
)
_CHANGES_OTHERS = (
    "One record changes other examples' gradients, so epsilon does not hold. " + _SPLIT_AND_SCALE
)
_SENDS_EXACT_FIGURES = (
    "The {} handler sends exact figures, which epsilon does not cover: {}. Return "
    "example_evaluation_reply or example_statistics_reply from it, or remove it. Or take "
    "mvu-block-metrics=false out of the node config."
)


@dataclass
class Verdicts:
    """The result of a check. Each method `on_...` judges one trial or comparison, and adds to it.

    A finding is a fault that should be mended before a run. A note is only worth knowing.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    obstacles: int = 0
    """How many of the first findings forbid an approval."""

    def show(self) -> None:
        """Print all of it, and the count of findings."""
        show_verdicts(self.facts, self.notes, self.findings)
        findings = counted(len(self.findings), "finding") if self.findings else "No findings"
        print(f"\n{findings}. Nothing was spent or sent.")

    def on_table(self, table: Review) -> None:
        """Take over the review of a study's table. Its findings come first."""
        self.facts |= table.facts
        self.notes += table.notes
        self.findings = table.findings + self.findings
        self.obstacles = len(table.obstacles)

    def on_answers(self, trials: list[Trial]) -> None:
        """Judge the node's answer to each message."""
        failures = set()
        for trial in trials:
            self._take_over_remarks(trial)
            for message_type, names in sorted(trial.exact_figures.items()):
                shown = ", ".join(names[:_MOST_SHOWN])
                self.findings.append(_SENDS_EXACT_FIGURES.format(message_type, shown))
            if trial.left_out:
                self.findings.append(_describe_left_out(trial))
            if trial.failure is not None and trial.failure not in failures:
                failures.add(trial.failure)
                cause = trial.failure.rstrip(".")
                cure = _MEND_THE_HANDLER if trial.handler_has_raised else ""
                self.findings.append(f"The node would not {trial.action}: {cause}.{cure}")

    def on_training(self, trial: Trial, planned_reports: int) -> None:
        """Judge a round as the node would run it."""
        self._on_norms(trial)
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
        self, in_order: list[Trial], shuffled: list[Trial], repeat: Callable[[], list[Trial]]
    ) -> bool:
        """Judge the sums in two orders, and return whether equal runs give equal sums.

        If the orders differ, `repeat` runs the first again, to tell chance from the order.
        """
        change = self._distance(in_order, shuffled, "with the examples in another order")
        self.facts["change_with_the_order"] = change
        if change is None:
            return False
        if change <= _ROUNDING:
            return True

        change_by_chance = self._distance(in_order, repeat(), "when it is run again")
        if change_by_chance is None:
            return False
        if change_by_chance <= _ROUNDING:
            self.findings.append(_DEPENDS_ON_ORDER.format(change))
            return True
        self.findings.append(_NOT_REPEATABLE.format(change_by_chance))
        return False

    def on_neighbour(self, whole: list[Trial], neighbour: list[Trial]) -> None:
        """Judge the sums with and without one record. They may differ by one clip norm at most."""
        move = self._distance(whole, neighbour, "as --neighbour")
        self.facts["move_by_one_record"] = move
        if move is None:
            return

        all_norms = whole[0].norms
        other_norms = neighbour[0].norms
        missing = len(all_norms) - len(other_norms)
        is_a_neighbour = missing in (0, 1)
        if move > 1 + _ROUNDING:
            self.findings.append(_MOVES_TOO_FAR.format(move))
        elif is_a_neighbour and not _are_equal_but_for_one(all_norms, other_norms):
            self.findings.append(_CHANGES_OTHERS)
        elif move == 0:
            self.notes.append(
                "The neighbour has the very same sums. That is right if the app does not use the "
                "record. Otherwise its config names the same data, and nothing was tested."
            )
        if not is_a_neighbour:
            self.findings.append(
                f"The neighbour trains on {len(other_norms):,} {whole[0].unit}s, which is "
                f"{abs(missing):,} {'fewer' if missing > 0 else 'more'}. It must lack just one. "
                f"If its data lacks just one record, epsilon does not hold. {_SPLIT_AND_SCALE}"
            )

    def _take_over_remarks(self, trial: Trial) -> None:
        """Add what the library has found or warned of in a trial, each text once."""
        for text in trial.findings:
            if text not in self.findings:
                self.findings.append(text)
        for text in trial.warnings:
            # Zero gradients are judged over all batches, and a warning speaks of one.
            if text not in (ALL_ZERO, *self.notes, *self.findings):
                self.notes.append(text)

    def _on_norms(self, trial: Trial) -> None:
        norms = np.array(trial.norms)
        is_zero = norms <= NEARLY_ZERO
        vectors = "gradients" if trial.sums else "updates"
        self.facts |= {
            "unit": trial.unit,
            vectors: len(norms),
            "left_out": len(trial.left_out),
            f"zero_{vectors}": int(is_zero.sum()),
            "clip_norm": trial.clip_norm,
        }
        if len(norms) == 0:
            self.findings.append("The node has no examples. Check its data's path and filters.")
            return
        if not np.isfinite(norms).all():
            self.findings.append("The update holds NaN or infinity. Lower the learning rate.")
            return

        quantiles = np.quantile(norms, [0.1, 0.5, 0.9]) * trial.clip_norm
        self.facts["norms_at_10_50_90_percent"] = [float(f"{each:.3g}") for each in quantiles]
        self.facts["share_clipped"] = round(float(np.mean(norms > 1)), 3)
        if is_zero.all():
            self.findings.append(ALL_ZERO if trial.sums else "The handler changes no weight.")

    def _distance(self, first: list[Trial], second: list[Trial], case: str) -> float | None:
        """Return how far the sums are apart, added over the batches, for the worst message.

        If a trial has failed, add a finding that names the `case`, and return None.
        """
        for trial in first + second:
            if trial.failure:
                self.findings.append(f"The node would not {trial.action} {case}: {trial.failure}")
                return None
        distances = []
        for one, other in zip(first, second, strict=True):
            batches = zip(one.sums, other.sums, strict=True)
            distances.append(sum(float(np.linalg.norm(left - right)) for left, right in batches))
        return round(max(distances), 6)


def until_settled(obstacles: int) -> str:
    """Return the clause that ends "It cannot start", for so many of the first findings."""
    first = "finding is" if obstacles == 1 else f"{obstacles} findings are"
    return f"until the first {first} settled"


def _are_equal_but_for_one(all_norms: list[float], other_norms: list[float]) -> bool:
    """Return whether `other_norms` are `all_norms`, in any order, with one missing at most.

    The sum alone would miss many changes of other examples, as they can cancel. Once both lists
    are sorted, the norms before the missing one keep their place, and those after it move up.
    """
    longer = sorted(all_norms)
    shorter = sorted(other_norms)
    missing = len(longer) - len(shorter)
    tolerance = NEARLY_ZERO**2
    has_stayed = np.isclose(longer[: len(shorter)], shorter, rtol=_SAME_NORM, atol=tolerance)
    has_moved_up = np.isclose(longer[missing:], shorter, rtol=_SAME_NORM, atol=tolerance)
    if has_stayed.all():
        return True
    first_change = has_stayed.argmin()
    return bool(has_moved_up[first_change:].all())


def _describe_left_out(trial: Trial) -> str:
    """Return a finding that lists the commonest causes, each with its first rows."""
    rows_by_cause = defaultdict(list)
    for row, cause in sorted(trial.left_out.items()):
        rows_by_cause[cause].append(row)
    commonest = sorted(rows_by_cause, key=lambda cause: len(rows_by_cause[cause]), reverse=True)

    left_out = counted(len(trial.left_out), "row adds", "rows add")
    lines = [f"{left_out} nothing when the node is to {trial.action}. Mend or remove such rows."]
    for cause in commonest[:_MOST_SHOWN]:
        rows = rows_by_cause[cause]
        shown = ", ".join(map(str, rows[:_MOST_SHOWN]))
        if len(rows) > _MOST_SHOWN:
            shown += " and more"
        lines.append(f"{len(rows):,} at row {shown}: {cause}")
    return "\n".join(lines)
