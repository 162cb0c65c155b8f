"""The study's analysis: describe the cohort, train a linear model, and evaluate it.

It is ordinary code that asks for sums. A run that resumes runs it again, on the stored answers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from flwr_mvu.accounting.spend import EVALUATION, STATISTICS, TRAINING
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.analyses import model
from flwr_mvu.analyses.descent import Descent
from flwr_mvu.analyses.settings import Study, summary_of
from flwr_mvu.analyses.site import HELD_OUT
from flwr_mvu.log import logger
from flwr_mvu.plans.plan import Plan
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import Measures, bins_for
from flwr_mvu.queries.statistics import Columns, Statistics
from flwr_mvu.queries.update import Arrays, Update

_TRAINED = ("weight", "bias")
_NO_ROOM = "The sites have no budget left for it."


class Ask(Protocol):
    def __call__(
        self, query: Query, share: str, name: object = None, arrays: Arrays = ...
    ) -> Answer | None:
        """Return the sum over the sites, or None if the budget has no room for it."""


class TooFewPersons(RuntimeError):
    """The study ends after its first question."""


@dataclass
class Prediction:
    study: Study
    plan: Plan
    rounds: int
    ask: Ask

    cohort: Statistics = field(init=False)
    descent: Descent = field(init=False)
    arrays: dict[str, np.ndarray] = field(init=False)
    sites_in_rounds: list[int] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)

    def describe(self) -> None:
        logger.info("flwr-mvu: describing the cohort.")
        study, columns = self.study, {c.name: summary_of(c) for c in self.study.columns}
        if not (answer := self.ask(Columns(columns, False), STATISTICS)):
            raise RuntimeError(f"flwr-mvu: the cohort cannot be described. {_NO_ROOM}")
        cohort = self.cohort = answer.estimate()
        labelled = cohort.count - cohort[study.label.name].missing
        if labelled <= cohort.count.high - cohort.count:
            raise TooFewPersons(
                "flwr-mvu: the sites have too few persons with a label to stand out from the "
                "noise, so the study stops after its statistics. Run flwr-mvu check at each site."
            )
        noise = self.plan.deviation(cohort.nodes) / self.plan.mechanism.clip_norm
        self.descent = Descent(study, self.rounds, labelled * (1 - HELD_OUT), noise)
        self.arrays = self.descent.begin(model.first_model(study, cohort, self.descent.clip))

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
            logger.info("[ROUND %d/%d]", number, self.rounds)
            sent = self._model(self.arrays)
            query = Update.of(sent, sent.keys() - _TRAINED, clip_norm)
            if not (answer := self.ask(query, TRAINING, number, sent)):
                break
            noisy = answer.noisy
            gradient, noise = -noisy.values / clip_norm, noisy.deviation / clip_norm
            self.arrays = self.descent.step(self.arrays, gradient, noise)
            self.sites_in_rounds.append(noisy.payloads)
        if not self.arrays["progress"][0]:
            raise RuntimeError(f"flwr-mvu: nothing was trained. {_NO_ROOM}")

    def evaluate(self) -> str:
        """Score the mean model on the held-out persons. Return why not, if that cannot be."""
        sent, cohort = self._model(self.descent.result(self.arrays)), self.cohort
        bins = bins_for(cohort.count, self.plan.for_share(EVALUATION).deviation(cohort.nodes))
        query = Measures(summary_of(self.study.label)).scoring(
            {n: sent[n] for n in _TRAINED}, bins, False
        )
        if not self.scores and (answer := self.ask(query, EVALUATION, "final", sent)):
            self.scores = answer.estimate() | {"sites_evaluated": answer.payloads}
        return "" if self.scores else _NO_ROOM

    def cautions(self, sites: int) -> Iterator[str]:
        """Yield what a reader must know before any figure."""
        cohort, scores = self.cohort, self.scores
        if (least := min(cohort.nodes, scores.get("sites_evaluated", sites))) < sites:
            yield f"Only {least} of {sites} sites are in the cohort table or the evaluation."
        if (whole := sum(count >= sites for count in self.sites_in_rounds)) < self.rounds:
            yield f"Only {whole} of {self.rounds} rounds of training had every site."
        if not scores:
            yield "The model could not be evaluated, so nothing is known of how well it predicts."
        elif scores.get("auc-low", 1) <= 0.5 or scores.get("r2-low", 1) <= 0:
            yield (
                "The evaluation cannot tell this model from guessing. More persons, a larger "
                "epsilon or a secure sum would lower the noise."
            )
        if empty := [name for name, each in cohort.items() if each.missing.low > cohort.count / 2]:
            yield f"Most values are missing or cannot be read in: {', '.join(empty)}."

    def _model(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: arrays[name] for name in model.shapes(self.study)}
