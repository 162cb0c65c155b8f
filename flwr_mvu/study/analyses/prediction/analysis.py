"""One prediction from start to end: describe its columns, train its model, and evaluate that."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan
from flwr_mvu.queries.classes import score_edges
from flwr_mvu.queries.columns import Number
from flwr_mvu.queries.estimates import with_interval
from flwr_mvu.queries.scoring import bins_for
from flwr_mvu.queries.statistics import Statistics
from flwr_mvu.queries.update import Arrays
from flwr_mvu.study import additive_model, questions
from flwr_mvu.study.analyses.interface import (
    NO_ROOM,
    TOO_NOISY,
    AnalysisResult,
    Ask,
    Unmeasurable,
    result_row,
)
from flwr_mvu.study.analyses.prediction.descent import Descent
from flwr_mvu.study.analyses.prediction.scaling import (
    Moments,
    null_model,
    standardised_coefficients,
)
from flwr_mvu.study.analyses.ranges import find_ranges
from flwr_mvu.study.settings.inputs import HELD_OUT, Inputs

_WIDEST = {"auc": 0.4, "accuracy": 0.4, "r2": 1.0, "mae": math.inf, "rmse": math.inf}
"""A score whose interval is wider than this says nothing."""
_LESS_NOISE = "More persons, a larger epsilon or a secure sum would lower the noise."


@dataclass
class Prediction:
    """A prediction as it runs. Call `describe`, `train`, `evaluate` and `conclude` in this order.

    Attributes
    ----------
    inputs, result
        What it is made from, and where its rows and cautions go.
    plan, rounds
        The plan of the training share, and the number of its steps.
    ask
        The source of the sums.
    cohort
        Each column's summary, if the analysis has a table of the cohort.
    descent, arrays
        The optimiser, and the model with the optimiser's state.
    sites_in_rounds
        The number of sites in each step's sum.
    scores
        The evaluation's metrics, by their keys in metrics.json.
    """

    inputs: Inputs
    result: AnalysisResult
    plan: Plan
    rounds: int
    ask: Ask

    cohort: Statistics | None = None
    descent: Descent = field(init=False)
    arrays: dict[str, np.ndarray] = field(init=False)
    sites_in_rounds: list[int] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)
    _label_range: Number | None = field(default=None, init=False)
    """Where the labels were seen, if they are numbers and the ranges were asked for."""

    def describe(self) -> None:
        """Ask for the columns' distributions, and make the first model from them.

        Raises
        ------
        Unmeasurable
            If the budget has no room for it, or too few persons have a label.
        """
        logger.info("flwr-mvu: describing the cohort for the prediction.")
        if self.result.analysis.has_cohort_table:
            labelled, moments = self._ask_for_the_cohort()
        else:
            labelled, moments = self._ask_for_the_ranges()
        noise = self.plan.deviation(self._sites) / self.plan.mechanism.clip_norm
        self.descent = Descent(self.inputs, self.rounds, labelled * (1 - HELD_OUT), noise)
        self.arrays = self.descent.begin(null_model(self.inputs, moments, self.descent.clip))

    def take_over(self, arrays: Arrays, metrics: Mapping[str, Any]) -> None:
        """Go on from a checkpoint of version 2, which holds a model in place of the answers."""
        self.arrays = dict(arrays)
        rounds = metrics["train_metrics_clientapp"].values()
        self.sites_in_rounds = [of_a_round["mvu-payloads"] for of_a_round in rounds]
        for scores in metrics["evaluate_metrics_clientapp"].values():
            self.scores = {name: value for name, value in scores.items() if "mvu-" not in name}
            self.scores["sites_evaluated"] = scores["mvu-payloads"]

    def train(self) -> None:
        """Take the steps that are left, as far as the budget has room. Fail if none is taken."""
        logger.info("flwr-mvu: training the prediction.")
        clip_norm = self.plan.mechanism.clip_norm
        for number in range(self.descent.steps_taken(self.arrays) + 1, self.rounds + 1):
            if self.scores:  # A model that was taken over with its scores must stay as it is.
                break
            model = self._without_state(self.arrays)
            query = questions.training_query(self.inputs, model, clip_norm)
            answer = self.ask(query, TRAINING, number, model)
            if not answer:
                break
            noisy = answer.noisy
            gradient = -noisy.values / clip_norm  # An update points against the gradient.
            self.arrays = self.descent.step(self.arrays, gradient, noisy.deviation / clip_norm)
            self.sites_in_rounds.append(noisy.payloads)
        if not self.descent.steps_taken(self.arrays):
            raise RuntimeError(f"flwr-mvu: nothing was trained. {NO_ROOM}")

    def evaluate(self) -> str:
        """Score the mean model on the held-out persons. Return why not, if that cannot be."""
        if self.scores:
            return ""
        model = self._without_state(self.descent.result(self.arrays))
        bins = bins_for(self._persons, self.plan.for_share(EVALUATION).deviation(self._sites))
        edges = tuple(score_edges(standardised_coefficients(self.inputs, model), bins))
        query = questions.evaluation_query(
            self.result.analysis, self.inputs, model, self._label_range, edges
        )
        answer = self.ask(query, EVALUATION, "final", model)
        if not answer:
            return NO_ROOM
        self.scores = answer.estimate() | {"sites_evaluated": answer.payloads}
        return ""

    def conclude(self, sites: int) -> None:
        """Put the scores and the cautions in the result. `sites` were asked to take part."""
        for name, widest in _WIDEST.items():
            if name not in self.scores:
                continue
            value, low, high = (self.scores[name + end] for end in ("", "-low", "-high"))
            is_vague = high - low > widest
            self.result.rows.append(result_row(name, None if is_vague else (value, low, high)))
            # Programs read a score's own key as a number, so it stays one if it means anything.
            if is_vague and (value >= 1 or high - low > 2 * widest):
                self.scores[name] = None
        self.result.cautions += self._cautions(sites)

    def _ask_for_the_cohort(self) -> tuple[float, dict[str, Moments]]:
        """Return the number of persons with a label, and each column's moments."""
        answer = self.ask(questions.cohort_query(self.inputs), STATISTICS)
        if not answer:
            raise Unmeasurable(NO_ROOM)
        cohort = answer.estimate()
        self.cohort = cohort
        self._sites = cohort.nodes
        self._persons = cohort.count
        self.result.facts["persons"] = with_interval(cohort.count)

        labelled = cohort.count - cohort[self.inputs.label.name].missing
        if labelled <= cohort.count.high - cohort.count:
            raise Unmeasurable(
                "The sites have too few persons with a label to stand out from the noise, so the "
                "prediction stops after its statistics. Run flwr-mvu check at each site."
            )
        return labelled, {name: Moments.from_summary(summary) for name, summary in cohort.items()}

    def _ask_for_the_ranges(self) -> tuple[float, dict[str, Moments]]:
        """Return the number of persons with a label, and each column's moments."""
        ranges = find_ranges(self.ask, self.result)
        self._sites = ranges.sites
        self._persons = ranges.persons
        marginals = {variable.column: found for variable, found in ranges.marginals.items()}
        label = self.inputs.label
        if not label.values:
            self._label_range = Number(*marginals[label.name].quantiles([0, 1]))
        moments = {name: Moments.from_marginal(marginal) for name, marginal in marginals.items()}
        return ranges.persons, moments

    def _cautions(self, sites: int) -> Iterator[str]:
        scores = self.scores
        fewest = min(self._sites, scores.get("sites_evaluated", sites))
        if fewest < sites:
            yield f"Only {fewest} of {sites} sites are in the cohort table or the evaluation."
        complete_rounds = sum(count >= sites for count in self.sites_in_rounds)
        if complete_rounds < self.rounds:
            yield f"Only {complete_rounds} of {self.rounds} rounds of training had every site."

        if not scores:
            yield "The model could not be evaluated, so nothing is known of how well it predicts."
        elif self.result.rows[0]["estimate"] is None:
            yield f"How well the model predicts is {TOO_NOISY.lower()} {_LESS_NOISE}"
        elif scores.get("auc-low", 1) <= 0.5 or scores.get("r2-low", 1) <= 0:
            yield f"The evaluation cannot tell this model from guessing. {_LESS_NOISE}"

        if self.cohort:
            half = self.cohort.count / 2
            sparse = [name for name, summary in self.cohort.items() if summary.missing.low > half]
            if sparse:
                yield f"Most values are missing or cannot be read in: {', '.join(sparse)}."

    def _without_state(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return the arrays that the sites are sent."""
        return {name: arrays[name] for name in additive_model.shapes(self.inputs)}
