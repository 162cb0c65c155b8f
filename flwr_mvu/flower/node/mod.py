"""The client mod, and the one way by which a sum leaves a node."""

from collections.abc import Callable

from flwr.app import Context, Message, MessageType

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.files import PathLike
from flwr_mvu.flower import pools, records
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.crowds import RepeatedLines
from flwr_mvu.flower.node.compute import Handler, UnfitRefusal, compute
from flwr_mvu.flower.node.download import restore_model
from flwr_mvu.flower.node.dry_run import current_examiner
from flwr_mvu.flower.node.exact import exact_reply
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.placement import Placement, placement_of
from flwr_mvu.flower.node.policy import check_mechanism, real_limits
from flwr_mvu.flower.node.pool import pool_reply
from flwr_mvu.flower.node.prepare import Node, prepare
from flwr_mvu.flower.node.questions import FOR_ANY_APP, QuestionRule
from flwr_mvu.flower.node.readiness import readiness
from flwr_mvu.flower.node.release import pay, release, stored_reply, take_back
from flwr_mvu.flower.node.store import Store, say_once_a_run
from flwr_mvu.flower.simulation import ignores_apps_ledger, is_simulated
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.per_example.task import current_call
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.own_mechanism import OwnMechanism
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings
from flwr_mvu.protocol.download import DOWNLOAD_VERSION, READS_DOWNLOADS
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, refusal_for

_TWICE = "MVUMod is registered twice. List it once, on the ClientApp."
_APPS_OWN_BOUND = (
    "This app brings a mechanism of its own. The ledger counts it by the app's renyi_bound, which "
    "the library cannot prove."
)
_BLOCKED = (
    "this node blocks metrics. Evaluate in private with mvu-evaluation-share, or on the server. "
    "Only its operator can allow exact ones, with mvu-block-metrics=false in the node config."
)


