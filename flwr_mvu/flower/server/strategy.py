"""`MVUStrategy`, which translates Flower's Message API for the driver."""

import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.spend import EXAMPLE, PERSON
from flwr_mvu.aggregation.driver import Driver, marked_exact
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.sampling import Lot
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.files import PathLike
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.device_grid import record_run
from flwr_mvu.flower.local_grid import PrivateRun, check_can_have
from flwr_mvu.flower.records import replaced, view_arrays
from flwr_mvu.flower.server import traffic
from flwr_mvu.flower.server.auto_step import PAYLOADS, ROUNDS, VARIANCE
from flwr_mvu.flower.server.building import built_around, has_driver
from flwr_mvu.flower.server.downloads import Downloads
from flwr_mvu.flower.server.drafting import Drafting
from flwr_mvu.flower.server.identity import (
    identity_of_config,
    identity_of_strategy,
    identity_of_training,
)
from flwr_mvu.flower.server.inner import InnerStrategy, model_in
from flwr_mvu.flower.server.link import DEFAULT_TIMEOUT, GridLink, read_replies
from flwr_mvu.flower.server.outgoing import Gate
from flwr_mvu.flower.server.own_state import StrategyState
from flwr_mvu.flower.server.rounds import EvaluateFn, RoundLoop
from flwr_mvu.flower.server.snapshots import AS_SENT
from flwr_mvu.flower.server.step import Step, check_sent, mean_sent, with_counts
from flwr_mvu.flower.server.supported import check_supported
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.own_mechanism import OwnMechanism
from flwr_mvu.plans.plan import Plan
from flwr_mvu.queries.columns import Column, Number
from flwr_mvu.queries.outputs import Target, measures_for
from flwr_mvu.queries.statistics import Statistics


