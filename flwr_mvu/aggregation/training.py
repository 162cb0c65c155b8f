"""From a round's answer to the next model, whichever of Flower's two APIs drives the rounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flwr_mvu.accounting.spend import CLIENT, DEVICE, EVALUATION
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.arrays.global_model import GlobalModel
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.log import log_once, logger
from flwr_mvu.protocol import refusals
from flwr_mvu.queries.update import Arrays, Update

_PATIENCE = 3
_NO_UPDATE = (
    "no node sent an update. Check that enough nodes are connected, have budget left and answer "
    "within the timeout."
)


class Training:
    """Also tells a bad round from a run that cannot mend itself."""

    model: GlobalModel

    def __init__(self, aggregator: Aggregator, selection: ArraySelection) -> None:
        self.aggregator, self.selection = aggregator, selection
        self.guess = True
        """Whether arrays that look constant or tied are left out."""
        self.threshold = (
            aggregator.plan.mechanism.clip_norm if aggregator.plan.adapts_clip else None
        )
        self.has_begun = False
        self.app_settings: Mapping[str, object] = {}
        """The keys of the run config that are the app's own."""
        self.begin_run()

    def begin_run(self) -> None:
        """Forget how an earlier call of `start` has ended."""
        self.has_trained = self.is_hopeless = self.is_interrupted = False
        self.last_error = ""
        self._fruitless = 0

    def open_round(self, arrays: Arrays) -> Update:
        if self.has_begun:
            self.model.replace(arrays)
        else:
            clip_norm = self.aggregator.plan.mechanism.clip_norm
            if self.aggregator.plan.unit in (CLIENT, DEVICE):
                self.selection.check_running_statistics(arrays, self.guess)
            self.model = GlobalModel(arrays, self.selection, self.guess, clip_norm)
            self.has_begun = True
        return self.query

    @property
    def query(self) -> Update:
        return replace(self.model.query, threshold=self.threshold)

    def close_round(self, answer: Answer) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the trainable arrays plus the mean update if there is one, and the metrics."""
        self.aggregator.forget()
        used, spend = answer.payloads * (answer.values is not None), self.spend()
        self._judge(answer, used)
        metrics = {
            "mvu-epsilon": spend["mvu-epsilon"],
            "mvu-upload-bytes": answer.payloads * answer.payload_bytes,
            "mvu-payloads": used,
            "mvu-dropped": len(answer.errors),
            "mvu-missing": answer.missing,
        } | spend
        if not used:
            return {}, metrics
        if answer.structure is not None:
            self.model.follow(answer.structure)
        divisor = self.aggregator.plan.mechanism.divisor
        if self.threshold:
            metrics["mvu-threshold"] = self.threshold
            self.threshold = self.query.next_threshold(answer.noisy.values[-1] / used / divisor)
        return self.model.plus(answer.estimate(), divisor), metrics

    def note(self, interruption: Interrupted) -> None:
        logger.error("%s", interruption)
        self.is_interrupted = True
        self.last_error = str(interruption)

    def is_evaluation_due(self, number: int) -> bool:
        """They are spread evenly over the rounds, and the last one follows the last round."""
        aggregator, rounds = self.aggregator, self.aggregator.rounds
        left = aggregator.spending.left(EVALUATION)
        if aggregator.has(EVALUATION, number) or not rounds or number >= rounds:
            return left > 0 or aggregator.has(EVALUATION, number)
        count = aggregator.plan.shares[EVALUATION].reports
        return left > 1 and number * count // rounds > (number - 1) * count // rounds

    def spend(self) -> dict[str, int | float]:
        return self.aggregator.spending.metrics()

    def close_run(self) -> None:
        """Make sure that a run without any payload does not look like a success."""
        if not self.has_trained:
            cause = refusals.explained(self.last_error).removeprefix("flwr-mvu: ") or _NO_UPDATE
            raise self.failure(cause)

    def failure(self, cause: str) -> RuntimeError:
        """Return the error of a run that has trained nothing. It states the spend, too."""
        text = f"flwr-mvu: nothing was trained: {cause}"
        if not self.aggregator.spending.is_unspent:
            rounded_up = np.ceil(self.spend()["mvu-epsilon"] * 1000) / 1000
            text += f" Nodes may have spent epsilon {rounded_up:.3f}."
        logger.error("%s", text)
        return RuntimeError(text)

    def _judge(self, answer: Answer, used: int) -> None:
        """A spent budget is no fault."""
        errors = filter(None, [*answer.errors, answer.failure])
        faults = [error for error in errors if not refusals.is_out_of_budget(error)]
        self.has_trained |= used > 0
        if answer.is_out_of_budget:
            self.last_error = answer.errors[0]
        self._fruitless = self._fruitless + 1 if faults and not used else 0
        if self._fruitless:
            self.last_error = max(faults, key=faults.count)
            lasting, is_late = all(map(refusals.will_repeat, faults)), self._fruitless >= _PATIENCE
            all_failed = self.aggregator.asked_all and not (answer.missing or answer.payloads)
            if (lasting and all_failed) or (is_late and (lasting or not self.has_trained)):
                self.is_hopeless = True
                self.close_run()
                cause = refusals.explained(self.last_error)
                logger.error("flwr-mvu: training stops here, as every reply fails: %s", cause)
        if answer.asked and not (used or self.is_hopeless):
            logger.warning("flwr-mvu: no usable reply this round. The model stays as it is.")


def exact_evaluators(aggregator: Aggregator, link: Link, kind: str, nodes: list[int]) -> list[int]:
    """Return those of the nodes that have shown the mod, and that send metrics without noise."""
    shown = aggregator.readiness.with_the_mod(link, kind, nodes)
    willing = [node for node in shown if not aggregator.sites.said(node).get("blocks")]
    if len(willing) < len(shown):
        log_once(
            "Some nodes block metrics, as real ones do, so they do not evaluate. For a private "
            "evaluation, set mvu-evaluation-share and use example_evaluation_reply."
        )
    return willing


def marked_exact() -> dict[str, int]:
    """Warn of an evaluation without noise, and return the metric that says so in the result."""
    log_once(
        "The nodes' evaluation is exact, and mvu-epsilon does not cover it. For a private one, set "
        "mvu-evaluation-share and use example_evaluation_reply."
    )
    return {"mvu-not-private": 1}
