"""The one driver of a run on the server, from its first hello to its end.

`MVUStrategy` and `LegacyMVUStrategy` translate Flower's two APIs into its calls. An analysis
calls `ask` itself. The driver knows nothing of Flower: it reaches nodes through a `Link`.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.spend import CLIENT, EVALUATION, STATISTICS, TRAINING
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.answers import Answer, answer_key
from flwr_mvu.aggregation.failures import FailureTracker
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.link import Link, Reply
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.resumption import Resumption
from flwr_mvu.aggregation.sampling import NodeSampling, any_nodes
from flwr_mvu.aggregation.training import Training
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.files import PathLike
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.steps.screening import longest_sum
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings, fixed_on_resume
from flwr_mvu.protocol.messages import QUERY, TRAIN, Request
from flwr_mvu.queries.columns import Column
from flwr_mvu.queries.outputs import measures_for
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import SeveralLabels, bins_for
from flwr_mvu.queries.statistics import Columns, Statistics
from flwr_mvu.queries.text import to_text
from flwr_mvu.queries.update import Arrays
from flwr_mvu.wording import counted

_ONLY_NOISE = (
    "the run ended before the adaptive clip had come down to the updates' length, so every mean "
    "was noise. Set mvu-clip-norm below {:.2g}, or spread the devices over more rounds."
)
_MAY_BE_EMPTY = (
    "flwr-mvu: the %s may hold no data at all, as its count is within the noise. Nodes with a "
    "limit hide their failures: try flwr-mvu check there. Or give it a larger share."
)


class RoundMean(NamedTuple):
    """What a round of training gives the server's optimiser."""

    arrays: dict[str, np.ndarray]
    """The trainable arrays plus the mean update. It is empty if no reply was usable."""
    variance: float
    """The variance of the noise in each coordinate of that mean."""
    metrics: dict[str, Any]