class MVUMod:
    """Replace each train reply with a private payload, and keep the node within its budget.

    List it first in `ClientApp(mods=[...])`, so that it sees every reply last. Its partner on the
    server is `MVUStrategy`. Either build both from the run config, with `MVUMod()` and
    `MVUStrategy.from_run_config`, or give both the same mechanism, `batches` and `devices`.

    Outside a simulation a node needs a limit and a ledger, from its node config or from the
    arguments here.

    Parameters
    ----------
    mechanism : MVUMechanism, IndexMechanism or another vector mechanism, optional
        The mechanism for training, which may be your subclass of `CustomMechanism`. Without one, it
        is made from the run config's `mvu-*` keys.
    budget : Budget, optional
        With a mechanism: the node refuses a report that would exceed it. It is a real node's
        limit, unless the node config has one. Without a budget, a simulated node counts its spend
        and stops nothing.
    ledger : path, optional
        An SQLite file that keeps the spend over restarts and runs. The node config's comes first.
        On a real node the path must be absolute.
    update : "weights" or "gradients", optional
        What the train handler returns. For weights the mod encodes their change. For gradients it
        encodes minus the gradient, and the inner strategy's server learning rate is the step size.
        By default it is the run config's `mvu-update`, and else "weights".
    block_metrics : bool
        Refuse evaluate and query messages that are not private, also in a simulation.
    batches : int
        With a mechanism: the number of disjoint batches of examples or devices that reports take
        in turn. A mechanism for `reports` reports then lasts for `reports * batches` rounds.
    devices : int, optional
        With a mechanism, in a simulation: the node hosts this many devices. The handler finds the
        round's devices in `message.content["mvu"]["devices"]`, and returns arrays with one leading
        row for each. A device whose row is missing, or holds NaN, has dropped out. To write the
        handler of one device instead, use `simulate_devices`.

    Raises
    ------
    ValueError
        If an argument is bad. Once it is built, the mod answers every failure with an error reply
        that holds no data.

    Notes
    -----
    **What leaves the node.** The float arrays of a train reply are privatised, whatever their
    size, type or order. Integer, boolean and empty arrays never leave, nor do running statistics
    unless the strategy includes them. Arrays in bfloat16, float8 or a complex type are refused by
    name, unless they are excluded. Every other record and metric of a train reply is dropped, and
    arrays or bytes in any other reply are blocked.

    **What the handler gets.** Always ordinary arrays, and so do the mods after this one. With
    `mvu-download-bits`, those that are trained are a close copy of the server's.

    **Other mods.** A real node refuses an app in which the mod misses a handler, or in which
    another mod comes before it, as that one could add to a private reply. Only Flower's
    `message_size_mod` and `arrays_size_mod` may. To change the run config first, list a function
    of your own that ends in `return MVUMod()(message, context, call_next)`. `secaggplus_mod` is
    refused anywhere: use `mvu-secure-sum`.

    **A mechanism in code** keeps its own noise, clip norm and adjacency, and follows these keys of
    the run config. Give the server `MVUStrategy.from_run_config(inner, run_config,
    mechanism=mechanism, budget=budget)` to match.

    - `mvu-statistics-share` and `mvu-evaluation-share` take their parts of `budget`. Training ends
      when its reports have used up the rest.
    - `mvu-sample-rate` makes each report cheaper, so that more of them fit. It needs add-remove
      adjacency.
    - `mvu-secure-sum` spreads the noise of a `GaussianMechanism` or a `DiscreteGaussianMechanism`
      over the members of the sum. No other mechanism's noise can be spread.
    - `mvu-unit`, `mvu-adaptive-clip` and `mvu-on-top` mean what they do without a mechanism.

    Examples
    --------
    A ClientApp that takes its settings from the run config:

    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import Budget, MVUMechanism, MVUMod
    >>> app = ClientApp(mods=[MVUMod()])

    The same with a mechanism in code, for 60 passes over about 6,000 examples on each node:

    >>> budget = Budget(1.0, 1e-5)
    >>> mechanism = MVUMechanism.for_budget(
    ...     budget, reports=60, adjacency="add-remove", batch_size=6000
    ... )
    >>> app = ClientApp(mods=[MVUMod(mechanism, budget)])
    """

    def __init__(
        self,
        mechanism: Mechanism | None = None,
        budget: Budget | None = None,
        *,
        ledger: PathLike | None = None,
        update: str | None = None,
        block_metrics: bool = False,
        batches: int = 1,
        devices: int | None = None,
    ) -> None:
        self._own: OwnMechanism | None = None
        if mechanism is not None:
            self._own = OwnMechanism(mechanism, budget, batches, devices)
        elif budget is not None or batches != 1 or devices is not None:
            raise ValueError("budget, batches and devices need a mechanism. Pass one, or none.")
        self._ledger = None if ledger in (None, "") else checks.path("ledger", ledger)
        self._update = checks.choice("update", update, ("weights", "gradients")) if update else None
        self._block_metrics = checks.flag("block_metrics", block_metrics)
        self._repeated_lines = RepeatedLines()

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        """Handle one message, as Flower has each of an app's mods do.

        Parameters
        ----------
        message : Message
            What the server has sent.
        context : Context
            The node's config, the run's config and the run's state.
        call_next : callable
            The app's handler, inside any mods that are listed after this one.

        Returns
        -------
        Message
            The reply. Every failure becomes an error reply that holds no data.
        """
        call_of_an_outer_mod = current_call.get()
        if call_of_an_outer_mod:
            call_of_an_outer_mod.explanation = _TWICE
            raise Refusal(_TWICE)

        placement = placement_of(self, call_next)
        reply = self._pool_reply if pools.POOL in message.content else self._reply
        outcome = _outcome_of(reply, message, context, call_next, placement)
        if not isinstance(outcome, Refusal):
            return outcome
        if placement.needs_exceptions:
            raise outcome.to_exception()
        return records.refusal_reply(message, outcome)

    def _settings(self, context: Context) -> Settings:
        """Return the run's settings."""
        return run_settings(context.run_config)

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        """Return the run's plan, or raise ValueError to refuse the request at no cost."""
        return terms_from(settings, own=self._own)

    def _questions(self, context: Context) -> QuestionRule:
        """Return the rule for the questions that this run may ask."""
        return FOR_ANY_APP

    def _pool_reply(
        self, message: Message, context: Context, handler: Handler, placement: Placement
    ) -> Message:
        """Return the replies of the simulated devices whose messages have come in this one."""

        def run_device(own_message: Message, own_context: Context) -> Message:
            outcome = _outcome_of(self._reply, own_message, own_context, handler, placement)
            if isinstance(outcome, Refusal):
                return records.refusal_reply(own_message, outcome)
            return outcome

        return pool_reply(message, context, run_device, self._repeated_lines)

    def _reply(
        self, message: Message, context: Context, handler: Handler, placement: Placement
    ) -> Message:
        """Return the reply, or raise ValueError with a text that the server may hear."""
        request = records.read_request(message.content)
        settings = self._settings(context)
        is_real = not is_simulated(context.node_config)
        ledger = None if ignores_apps_ledger(context.node_config) else self._ledger
        check_mechanism(context.node_config, settings, self._own, ledger, is_real=is_real)
        if is_real:
            limits = real_limits(context.node_config, settings, self._own, ledger)
        else:
            limits = NodeLimits.from_config(context.node_config)
        store = Store.choose(context, limits, ledger)
        blocks_metrics = (
            self._block_metrics or limits.block_metrics or settings["mvu-block-metrics"]
        )
        say_once_a_run(context, "limits", limits.describe(store.ledger, blocks_metrics), warn=False)
        placement.check(is_real=is_real, blocks_metrics=blocks_metrics)
        restore_model(message, context, is_real=is_real)

        if not _is_private(message, request):
            if blocks_metrics:
                raise Refusal(_BLOCKED)
            return exact_reply(message, context, handler, store)

        plan = self._plan(context, settings, request)
        limits.check(plan)
        if is_real and plan.is_custom:
            say_once_a_run(context, "bound", _APPS_OWN_BOUND)
        member = Membership.load(context, limits, plan) if plan.is_secure else None
        update = self._update or settings["mvu-update"]
        node = Node(plan, limits, store, member, update, self._questions(context))

        if request.hello:
            said = readiness(node, request, message, placement.handlers)
            said["blocks"] = blocks_metrics
            said["allows_noisy"] = settings["mvu-allow-noisy"] or not is_real
            if placement.sees_messages_first:
                said[READS_DOWNLOADS] = DOWNLOAD_VERSION
            return Message(records.readiness_content(said, message), reply_to=message)

        examine = current_examiner.get()
        if examine:
            examine(node, request, message, handler)
            raise Refusal.of(RefusalCode.DRY_RUN)

        report = answer(node, request, message, handler)
        content = records.report_content(report, legacy=records.LEGACY_MODEL in message.content)
        return Message(content, reply_to=message)


