"""The server strategy."""

import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.spend import CLIENT, EVALUATION, EXAMPLE, PERSON, STATISTICS, TRAINING
from flwr_mvu.aggregation.aggregator import Aggregator
from flwr_mvu.aggregation.answers import Answer, answer_key
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.training import Training, exact_evaluators, marked_exact
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.files import PathLike
from flwr_mvu.flower.records import replaced, to_record, view_arrays, with_request
from flwr_mvu.flower.server.auto_step import ROUNDS, VARIANCE
from flwr_mvu.flower.server.inner import GridView, check_inner
from flwr_mvu.flower.server.link import DEFAULT_TIMEOUT, GridLink, read_replies
from flwr_mvu.flower.server.rounds import Evaluate, Rounds
from flwr_mvu.flower.server.wrapped import InnerStrategy
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import decisive, plan_from, run_settings
from flwr_mvu.queries.columns import Column, Number
from flwr_mvu.queries.outputs import Target, measures_for
from flwr_mvu.queries.query import Query
from flwr_mvu.queries.scoring import SeveralLabels, bins_for
from flwr_mvu.queries.statistics import Columns, Statistics
from flwr_mvu.queries.text import to_text

_OWN_START = (
    "The start method of {} cannot resume from a checkpoint, so nothing was spent. Leave the "
    "checkpoint out, or move that method's work into evaluate_fn or aggregate_train."
)
_NOBODY = (
    "flwr-mvu: the %s may hold no data at all, as its count is within the noise. Nodes with a "
    "limit hide their failures: try flwr-mvu check there. Or give it a larger share."
)