class Driver:
    """Runs statistics, training and evaluation within one plan, and keeps the run's state.

    Call `connect` before anything that reaches nodes. A sum whose messages Flower carries has two
    halves: `begin_*` returns the requests, and `finish_*` takes the replies.

    Parameters
    ----------
    plan : Plan
        The run's mechanisms and budget.
    selection : ArraySelection, optional
        Which of the model's arrays are trained. By default, all that can be.
    checkpoint : path, optional
        The file from which the run resumes, and in which it keeps its state.
    fixed_settings : dict, optional
        The settings that a resumed run must keep.
    allows_noisy : bool
        Whether ledgers may pay for training that is too noisy to learn.
    repeats_requests : bool
        False if the link cannot send a request again. Nodes then reserve no budget for the run,
        and keep no reply.

    Attributes
    ----------
    measures
        What a private evaluation measures. By default the model is a classifier.
    resumption
        Without a `checkpoint`, it keeps a default one for a run that has been given an identity.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        selection: ArraySelection | None = None,
        checkpoint: PathLike | None = None,
        fixed_settings: Settings | None = None,
        allows_noisy: bool = False,
        repeats_requests: bool = True,
    ) -> None:
        self.journal = Journal(plan, checkpoint, fixed_settings)
        self.journal.registry.repeats_requests = repeats_requests
        self.checkpoint = self.journal.checkpoint
        self.resumption = Resumption(self.journal)
        self.spending = self.journal.spending
        self.training = Training(self.spending, selection or ArraySelection())
        self.failures = FailureTracker(self.spending)
        self.measures = measures_for(None, {})
        self._aggregator = Aggregator(self.journal, allows_noisy=allows_noisy)
        self._units_on_a_node: float | None = None
        """As the last statistics have found it."""
        self._asked: set[str] = set()
        """The keys of the statistics that this driver has returned."""

    @classmethod
    def from_settings(
        cls, plan: Plan, settings: Settings, *, repeats_requests: bool = True
    ) -> Self:
        """Return the driver of a strategy whose run config gave these `run_settings`."""
        driver = cls(
            plan,
            selection=ArraySelection.from_settings(settings),
            checkpoint=settings["mvu-checkpoint"],
            fixed_settings=fixed_on_resume(settings),
            allows_noisy=settings["mvu-allow-noisy"],
            repeats_requests=repeats_requests,
        )
        driver.begin_run(settings["mvu-rounds"] or None)
        return driver

    @property
    def plan(self) -> Plan:
        """The run's plan. Once the model is known, it has the mechanism that was chosen for it."""
        return self.spending.plan

    @property
    def epsilon(self) -> float:
        """What the run has spent so far, with all that its checkpoint holds."""
        self.journal.load()
        return self.spending.epsilon

    @property
    def rounds(self) -> int | None:
        """The rounds of training in the whole run, if that is known."""
        return self._aggregator.sampler.rounds

    @property
    def evaluates_in_private(self) -> bool:
        """Whether the plan has a share for evaluation."""
        return EVALUATION in self.plan.shares

    @property
    def reply_bytes(self) -> int:
        """The size of the payloads in one reply to the open sum."""
        return self._aggregator.reply_bytes

    @property
    def sums_closed(self) -> int:
        """How many sums this driver has closed. Stored answers do not count."""
        return self._aggregator.sums_closed

    # The run.

    def connect(self, link: Link, min_nodes: int, *, needs_all: bool = False) -> None:
        """Reach nodes through `link`, and wait for `min_nodes` of them before each sum.

        With `needs_all`, a sum that fewer have answered is not closed if it can be resumed.
        """
        self._aggregator.link = link
        self._aggregator.readiness.min_nodes = min_nodes
        self._aggregator.readiness.needs_all = needs_all

    def begin_run(self, rounds: int | None) -> None:
        """Plan for so many rounds of training, and forget how an earlier run has ended."""
        self._aggregator.sampler.rounds = rounds
        self._aggregator.readiness.rounds_left = rounds
        self.training.has_moved = False
        self.failures = FailureTracker(self.spending)

    @contextmanager
    def running(
        self,
        message_type: str = TRAIN,
        identity: Mapping[str, str] | None = None,
        *,
        ends_run: bool = True,
    ) -> Iterator[None]:
        """Load the checkpoint. Free the nodes' reserved budget if the block fails or ends the run.

        After a KeyboardInterrupt the reservation stays, for the run that resumes.

        Parameters
        ----------
        message_type : str
            A type of message that the app handles, for the hellos that a resumed run needs.
        identity : dict, optional
            What training adds to `resumption.identity`.
        ends_run : bool
            False if more is to follow the block.
        """
        aggregator = self._aggregator
        link = aggregator.link
        min_nodes = max(aggregator.readiness.min_nodes, 1)
        with self.resumption.running(link, message_type, min_nodes, identity or {}):
            self.journal.load()
            try:
                yield
            except Exception:
                aggregator.release()
                if not self._has_paid_work():
                    self.resumption.discard()
                raise
            finally:
                self.resumption.holds_paid_work = self._has_paid_work()
                self.checkpoint.gather()
            if ends_run:
                aggregator.release()

    def _has_paid_work(self) -> bool:
        has_results = bool(self.journal.answers) or self.failures.has_trained
        has_paid = has_results or not self.spending.is_unspent
        return self.resumption.has_file and (has_paid or self.resumption.holds_paid_work)

    def note_progress(self, finished_rounds: int) -> None:
        """Have nodes that join from here on reserve only the rounds that are left."""
        self._aggregator.readiness.rounds_left = (self.rounds or 0) - finished_rounds

    def end_training(self, finished_rounds: int) -> None:
        """Make the last finished round the run's last, so that its evaluation is due."""
        self._aggregator.sampler.rounds = finished_rounds

    def end_run(self, *, was_to_train: bool = True, is_evaluated: bool = False) -> None:
        """Say what the run lacks: a private evaluation of its last model, or any training.

        Raises
        ------
        RuntimeError
            If it `was_to_train`, and no round has had a payload.
        """
        if self.evaluates_in_private and not is_evaluated:
            logger.error("flwr-mvu: the last model has no evaluation. The lines above say why.")
        if was_to_train:
            self.failures.check_trained()
            if self.training.threshold and not self.training.has_moved:
                raise self.failures.nothing_trained(_ONLY_NOISE.format(self.training.threshold))

    def has_sum(self, share: str, name: object) -> bool:
        """Return whether the checkpoint holds this sum, finished or open."""
        return self._aggregator.has_sum(share, name)

    def save(self) -> None:
        """Write the checkpoint, if the run has one."""
        self._aggregator.save()

    def save_between_waves(self) -> None:
        """Write it with what has arrived of the open sum, where that is worth its cost."""
        self._aggregator.save_between_waves()

    # Sums that the driver exchanges itself.

    def ask(
        self, query: Query, share: str, name: object = None, arrays: Arrays | None = None
    ) -> Answer | None:
        """Return a noisy sum over all nodes, or None if it has no room. See `Aggregator.ask`."""
        return self._aggregator.ask(query, share, name, arrays)

    def statistics(self, columns: Mapping[str, Column]) -> Statistics:
        """Return private statistics of these columns. See `MVUStrategy.statistics`."""
        plan = self.plan.for_share(STATISTICS)
        query = Columns(columns, counts_itself=plan.unit == CLIENT)
        self._check_question_is_planned(query)
        self.spending.check_training_will_fit()
        with self.running(QUERY, ends_run=False):
            self._check_question_is_planned(query)  # A resumed run has more answers by now.
            answer = self.ask(query, STATISTICS)
            if answer is None:
                raise RuntimeError("flwr-mvu: the budget has no room to ask again for statistics.")
            self._asked.add(answer_key(STATISTICS, None, to_text(query)))
            if self._is_done_with_statistics():
                self.resumption.finish()
        statistics: Statistics = answer.estimate()
        statistics.epsilon = self.spending.metrics()["mvu-epsilon"]
        if statistics.count.low:
            self._units_on_a_node = statistics.count / statistics.nodes
            _warn_of_missing_columns(statistics)
        else:
            self._units_on_a_node = None
            logger.warning(_MAY_BE_EMPTY, "statistics' sum")
        return statistics

    def _is_done_with_statistics(self) -> bool:
        """Return whether the app has had all its questions, and no training is to follow them."""
        has_had_all = len(self._asked) >= self.plan.shares[STATISTICS].reports
        is_all_of_the_plan = self.plan.shares.keys() == {STATISTICS}
        return has_had_all and (is_all_of_the_plan or self.resumption.finished_runs > 0)

    def _check_question_is_planned(self, query: Columns) -> None:
        self.journal.load()
        asked = {key for key, answer in self.journal.answers.items() if answer.share == STATISTICS}
        with_this_one = asked | {answer_key(STATISTICS, None, to_text(query))}
        if len(with_this_one) > self.plan.shares[STATISTICS].reports:
            raise ValueError(
                f"The run has had its {counted(len(asked), 'question')}, on other columns. Ask "
                "for all columns in one call, or plan for more with mvu-questions."
            )

    # A round of training.

    def begin_training(self, number: int, sampling: NodeSampling) -> dict[int, Request] | None:
        """Open a round for the model that `training.open_round` was given.

        Returns
        -------
        dict or None
            The request for each node. It is empty if the round's answer is stored, and None if
            there is no round: too few nodes answer or have budget left, or the run is hopeless.
        """
        if self.failures.is_hopeless:
            return None
        if self.resumption.has_file and not self.checkpoint.awaits_path:
            self.resumption.finish()  # After its statistics, the app runs a loop of its own.
        return self._begin(self.training.query, TRAINING, number, sampling)

    def finish_training(self, replies: Iterable[Reply]) -> RoundMean:
        """Close the round, and return its mean. A hopeless run that trained nothing raises."""
        answer = self._aggregator.finish(replies)
        self._aggregator.forget()
        metrics = self.round_metrics(answer)
        self.failures.note_round(answer, asked_all=self._aggregator.sampler.drew_all)
        if self.failures.is_hopeless:
            metrics["mvu-gave-up"] = 1
        if not answer.usable_payloads:
            return RoundMean({}, 0.0, metrics)
        if self.training.threshold:
            metrics["mvu-threshold"] = self.training.threshold
        variance = self.training.variance_of(answer)
        arrays = self.training.close_round(answer)
        if not arrays:
            metrics["mvu-only-noise"] = 1
        return RoundMean(arrays, variance, metrics)

    def round_metrics(self, answer: Answer | None = None) -> dict[str, Any]:
        """Return a round's counts and the spend so far. Without an answer, the counts are 0."""
        answer = answer or Answer(TRAINING)
        spend = self.spending.metrics()
        counts = {
            "mvu-upload-bytes": answer.payloads * answer.payload_bytes,
            "mvu-payloads": answer.usable_payloads,
            "mvu-dropped": len(answer.errors),
            "mvu-missing": answer.missing,
        }
        return {"mvu-epsilon": spend["mvu-epsilon"], **counts, **_faults_in(answer), **spend}

    # A private evaluation.

    def is_evaluation_due(self, number: int) -> bool:
        """Return whether a private evaluation follows this round.

        They are spread evenly over the rounds, and one is kept for the last.
        """
        if self.has_sum(EVALUATION, number):
            return True
        left = self.spending.reports_left(EVALUATION)
        if not self.rounds or number >= self.rounds:
            return left > 0
        planned = self.plan.shares[EVALUATION].reports
        due_by_now = number * planned // self.rounds
        due_before = (number - 1) * planned // self.rounds
        return left > 1 and due_by_now > due_before

    def begin_evaluation(
        self, number: int, arrays: Arrays, sampling: NodeSampling, *, nodes: int
    ) -> dict[int, Request] | None:
        """Open the private evaluation of a round's model, and return as `begin_training` does.

        The expected number of `nodes` decides how many bins of scores the noise leaves room for.
        """
        plan = self.plan
        units_on_a_node = self._units_on_a_node or plan.mechanism.batch_size * plan.batches
        bins = bins_for(nodes * units_on_a_node, plan.for_share(EVALUATION).deviation(nodes))
        trained = self.training.without_excluded(arrays)
        query = self.measures.scoring(trained, bins, counts_itself=plan.unit == CLIENT)
        return self._begin(query, EVALUATION, number, sampling)

    def finish_evaluation(self, replies: Iterable[Reply]) -> dict[str, Any] | None:
        """Close a private evaluation, and return its metrics. If there are none, log why."""
        answer = self._aggregator.finish(replies)
        self._aggregator.forget()
        if answer.values is None:
            if answer.asked:
                logger.error("flwr-mvu: there is no evaluation: %s", answer.cause)
            return None
        try:
            scores = answer.estimate()
        except SeveralLabels as error:
            logger.error("flwr-mvu: there is no evaluation: %s", error)
            return None
        if not scores["count-low"]:
            logger.warning(_MAY_BE_EMPTY, "evaluation")
        counts = {"mvu-payloads": answer.payloads, **_faults_in(answer)}
        return {**scores, **counts, **self.spending.metrics()}

    def _begin(
        self, query: Query, share: str, number: int, sampling: NodeSampling
    ) -> dict[int, Request] | None:
        mechanism = self.plan.mechanism
        sums_gradients = share == TRAINING and mechanism.adjacency == ADD_REMOVE
        longest = longest_sum(mechanism.divisor) if sums_gradients else None
        try:
            return self._aggregator.begin(query, share, number, sampling=sampling, longest=longest)
        except Interrupted as interruption:
            self.failures.note_interruption(interruption)
            return None

    # An evaluation without noise.

    def exact_evaluators(self, message_type: str, sampling: NodeSampling) -> list[int]:
        """Return the nodes for an exact evaluation, or none if too few connect in time.

        Of the strategy's choice, those remain that show the mod to a hello of `message_type`, and
        do not block metrics.
        """
        link = self._aggregator.link
        readiness = self._aggregator.readiness
        needed = max(sampling.minimum, readiness.min_nodes)
        connected = link.wait(needed)
        name = self.journal.registry.name
        protected = [node for node in connected if name(node) not in self.spending.unprotected]
        if len(connected) < needed or len(protected) < sampling.minimum:
            return []
        lot = partial(any_nodes, lambda: protected)
        may_be_asked = set(protected)
        chosen = [node for node in sampling.choose(lot) if node in may_be_asked]
        shown = readiness.with_the_mod(link, message_type, chosen)
        willing = [node for node in shown if not self.journal.registry.profile(node).get("blocks")]
        if len(willing) < len(shown):
            log_once(
                "Some nodes block metrics, as real ones do, so they do not evaluate. For a private "
                "evaluation, set mvu-evaluation-share and use example_evaluation_reply."
            )
        return willing


def marked_exact(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Warn of an evaluation without noise, and return its metrics with a mark that says so."""
    log_once(
        "The nodes' evaluation is exact, and mvu-epsilon does not cover it. For a private one, set "
        "mvu-evaluation-share and use example_evaluation_reply."
    )
    return {**metrics, "mvu-not-private": 1}


def _faults_in(answer: Answer) -> dict[str, list[int]]:
    """Return the metric that names a sum's faulty nodes, if it has any."""
    return {"mvu-faulty-nodes": answer.faulty[:MAX_NAMED_NODES]} if answer.faulty else {}


def _warn_of_missing_columns(statistics: Statistics) -> None:
    count = statistics.count
    empty = [name for name, column in statistics.items() if column.missing.high >= count]
    if empty:
        logger.warning("flwr-mvu: these columns may be all missing: %s", ", ".join(empty))