def _outcome_of(
    reply: Callable[[Message, Context, Handler, Placement], Message],
    message: Message,
    context: Context,
    handler: Handler,
    placement: Placement,
) -> Message | Refusal:
    """Return what `reply` returns, or else log its failure and return what the server may hear."""
    try:
        return reply(message, context, handler, placement)
    except LedgerError as error:
        logger.error("flwr-mvu: %s", error)
        return Refusal.of(RefusalCode.LEDGER_FAILED)
    except ValueError as error:  # `call_handler` lets no text of the app's through.
        logger.warning("flwr-mvu: refusing a message: %s", error, extra={"is_refusal": True})
        return refusal_for(error)


def _is_private(message: Message, request: Request) -> bool:
    """Return whether the mod makes the reply itself: to a hello, a question or a train message."""
    is_train = records.type_of(message) == MessageType.TRAIN
    return is_train or bool(request.hello) or request.question is not None


def answer(node: Node, request: Request, message: Message, handler: Handler) -> Report:
    """Return the node's report: prepare, compute and release. No sum leaves by another way.

    A node that hides failures pays before it computes. A row could crash the process, or keep it
    busy until it is killed, and that must not be free.
    """
    try:
        task, prepared = prepare(node, request, message)
    except ValueError:  # `prepare` refuses every request that was answered before.
        stored = stored_reply(node, request)
        if stored:
            return stored
        raise

    context = node.store.context
    pays_first = task.hides_failures and node.store.ledger
    if not pays_first:
        vectors = compute(task, node.update, message, context, handler)
        return release(prepared, vectors, structure=task.structure)

    payment = pay(prepared)
    try:
        vectors = compute(task, node.update, message, context, handler)
        return release(prepared, vectors, payment=payment)
    except (ValueError, MemoryError) as error:
        if isinstance(error, UnfitRefusal) and take_back(prepared, payment):
            raise
        logger.error("flwr-mvu: cannot finish a question that is charged: %r", error)
        raise Refusal.of(RefusalCode.UNFINISHED) from None
