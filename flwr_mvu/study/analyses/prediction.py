"""A prediction: describe its columns, train an additive model, and evaluate that."""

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
from flwr_mvu.study.analyses import model, scaling
from flwr_mvu.study.analyses.descent import Descent
from flwr_mvu.study.analyses.interface import (
    NO_ROOM,
    TOO_NOISY,
    AnalysisResult,
    Ask,
    Unmeasurable,
    row,
)
from flwr_mvu.study.analyses.marginals import find_ranges
from flwr_mvu.study.queries import questions
from flwr_mvu.study.settings.inputs import Inputs
from flwr_mvu.study.site.table import HELD_OUT

_WIDEST = {"auc": 0.4, "accuracy": 0.4, "r2": 1.0, "mae": np.inf, "rmse": np.inf}
"""A score whose interval is wider than this says nothing."""


@dataclass
class Prediction:
    inputs: Inputs
    outcome: AnalysisResult
    plan: Plan
    rounds: int
    ask: Ask

    cohort: Statistics | None = None
    """Only a prediction that `label` declares has one."""
    descent: Descent = field(init=False)
    arrays: dict[str, np.ndarray] = field(init=False)
    sites_in_rounds: list[int] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)
    _seen: Number | None = field(default=None, init=False)
    """The range of the labels, if they are numbers and the ranges were asked for."""

    def describe(self) -> None:
        logger.info("flwr-mvu: describing the cohort.")
        has_formula = self.outcome.analysis.formula_text
        labelled, spreads = self._from_ranges() if has_formula else self._from_the_cohort()
        noise = self.plan.deviation(self._sites) / self.plan.mechanism.clip_norm
        self.descent = Descent(self.inputs, self.rounds, labelled * (1 - HELD_OUT), noise)
        self.arrays = self.descent.begin(
            scaling.first_model(self.inputs, spreads, self.descent.clip)
        )

    def _from_the_cohort(self) -> tuple[float, dict[str, scaling.Spread]]:
        answer = self.ask(questions.cohort_query(self.inputs), STATISTICS)
        if not answer:
            raise Unmeasurable(NO_ROOM)
        cohort = self.cohort = answer.estimate()
        self._sites, self._count = cohort.nodes, cohort.count
        self.outcome.facts["persons"] = with_interval(cohort.count)
        labelled = cohort.count - cohort[self.inputs.label.name].missing
        if labelled <= cohort.count.high - cohort.count:
            raise Unmeasurable(
                "The sites have too few persons with a label to stand out from the noise, so the "
                "prediction stops after its statistics. Run flwr-mvu check at each site."
            )
        return labelled, {name: scaling.of_a_summary(each) for name, each in cohort.items()}

    def _from_ranges(self) -> tuple[float, dict[str, scaling.Spread]]:
        ranges = find_ranges(self.ask, self.outcome)
        found = {variable.column: marginal for variable, marginal in ranges.marginals.items()}
        self._sites, self._count = ranges.sites, ranges.persons
        label = self.inputs.label
        if not label.values:
            self._seen = Number(*found[label.name].quantiles([0, 1]))
        return ranges.persons, {name: scaling.of_a_marginal(each) for name, each in found.items()}

    def take_over(self, arrays: Arrays, metrics: Mapping[str, Any]) -> None:
        """Go on from a checkpoint of version 2, which holds a model in place of the answers."""
        self.arrays, rounds = dict(arrays), metrics["train_metrics_clientapp"].values()
        self.sites_in_rounds = [each["mvu-payloads"] for each in rounds]
        for scores in metrics["evaluate_metrics_clientapp"].values():
            self.scores = {key: value for key, value in scores.items() if "mvu-" not in key}
            self.scores["sites_evaluated"] = scores["mvu-payloads"]

    def train(self) -> None:
        """Take the steps that are still to be taken."""
        logger.info("flwr-mvu: training on about %.0f persons.", self.descent.persons)
        clip_norm = self.plan.mechanism.clip_norm
        for number in range(int(self.arrays["progress"][0]) + 1, self.rounds + 1):
            if self.scores:
                break
            sent = self._model(self.arrays)
            query = questions.training_query(self.inputs, sent, clip_norm)
            if not (answer := self.ask(query, TRAINING, number, sent)):
                break
            noisy = answer.noisy
            gradient, noise = -noisy.values / clip_norm, noisy.deviation / clip_norm
            self.arrays = self.descent.step(self.arrays, gradient, noise)
            self.sites_in_rounds.append(noisy.payloads)
        if not self.arrays["progress"][0]:
            raise RuntimeError(f"flwr-mvu: nothing was trained. {NO_ROOM}")

    def evaluate(self) -> str:
        """Score the mean model on the held-out persons. Return why not, if that cannot be."""
        sent = self._model(self.descent.result(self.arrays))
        bins = bins_for(self._count, self.plan.for_share(EVALUATION).deviation(self._sites))
        edges = tuple(score_edges(scaling.as_if_standard(self.inputs, sent), bins))
        analysis = self.outcome.analysis
        query = questions.evaluation_query(analysis, self.inputs, sent, self._seen, edges)
        if not self.scores and (answer := self.ask(query, EVALUATION, "final", sent)):
            self.scores = answer.estimate() | {"sites_evaluated": answer.payloads}
        return "" if self.scores else NO_ROOM

    def conclude(self, sites: int) -> None:
        """Put the scores in the outcome, with what a reader must know before any figure."""
        for name in (name for name in _WIDEST if name in self.scores):
            value, low, high = (self.scores[name + end] for end in ("", "-low", "-high"))
            is_vague = high - low > _WIDEST[name]
            self.outcome.rows.append(row(name, None if is_vague else (value, low, high)))
            # Programs read a score's own key as a number, so it stays one if it means anything.
            if is_vague and (value >= 1 or high - low > 2 * _WIDEST[name]):
                self.scores[name] = None
        self.outcome.cautions += self._cautions(sites)

    def _cautions(self, sites: int) -> Iterator[str]:
        cohort, scores = self.cohort, self.scores
        if (least := min(self._sites, scores.get("sites_evaluated", sites))) < sites:
            yield f"Only {least} of {sites} sites are in the cohort table or the evaluation."
        if (whole := sum(count >= sites for count in self.sites_in_rounds)) < self.rounds:
            yield f"Only {whole} of {self.rounds} rounds of training had every site."
        cure = "More persons, a larger epsilon or a secure sum would lower the noise."
        if not scores:
            yield "The model could not be evaluated, so nothing is known of how well it predicts."
        elif self.outcome.rows[0]["estimate"] is None:
            yield f"How well the model predicts is {TOO_NOISY.lower()} {cure}"
        elif scores.get("auc-low", 1) <= 0.5 or scores.get("r2-low", 1) <= 0:
            yield f"The evaluation cannot tell this model from guessing. {cure}"
        if cohort and (empty := [n for n, c in cohort.items() if c.missing.low > cohort.count / 2]):
            yield f"Most values are missing or cannot be read in: {', '.join(empty)}."

    def _model(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: arrays[name] for name in model.shapes(self.inputs)}