class MVUStrategy(Strategy):
    """Decodes the mean of private payloads for an inner strategy, and counts each node's spend.

    It is the server's side of `MVUMod`. Give both the same mechanism, `batches` and `devices`, or
    build both from the run config, with `MVUMod()` and `MVUStrategy.from_run_config`.

    Parameters
    ----------
    strategy : FedAutoStep, FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx or a subclass
        Sets the sampling and the server's step. It gets one reply: the model plus the mean update,
        in which all clients weigh equally. A subclass sees the whole model and the whole grid.
        docs/guide.md says what it can do.
    mechanism : Mechanism
        The same as the mod's, such as `MVUMechanism.for_budget(...)`.
    budget : Budget, optional
        Nodes whose reports have filled it are not asked again. Without one, the spend is counted
        and nothing is stopped.
    exclude : names or shell-style patterns
        Arrays that are not trained, such as frozen layers. The server keeps its own. "!pattern"
        trains arrays although another pattern matches them, or they look constant or tied.
    tied : dict, optional
        From the name of an array or module to that of another, which is the same parameter.
    include_running_stats : bool
        Also privatise BatchNorm's running statistics. They are averaged, and no optimiser moves
        them. Variances are kept non-negative.
    checkpoint : path, optional
        A file that holds each answer and round. If it exists, the run resumes from it. By default
        a run has one wherever nodes have ledgers. See docs/recovery.md.
    batches : int
        The number of disjoint batches of examples or devices that reports take in turn.
    devices : int, optional
        For simulation: the number of devices that each node hosts.
    unit : "example" or "person"
        What add-remove adjacency protects. It must be the run config's `mvu-unit`.

    Raises
    ------
    ValueError
        If the strategy cannot be wrapped, or an argument is bad.

    Notes
    -----
    Each round's train metrics have these keys:

    - `mvu-epsilon`: at least what any node has spent, at the budget's delta or else at 1e-5.
    - `mvu-pure-epsilon`: the same at delta 0, if all that was spent has a pure epsilon.
    - `mvu-renyi-epsilon`: the same by Renyi DP, if the accountant is the tight one.
    - `mvu-local-epsilon` and `mvu-colluders`: in a secure sum, the epsilon without its assumption,
      and that assumption.
    - `mvu-payloads`: the payloads in the mean.
    - `mvu-upload-bytes`: the size of the round's accepted payloads together.
    - `mvu-download-bytes`: the size of the model as it went to all of the round's nodes together,
      with every repeat. A private evaluation's metrics have their own.
    - `mvu-dropped`: the replies that were errors or invalid.
    - `mvu-faulty-nodes`: if there are any, the ids of up to 20 nodes whose replies no honest node
      could have sent.
    - `mvu-gave-up`: 1 in the last round of a run that has stopped because every reply fails.
    - `mvu-missing`: the nodes that did not reply, or that the SuperLink found dead. Their reports
      count as spent.
    - `mvu-epsilon-of-others`: only if some nodes stand apart, by raw updates or by a spend far
      above the rest. The log names them, and this is the largest epsilon without them.
    - `mvu-unknown-ledgers`: the nodes that were asked and have never told their earlier spend.
      Only a checkpoint of an earlier release can have any.
    - `mvu-raw-updates`: the nodes that showed the mod, and later replied without it. They are not
      asked again, and `mvu-epsilon` is infinite.
    - `mvu-rate`: with `FedAutoStep`, the round's learning rate.
    - `mvu-threshold`: with `mvu-adaptive-clip`, the length at which the round has clipped.
    - `mvu-only-noise`: 1 if that was so large that the round's mean was not used.

    Examples
    --------
    >>> from flwr_mvu import Budget, FedAutoStep, MVUMechanism, MVUStrategy
    >>> budget = Budget(1.0, 1e-5, accountant="tight")
    >>> mechanism = MVUMechanism.for_budget(
    ...     budget, reports=60, adjacency="add-remove", batch_size=6000
    ... )
    >>> strategy = MVUStrategy(FedAutoStep(fraction_evaluate=0.0), mechanism, budget)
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
        check_supported(strategy, FedAvg)
        of_a_subclass = vars(self).keys() - {"_driver"}
        if not has_driver(self):
            settings = run_settings({"mvu-unit": checks.choice("unit", unit, (EXAMPLE, PERSON))})
            plan = terms_from(settings, own=OwnMechanism(mechanism, budget, batches, devices))
            selection = ArraySelection(exclude, tied, include_running_stats)
            self._driver = Driver(plan, selection=selection, checkpoint=checkpoint)
        self._strategy = strategy
        self._inner = InnerStrategy(strategy)
        if not self._inner.has_own_start:
            self._driver.resumption.identity = identity_of_strategy(self._driver, strategy)
        self._app_settings: dict[str, object] = {}
        """The keys of the run config that are the app's own."""
        self._timeout: float | None = DEFAULT_TIMEOUT
        self._arrays = ArrayRecord()
        """The model with which the current round began."""
        self._sent: list[Message] = []
        """The messages of the open sum."""
        self._gate = Gate()
        self._downloads = Downloads(self._driver)
        self._bytes_before_the_sum = 0
        of_this_class = {*vars(self), "_strategy_state"} - of_a_subclass
        self._strategy_state = StrategyState(strategy, self, of_this_class)

    @classmethod
    def from_run_config(
        cls,
        strategy: FedAvg,
        run_config: Mapping[str, object],
        *,
        target: Target | None = None,
        metrics: Mapping[str, Number] | None = None,
        mechanism: Mechanism | None = None,
        budget: Budget | None = None,
    ) -> Self:
        """Build the strategy from the `mvu-*` keys of the run config, as the mod builds itself.

        Statistics, private evaluation, a sample rate, secure sums and `mvu-download-bits` need
        this constructor.

        Parameters
        ----------
        strategy : FedAvg or a subclass
            As for the constructor.
        run_config : dict
            The run config, `context.run_config`. docs/configuration.md lists the keys.
        target : Category, Number, or a list or a dict of them, optional
            For a private evaluation: the classes, or the bounds of a regression. A list or a dict
            is for several labels or outputs. With neither this nor `metrics`, the model is a
            classifier.
        metrics : dict of Number, optional
            For a private evaluation: the bounds of the app's own metrics.
        mechanism : Mechanism, optional
            To match `MVUMod(mechanism, budget)`. It sets the noise of training, in place of the
            keys that would choose a mechanism.
        budget : Budget, optional
            The budget that goes with `mechanism`.

        Raises
        ------
        ValueError
            If a key is unknown, missing or bad.

        Examples
        --------
        >>> from flwr_mvu import Category, FedAutoStep, MVUStrategy
        >>> run_config = {
        ...     "mvu-epsilon": 3.0,
        ...     "mvu-rounds": 30,
        ...     "mvu-examples": 5000,
        ...     "mvu-evaluation-share": 0.2,
        ... }
        >>> strategy = MVUStrategy.from_run_config(
        ...     FedAutoStep(), run_config, target=Category(["benign", "malignant"])
        ... )
        """
        settings = run_settings(run_config)
        own = None
        if mechanism is not None:
            devices = settings["mvu-devices"] or None
            own = OwnMechanism(mechanism, budget, settings["mvu-batches"], devices)
        elif budget is not None:
            raise ValueError("budget needs a mechanism. Pass one, or set mvu-epsilon instead.")
        plan = terms_from(settings, own=own)
        driver = Driver.from_settings(plan, settings)
        driver.measures = measures_for(target, metrics or {})
        built = built_around(
            driver,
            cls,
            strategy,
            checkpoint=settings["mvu-checkpoint"],
            batches=plan.batches,
            devices=plan.devices,
        )
        if driver.evaluates_in_private and not strategy.fraction_evaluate:
            raise ValueError("mvu-evaluation-share needs a fraction_evaluate above 0.")
        built._downloads = Downloads(driver, settings["mvu-download-bits"])
        built._app_settings = {key: run_config[key] for key in run_config if key not in settings}
        driver.resumption.add_to_identity(identity_of_config({**run_config, **settings}))
        return built

    @property
    def plan(self) -> Plan:
        """The run's `mechanism`, `budget` and `unit`.

        Where the run config leaves the choice of mechanism open, it is final once training begins.

        Examples
        --------
        >>> from flwr_mvu import FedAutoStep, MVUStrategy
        >>> run_config = {"mvu-epsilon": 3.0, "mvu-rounds": 30, "mvu-examples": 5000}
        >>> plan = MVUStrategy.from_run_config(FedAutoStep(), run_config).plan
        >>> plan.budget.epsilon, plan.unit, plan.mechanism.adjacency
        (3.0, 'example', 'add-remove')
        """
        return self._driver.plan

    @property
    def epsilon(self) -> float:
        """What the run has spent so far, as the metric `mvu-epsilon` states it.

        It covers statistics, training and evaluation, and all that a checkpoint holds. Read it in
        `evaluate_fn` to follow the spend. Without noise, it is infinite from the first report on.

        Examples
        --------
        >>> from flwr_mvu import FedAutoStep, MVUStrategy
        >>> run_config = {"mvu-epsilon": 3.0, "mvu-rounds": 30}
        >>> MVUStrategy.from_run_config(FedAutoStep(), run_config).epsilon
        0.0
        """
        return self._driver.epsilon

    def summary(self) -> None:
        """Log the inner strategy's settings. The guarantee follows once the model is known."""
        self._strategy.summary()

    def statistics(
        self, grid: Grid, columns: Mapping[str, Column], timeout: float = DEFAULT_TIMEOUT
    ) -> Statistics:
        """Return private statistics of the nodes' tables. See docs/analysis.md.

        A run has `mvu-questions` such questions, which split `mvu-statistics-share` equally. To
        ask one again, as after a resume, costs nothing. The nodes answer with
        `example_statistics_reply`.

        Parameters
        ----------
        grid : Grid
            Flower's way to the nodes.
        columns : dict
            For each column's name a `Number`, a `Category` or a `Vector`. Take their bounds and
            values from public knowledge, or from earlier answers.
        timeout : float
            In seconds, for nodes to connect and to answer.

        Returns
        -------
        Statistics
            A summary of each column by its name, the `count` of units, and the `epsilon` so far.

        Raises
        ------
        ValueError
            If the run has no share for statistics, or has had all its questions.
        RuntimeError
            If a node is not ready, or there is no answer.

        Examples
        --------
        >>> from flwr.clientapp import ClientApp
        >>> from flwr_mvu import FedAutoStep, LocalGrid, MVUMod, MVUStrategy, Number
        >>> from flwr_mvu import example_statistics_reply
        >>> client = ClientApp(mods=[MVUMod()])
        >>> @client.query()
        ... def query(message, context):
        ...     return example_statistics_reply(message, [{"age": 30}, {"age": 70}] * 5000)
        >>> run_config = {"mvu-epsilon": 3.0, "mvu-examples": 10_000, "mvu-statistics-share": 1.0}
        >>> strategy = MVUStrategy.from_run_config(FedAutoStep(), run_config)
        >>> grid = LocalGrid(client, 2, run_config)
        >>> statistics = strategy.statistics(grid, {"age": Number(0, 110)})
        >>> round(statistics["age"].mean), round(strategy.epsilon)
        (50, 3)
        """
        self._connect(grid, timeout)
        return self._driver.statistics(columns)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
        **more: Any,
    ) -> Result:
        """Run as Flower's strategies do, but end early with the last model if too few nodes remain.

        It stops before anything is spent if the run cannot work, and warns if the run is longer
        than its budget. It asks at most 1,024 nodes, or for 256 MB of payloads, in one wave.

        If the inner strategy's subclass has a `start` of its own, that one is called. Its loop
        cannot end early, so rounds past the budget train nothing. It cannot resume either, so it
        has no default checkpoint, and any other is refused.

        Parameters
        ----------
        grid : Grid
            Flower's way to the nodes.
        initial_arrays : ArrayRecord
            The first model. The result keeps its keys, shapes and dtypes.
        num_rounds : int
            The rounds of the whole run, with those that a checkpoint holds.
        timeout : float
            In seconds, for nodes to connect and for each wave. A wave's messages expire with it.
        train_config, evaluate_config : ConfigRecord, optional
            What the nodes' handlers get beside the model.
        evaluate_fn : callable, optional
            Takes a round's number and its model, and may return a MetricRecord. It is called on
            the server, before the first round and after each one.
        **more
            Further arguments for a subclass's own `start`.

        Returns
        -------
        Result
            Flower's result: the last model, and each round's metrics.

        Raises
        ------
        RuntimeError
            If a site is not ready, if ledgers would pay for a run that is too noisy to learn, or
            whenever nothing was trained. Also if three rounds were paid for and gave nothing. The
            error's `result` then has the last model.
        ValueError
            If the checkpoint is damaged, or is from another run.

        Examples
        --------
        >>> import numpy as np
        >>> from flwr.app import ArrayRecord, Message, RecordDict
        >>> from flwr.clientapp import ClientApp
        >>> from flwr_mvu import FedAutoStep, LocalGrid, MVUMod, MVUStrategy
        >>> client = ClientApp(mods=[MVUMod()])
        >>> @client.train()
        ... def train(message, context):
        ...     return Message(RecordDict({"arrays": ArrayRecord([np.ones(4)])}), reply_to=message)
        >>> run_config = {"mvu-epsilon": 8.0, "mvu-rounds": 3}
        >>> strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), run_config)
        >>> grid = LocalGrid(client, 10, run_config)
        >>> result = strategy.start(grid, ArrayRecord([np.zeros(4)]), 3)
        >>> round(result.train_metrics_clientapp[3]["mvu-epsilon"])
        8
        """
        driver = self._driver
        driver.begin_run(num_rounds)
        self._timeout = timeout
        link = self._connect(grid, timeout)
        logger.info("Starting %s around %s:", type(self).__name__, type(self._strategy).__name__)
        self._check_start(more)
        if self._strategy.fraction_evaluate:  # Or the run would fail after its first round.
            check_can_have(grid, self._strategy.min_evaluate_nodes)

        def send(messages: Iterable[Message], timeout: float | None = None) -> Iterable[Message]:
            messages = self._gate.checked(messages)
            if not self._inner.has_own_start:  # A subclass of this class may have written new ones.
                self._sent = messages
            reply_bytes = driver.reply_bytes
            save = driver.save_between_waves
            return link.send(messages, timeout, reply_bytes=reply_bytes, between_waves=save)

        optional = {
            "train_config": train_config,
            "evaluate_config": evaluate_config,
            "evaluate_fn": evaluate_fn,
        }
        given: dict[str, Any] = {key: value for key, value in optional.items() if value is not None}
        hello_type = MessageType.TRAIN if self._strategy.fraction_train else MessageType.EVALUATE
        identity = identity_of_training(initial_arrays, num_rounds, train_config)
        with driver.running(hello_type, identity), self._downloads.running():
            if self._inner.has_own_start:
                given |= more
                if timeout != DEFAULT_TIMEOUT:
                    given["timeout"] = timeout
                guarded = self._gate.around(grid)
                result = self._inner.start(self, guarded, send, initial_arrays, num_rounds, given)
            else:
                loop = RoundLoop(
                    self,
                    self._inner,
                    self._strategy_state,
                    driver,
                    grid,
                    send,
                    initial_arrays,
                    **given,
                )
                result = loop.run(num_rounds, self._app_settings)
            self._end_run(result, num_rounds)
        record_run(grid, PrivateRun(result, self.plan, self.epsilon))
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return messages for nodes that have budget left, or none if too few have.

        `start` calls this in each round. The messages count as spent from here on.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        arrays : ArrayRecord
            The current model.
        config : ConfigRecord
            What the nodes' handlers get beside it.
        grid : Grid
            Flower's way to the nodes.
        """
        driver = self._driver
        strategy = self._strategy
        self._arrays = arrays
        driver.training.open_round(view_arrays(arrays))
        link = self._connect(grid, self._timeout)

        def configure(lot: Lot) -> list[Message]:
            guarded = self._gate.around(grid)
            drafts = self._inner.configure("train", server_round, arrays, config, guarded, lot)
            for model, _ in _models_in(drafts):
                check_sent(driver.training.query.shapes, view_arrays(model))
            return drafts

        drafting = Drafting(link, configure)
        trains = bool(strategy.fraction_train or drafting.draft())  # A schedule may begin with 0.
        self._downloads.open_round(server_round, arrays, trains=trains)
        self._bytes_before_the_sum = self._downloads.sent_bytes
        sampling = drafting.sampling(strategy.min_train_nodes)
        requests = driver.begin_training(server_round, sampling) if trains else None
        if requests is not None:
            drafting.draft()  # The answer may be stored.
        self._inner.vain_round = server_round if link.drafts and requests is None else 0
        self._gate.admit(MessageType.TRAIN, requests or {})
        self._sent = link.drafts_with(requests or {})
        messages = list(self._sent)
        self._downloads.count_unless_sent_here(messages)
        if messages and is_dry_run() and driver.evaluates_in_private:
            after_the_last_round = sys.maxsize
            evaluation = self.configure_evaluate(after_the_last_round, arrays, ConfigRecord(), grid)
            return evaluation[:1] + messages
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Return the next model, which is the same if no reply was usable, and the metrics.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        replies : iterable of Message
            The replies to the messages of `configure_train`. They are read one at a time.
        """
        sent = self._model_as_sent()
        self._driver.training.model.replace(view_arrays(sent))
        mean = self._driver.finish_training(read_replies(replies, self._sent))
        mean.metrics[traffic.DOWNLOAD_BYTES] = self._bytes_of_the_sum()
        if self._sent:
            dimension = self._driver.training.query.dimension
            traffic.log_round(mean.metrics, len(self._sent), dimension)
        if not mean.arrays:
            return self._arrays, MetricRecord(mean.metrics)
        facts = {VARIANCE: mean.variance, ROUNDS: self._driver.rounds or 0}
        facts[PAYLOADS] = mean.metrics[PAYLOADS]
        request = self._a_request(MessageType.TRAIN)
        step = Step(self._driver.training, view_arrays(sent), mean.arrays)
        model, own_metrics = self._inner.step(server_round, request, sent, step, facts)
        return model or self._arrays, MetricRecord({**(own_metrics or {}), **mean.metrics})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return the messages of an evaluation on the nodes, or none if none is due or possible.

        With `mvu-evaluation-share` it is private. Otherwise it is exact, and goes only to nodes
        that allow that.

        Parameters
        ----------
        server_round, arrays, config, grid
            As for `configure_train`. The model is the one after the round.
        """
        driver = self._driver
        strategy = self._strategy
        link = self._connect(grid, self._timeout)

        def configure(lot: Lot) -> list[Message]:
            guarded = self._gate.around(grid)
            return self._inner.configure("evaluate", server_round, arrays, config, guarded, lot)

        drafting = Drafting(link, configure)
        is_private = driver.evaluates_in_private
        if is_private and not driver.is_evaluation_due(server_round):
            drafting.draft(lambda *_: [])
            return []
        if not (strategy.fraction_evaluate or drafting.draft()):  # A schedule may begin with 0.
            return []

        minimum = max(strategy.min_evaluate_nodes, 1)
        sampling = drafting.sampling(minimum)
        if not is_private:
            hello_type = MessageType.TRAIN if strategy.fraction_train else MessageType.EVALUATE
            return [link.drafts[node] for node in driver.exact_evaluators(hello_type, sampling)]
        expected = max(int(len(list(grid.get_node_ids())) * strategy.fraction_evaluate), minimum)
        requests = driver.begin_evaluation(
            server_round, view_arrays(arrays), sampling, nodes=expected
        )
        if requests is not None:
            drafting.draft()  # The answer may be stored.
        self._gate.admit(MessageType.EVALUATE, requests or {})
        self._sent = link.drafts_with(requests or {})
        self._bytes_before_the_sum = self._downloads.sent_bytes
        self._downloads.count_unless_sent_here(self._sent)
        return list(self._sent)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the evaluation's metrics, or None. Unusable replies do not end the run.

        A subclass of the inner strategy gets private metrics as one reply. Exact ones, which
        epsilon does not cover, have the key "mvu-not-private".

        Parameters
        ----------
        server_round : int
            The round's number.
        replies : iterable of Message
            The replies to the messages of `configure_evaluate`.
        """
        if not self._driver.evaluates_in_private:
            return self._aggregate_exact(server_round, list(replies))
        metrics = self._driver.finish_evaluation(read_replies(replies, self._sent))
        if metrics is None:
            return None
        metrics[traffic.DOWNLOAD_BYTES] = self._bytes_of_the_sum()
        request = self._a_request(MessageType.EVALUATE)
        return self._inner.aggregate_private(server_round, request, metrics)

    def _aggregate_exact(self, server_round: int, replies: list[Message]) -> MetricRecord | None:
        try:
            metrics = self._inner.aggregate_exact(server_round, replies)
        except (InconsistentMessageReplies, ZeroDivisionError, ValueError, TypeError) as error:
            logger.warning("flwr-mvu: skipping this round's evaluation: %r", error)
            return None
        return MetricRecord(marked_exact(metrics)) if metrics else metrics

    def _check_start(self, more: Mapping[str, Any]) -> None:
        if more and not self._inner.has_own_start:
            raise TypeError(f"start() takes no argument {min(more)!r}.")
        if self._inner.has_own_start and self._driver.checkpoint.path:
            raise ValueError(
                f"The start method of {type(self._strategy).__name__} cannot resume from a "
                "checkpoint, so nothing was spent. Leave the checkpoint out, or move that "
                "method's work into evaluate_fn or aggregate_train."
            )

    def _end_run(self, result: Result, num_rounds: int) -> None:
        """State the whole spend in the last round's metrics. A sum that was cut short counts."""
        driver = self._driver
        trains = bool(self._strategy.fraction_train)
        history = result.train_metrics_clientapp
        if trains and not history and driver.spending.counts.passes():
            downloaded = {traffic.DOWNLOAD_BYTES: self._bytes_of_the_sum()}
            history[1] = MetricRecord(driver.round_metrics() | downloaded)
        last_round = max(history, default=0)
        if last_round:
            driver.spending.restate(history[last_round])
            traffic.log_run(history.values())
        driver.end_run(
            was_to_train=trains and num_rounds != 0,
            is_evaluated=last_round in result.evaluate_metrics_clientapp,
        )

    def _connect(self, grid: Grid, timeout: float | None) -> GridLink:
        link = GridLink(grid, timeout, self._strategy.configrecord_key, self._downloads)
        self._driver.connect(link, self._strategy.min_available_nodes)
        return link

    def _bytes_of_the_sum(self) -> int:
        """Return the bytes of the model that have gone down since the last sum was opened."""
        return self._downloads.sent_bytes - self._bytes_before_the_sum

    def _a_request(self, message_type: str) -> Message:
        """Return a message to which the inner strategy's one reply can refer."""
        return self._sent[0] if self._sent else Message(RecordDict(), 0, message_type)

    def _model_as_sent(self) -> ArrayRecord:
        """Return the round's model with what a strategy has changed on its way to the nodes.

        The checkpoint keeps those changes beside the answer, for a run that resumes with that.
        """
        stored = self._driver.checkpoint.arrays
        models = _models_in(self._sent)
        if any(model is not self._arrays for model, _ in models):
            sent = [(view_arrays(model), count) for model, count in models]
            stored[AS_SENT] = mean_sent(view_arrays(self._arrays), sent)
        elif models:
            stored.pop(AS_SENT, None)
        return replaced(self._arrays, stored.get(AS_SENT, {}))


def _models_in(messages: list[Message]) -> list[tuple[ArrayRecord, int]]:
    """Return the messages' models, each with the number of messages that share it."""
    return with_counts(list(map(model_in, messages)))