class MVUStrategy(Strategy):
    """Decodes the mean of private payloads for an inner strategy, and counts each node's spend.

    Parameters
    ----------
    strategy : FedAutoStep, FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad or a subclass
        Sets the sampling and the server's step. It sees one reply: the model plus the mean update.
    mechanism, budget, batches, devices
        As given to `MVUMod`. Nodes that are out of budget are no longer sampled.
    unit : "example" or "person"
        With add-remove adjacency: the run config's `mvu-unit`.
    exclude : names or shell-style patterns
        Arrays that are not trained, such as frozen layers. The server keeps its own. "!pattern"
        trains arrays although another pattern matches them, or they look constant or tied.
    tied : dict, optional
        From the name of an array or module to that of another, which is the same parameter.
    include_running_stats : bool
        Also privatise BatchNorm's running statistics. Variances are kept non-negative.
    checkpoint : path, optional
        A file that holds each answer and round. If it exists, the run resumes from it.
    """

    def __init__(
        self,
        strategy: FedAvg,
        mechanism: Mechanism,
        budget: Budget | None = None,
        *,
        exclude: Collection[str] = (),
        tied: Mapping[str, str] | None = None,
        include_running_stats: bool = False,
        checkpoint: PathLike | None = None,
        batches: int = 1,
        devices: int | None = None,
        unit: str = EXAMPLE,
    ) -> None:
        check_inner(strategy, FedAvg)
        self._inner, self._wrapped = strategy, InnerStrategy(strategy)
        per_person = checks.choice("unit", unit, (EXAMPLE, PERSON)) == PERSON
        plan = Plan(mechanism, budget, batches, devices, per_person)
        self._selection = ArraySelection(exclude, tied, include_running_stats)
        self._follow(Journal(plan, checkpoint))
        self._measures, self._arrays = measures_for(None, {}), ArrayRecord()
        self._timeout: float | None = DEFAULT_TIMEOUT
        self._sent: list[Message] = []
        self._units_on_a_node: float | None = None

    def _follow(self, journal: Journal, rounds: int | None = None) -> None:
        self._aggregator = Aggregator(journal)
        self._aggregator.rounds = self._aggregator.readiness.rounds_left = rounds
        self._training = Training(self._aggregator, self._selection)

    @classmethod
    def from_run_config(
        cls,
        strategy: FedAvg,
        run_config: Mapping[str, object],
        *,
        target: Target | None = None,
        metrics: Mapping[str, Number] | None = None,
    ) -> "MVUStrategy":
        """Build the strategy from `mvu-*` keys, to match `MVUMod()` without arguments.

        For private evaluation, `target` gives the classes, or the bounds of a regression. A list
        or a dict of them is for several labels or outputs. `metrics` gives the bounds of the app's
        own metrics. With neither, the model is a classifier.
        """
        plan = plan_from(settings := run_settings(run_config))
        own: dict[str, Any] = {"batches": plan.batches, "devices": plan.devices}
        own |= ArraySelection.arguments(settings) | {"checkpoint": settings["mvu-checkpoint"]}
        built = cls(strategy, mechanism=plan.mechanism, budget=plan.budget, **own)
        journal = Journal(plan, settings["mvu-checkpoint"], decisive(settings))
        built._follow(journal, settings["mvu-rounds"] or None)
        built._aggregator.allows_noisy = settings["mvu-allow-noisy"]
        built._training.app_settings = {k: v for k, v in run_config.items() if k not in settings}
        built._measures = measures_for(target, metrics or {})
        if EVALUATION in plan.shares and not strategy.fraction_evaluate:
            raise ValueError("mvu-evaluation-share needs a fraction_evaluate above 0.")
        return built

    def summary(self) -> None:
        """Log the inner strategy's settings. The guarantee follows once the model is known."""
        self._inner.summary()

    def statistics(
        self, grid: Grid, columns: Mapping[str, Column], timeout: float = DEFAULT_TIMEOUT
    ) -> Statistics:
        """Return private statistics of the nodes' tables.

        `columns` gives each name a `Number`, a `Category` or a `Vector`, from public knowledge or
        from earlier answers. A run has `mvu-questions` such questions, which split
        `mvu-statistics-share` equally. To ask one again, as after a resume, costs nothing.
        """
        aggregator, plan = self._aggregator, self._aggregator.plan.for_share(STATISTICS)
        query = Columns(columns, plan.unit == CLIENT)
        aggregator.journal.load()
        asked = {key for key, answer in aggregator.answers.items() if answer.share == STATISTICS}
        is_new = answer_key(STATISTICS, None, to_text(query)) not in asked
        if len(asked) + is_new > plan.shares[STATISTICS].reports:
            raise ValueError(
                f"The run has had its {len(asked)} question(s), on other columns. Ask for all "
                "columns in one call, or plan for more with mvu-questions."
            )
        with aggregator.running(self._link(grid, timeout), ends=False):
            if not (answer := aggregator.ask(query, STATISTICS)):
                raise RuntimeError("flwr-mvu: the budget has no room to ask again for statistics.")
        found: Statistics = answer.estimate()
        found.epsilon = self._training.spend()["mvu-epsilon"]
        self._units_on_a_node = found.count / found.nodes if found.count.low else None
        if not found.count.low:
            logger.warning(_NOBODY, "statistics' sum")
        elif empty := [n for n, each in found.items() if each.missing.high >= found.count]:
            logger.warning("flwr-mvu: these columns may be all missing: %s", ", ".join(empty))
        return found

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return messages for nodes that have budget left, or none if too few have."""
        inner, training, self._arrays = self._inner, self._training, arrays
        query = training.open_round(view_arrays(arrays))
        if not inner.fraction_train or training.is_hopeless:
            return []
        self._wrapped.open_round(trainable := to_record(training.model.trainable()))

        def drafts(chosen: Grid) -> list[Message]:
            found = self._wrapped.configure_train(server_round, arrays, trainable, config, chosen)
            for message in found:
                message.content = RecordDict({**message.content, inner.arrayrecord_key: arrays})
            return found

        sample = inner.fraction_train, inner.min_train_nodes
        messages = self._begin(grid, query, TRAINING, server_round, drafts, *sample)
        if messages and is_dry_run() and EVALUATION in self._aggregator.plan.shares:
            return self.configure_evaluate(sys.maxsize, arrays, ConfigRecord(), grid)[:1] + messages
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Return the next model, which is the same if no reply was usable, and the metrics."""
        answer = self._aggregator.finish(read_replies(replies, self._sent))
        (averaged, counted), trained, metrics = self._training.close_round(answer), None, None
        if averaged:
            request, mean = self._a_request(MessageType.TRAIN), to_record(averaged)
            variance = (
                answer.variance / answer.payloads / self._aggregator.plan.mechanism.divisor**2
            )
            facts = {VARIANCE: variance, ROUNDS: self._aggregator.rounds or 0}
            trained, metrics = self._wrapped.step(server_round, request, mean, facts, self._whole)
        return self._whole(trained), MetricRecord({**(metrics or {}), **counted})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return the inner strategy's messages, or none if too few nodes connect in time."""
        inner, aggregator, plan = self._inner, self._aggregator, self._aggregator.plan
        fraction, least = inner.fraction_evaluate, max(inner.min_evaluate_nodes, 1)
        drafts = partial(self._wrapped.configure_evaluate, server_round, arrays, config)
        if fraction and EVALUATION not in plan.shares:
            needed = max(least, inner.min_available_nodes)
            link = self._link(grid, self._timeout)
            connected = link.wait(needed)
            nodes = [node for node in connected if str(node) not in aggregator.spending.unprotected]
            if len(connected) < needed or len(nodes) < least:
                return []
            drafted = {m.metadata.dst_node_id: m for m in drafts(_only(grid, nodes), fraction)}
            kind = MessageType.TRAIN if inner.fraction_train else MessageType.EVALUATE
            return [drafted[node] for node in exact_evaluators(aggregator, link, kind, [*drafted])]
        if not (fraction and self._training.is_evaluation_due(server_round)):
            return []
        count = max(int(len(list(grid.get_node_ids())) * fraction), least)
        units = count * (self._units_on_a_node or plan.mechanism.batch_size * plan.batches)
        bins = bins_for(units, plan.for_share(EVALUATION).deviation(count))
        left_out = self._training.model.query.excluded if self._training.has_begun else ()
        trained = {name: a for name, a in view_arrays(arrays).items() if name not in left_out}
        query = self._measures.scoring(trained, bins, plan.unit == CLIENT)
        return self._begin(grid, query, EVALUATION, server_round, drafts, fraction, least)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the metrics. Unusable replies do not end the run."""
        if EVALUATION not in self._aggregator.plan.shares:
            try:
                metrics = self._wrapped.aggregate_evaluate(server_round, list(replies))
            except (InconsistentMessageReplies, ZeroDivisionError, ValueError, TypeError) as error:
                logger.warning("flwr-mvu: skipping this round's evaluation: %r", error)
                return None
            return metrics and MetricRecord({**metrics, **marked_exact()})
        answer = self._aggregator.finish(read_replies(replies, self._sent))
        self._aggregator.forget()
        if answer.values is None:
            if answer.asked:
                logger.error("flwr-mvu: there is no evaluation: %s", answer.cause)
            return None
        try:
            found = answer.estimate() | {"mvu-payloads": answer.payloads} | self._training.spend()
        except SeveralLabels as error:
            logger.error("flwr-mvu: there is no evaluation: %s", error)
            return None
        if not found["count-low"]:
            logger.warning(_NOBODY, "evaluation")
        return self._wrapped.pass_on(server_round, self._a_request(MessageType.EVALUATE), found)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Evaluate | None = None,
        **more: Any,
    ) -> Result:
        """Run as Flower's strategies do, but end early with the last model if too few nodes remain.

        `timeout` also bounds the wait for nodes to connect. A subclass's own `start` is called, and
        gets `more`. This raises `RuntimeError` if a site is not ready, if ledgers would pay for a
        run that is too noisy to learn, or if nothing is trained.
        """
        inner, aggregator, has_own = self._inner, self._aggregator, self._wrapped.has_own_start
        aggregator.rounds = aggregator.readiness.rounds_left = num_rounds
        self._training.begin_run()
        self._timeout, link = timeout, self._link(grid, timeout)
        logger.info("Starting %s around %s:", type(self).__name__, type(inner).__name__)
        given: dict[str, Any] = {"train_config": train_config, "evaluate_config": evaluate_config}
        given = {k: v for k, v in (given | {"evaluate_fn": evaluate_fn}).items() if v is not None}
        if more and not has_own:
            raise TypeError(f"start() takes no argument {min(more)!r}.")
        if has_own and aggregator.journal.checkpoint.path:
            raise ValueError(_OWN_START.format(type(inner).__name__))

        def send(messages: Iterable[Message], timeout: float | None = None) -> Iterable[Message]:
            return link.send(messages, timeout, aggregator.reply_bytes, aggregator.save)

        with aggregator.running(link):
            if has_own:
                given |= more | ({} if timeout == DEFAULT_TIMEOUT else {"timeout": timeout})
                result = self._wrapped.start(self, grid, send, initial_arrays, num_rounds, **given)
            else:
                result = Result(initial_arrays)
                Rounds(self, inner, self._training, grid, send, result, **given).run(num_rounds)
            history = result.train_metrics_clientapp
            if inner.fraction_train and not history and aggregator.spending.counts.passes():
                history[1] = MetricRecord(self._training.close_round(Answer(TRAINING))[1])
            if last := max(history, default=0):  # A sum that was cut short has spent too.
                aggregator.spending.restate(history[last])
            is_evaluated = last in result.evaluate_metrics_clientapp
            if EVALUATION in aggregator.plan.shares and not is_evaluated:
                logger.error("flwr-mvu: the last model has no evaluation. The lines above say why.")
            if inner.fraction_train and num_rounds:
                self._training.close_run()
        return result

    def _begin(
        self,
        grid: Grid,
        query: Query,
        share: str,
        number: int,
        drafts: Callable[[Grid], list[Message]],
        fraction: float,
        least: int,
    ) -> list[Message]:
        """Open a sum, and put its requests into the messages that the inner strategy drafts."""
        aggregator, self._sent = self._aggregator, []
        link = aggregator.link = self._link(grid, self._timeout)

        def select(nodes: list[int]) -> list[int]:
            drafted = {each.metadata.dst_node_id: each for each in drafts(_only(grid, nodes))}
            others = list(drafted.keys() - nodes)  # A subclass may choose its own.
            shown = {*nodes, *aggregator.shown_among(others)}
            link.drafts = {node: each for node, each in drafted.items() if node in shown}
            return list(link.drafts)

        try:
            requests = aggregator.begin(
                query,
                share,
                number,
                wanted=lambda n: int(n * fraction),
                minimum=least,
                select=select,
            )
        except Interrupted as error:
            self._training.note(error)
            return []
        for node, request in (requests or {}).items():
            self._sent.append(message := link.drafts[node])
            message.content = with_request(message.content, request, link.config_key)
        return list(self._sent)

    def _link(self, grid: Grid, timeout: float | None) -> GridLink:
        self._aggregator.readiness.min_nodes = self._inner.min_available_nodes
        return GridLink(grid, timeout, self._inner.configrecord_key)

    def _a_request(self, kind: str) -> Message:
        """Return a message to which the inner strategy's one reply can refer."""
        return self._sent[0] if self._sent else Message(RecordDict(), 0, kind)

    def _whole(self, trained: ArrayRecord | None) -> ArrayRecord:
        changes = self._training.model.changes(view_arrays(trained)) if trained else {}
        return replaced(self._arrays, changes)


def _only(grid: Grid, nodes: list[int]) -> Grid:
    """Return a grid whose nodes are already chosen, so that sampling cannot wait."""
    return cast(Grid, GridView(grid, get_node_ids=lambda: nodes))
