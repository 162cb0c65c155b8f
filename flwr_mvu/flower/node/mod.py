"""The client mod."""

from dataclasses import replace

from flwr.app import Context, Message, MessageType, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.files import PathLike
from flwr_mvu.flower import records
from flwr_mvu.flower.node.compute import Handler, UnfitRefusal, call_handler, compute
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.placement import Placement, placement
from flwr_mvu.flower.node.policy import real_limits
from flwr_mvu.flower.node.prepare import Node, prepare, readiness
from flwr_mvu.flower.node.questions import Admit, admit
from flwr_mvu.flower.node.release import pay, release, stored_reply, take_back
from flwr_mvu.flower.node.store import Store, say_once_a_run
from flwr_mvu.flower.records import LEGACY_MODEL, read_request, type_of
from flwr_mvu.flower.simulation import is_simulated
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.per_example.task import current_call
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings, plan_from, run_settings
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal

_TWICE = "MVUMod is registered twice. List it once, on the ClientApp."
_BLOCKED = (
    "this node blocks metrics. Evaluate in private with mvu-evaluation-share, or on the server. "
    "Only its operator can allow exact ones, with mvu-block-metrics=false in the node config."
)


class MVUMod:
    """Replaces each train reply with a private payload, and keeps the node within its budget.

    List it first in `ClientApp(mods=[...])`, so that it sees every reply last. Outside a
    simulation a node needs a limit and a ledger, from its node config or from these arguments.

    Parameters
    ----------
    mechanism : MVUMechanism, IndexMechanism or another vector mechanism, optional
        Without one, the mod builds itself from the run config's `mvu-*` keys.
    budget : Budget, optional
        The node refuses to train once a report would exceed it. It is a real node's limit, unless
        the node config has one.
    ledger : path, optional
        An SQLite file that keeps the spend over restarts and runs. The node config's comes first.
        On a real node the path must be absolute.
    update : "weights" or "gradients", optional
        What the handler returns. The mod encodes the change in weights (the default), or minus
        the gradient.
    block_metrics : bool
        Refuse evaluate and query messages that are not private, also in a simulation.
    batches : int
        The number of disjoint batches of examples or devices that reports take in turn.
    devices : int, optional
        For simulation: the node hosts this many devices. The handler finds the round's devices in
        `message.content["mvu"]["devices"]` and returns arrays with one leading row for each.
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
        if mechanism is None and (budget, batches, devices) != (None, 1, None):
            raise ValueError("budget, batches and devices need a mechanism. Pass one, or none.")
        self._given = None if mechanism is None else Plan(mechanism, budget, batches, devices)
        self._ledger = None if ledger in (None, "") else checks.path("ledger", ledger)
        self._update = update and checks.choice("update", update, ("weights", "gradients"))
        self._block_metrics = checks.flag("block_metrics", block_metrics)

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        """Handle one message. Every failure becomes an error reply that holds no data."""
        if call := current_call.get():
            call.explanation = _TWICE
            raise Refusal(_TWICE)
        place, request = placement(self, call_next), Request()
        try:
            request = read_request(message.content)
            return self._reply(request, message, context, call_next, place)
        except LedgerError as error:
            logger.error("flwr-mvu: %s", error)
            reason = refusals.LEDGER_FAILED
        except ValueError as error:  # `call_handler` lets no other text through.
            logger.warning("flwr-mvu: refusing a message: %s", error)
            reason = refusals.reason_for(error, request)
        if place.needs_exceptions:
            raise refusals.raised_refusal(reason)
        return records.refusal_reply(message, reason)

    def _reply(
        self, request: Request, message: Message, context: Context, call: Handler, place: Placement
    ) -> Message:
        settings = self._settings(context)
        is_real = not is_simulated(context.node_config)
        if is_real:
            limits = real_limits(context.node_config, settings, self._given, self._ledger)
        else:
            limits = NodeLimits.from_config(context.node_config)
        store = Store.choose(context, limits, self._ledger)
        block = self._block_metrics or limits.block_metrics or settings["mvu-block-metrics"]
        say_once_a_run(context, "limits", limits.describe(store.ledger, block), warn=False)
        place.check(is_real, block)
        is_train = type_of(message) == MessageType.TRAIN
        if not (is_train or request.hello or request.question is not None):
            if block:
                raise Refusal(_BLOCKED)
            return exact_reply(message, context, call, store)
        limits.check(plan := self._plan(context, settings, request))
        member = Membership.load(context, limits, plan) if plan.is_secure else None
        update = self._update or settings["mvu-update"]
        node = Node(plan, limits, store, member, update, self._questions(context))
        if request.hello:
            said = readiness(node, request, message, place.handlers)
            said |= {"blocks": block, "allows_noisy": settings["mvu-allow-noisy"] or not is_real}
            return Message(records.readiness_content(said, message), reply_to=message)
        report = answer(node, request, message, call)
        return Message(
            records.report_content(report, LEGACY_MODEL in message.content), reply_to=message
        )

    def _settings(self, context: Context) -> Settings:
        return run_settings(context.run_config)

    def _questions(self, context: Context) -> Admit:
        """Return the rule for the questions that this run may ask."""
        return admit

    def _plan(self, context: Context, settings: Settings, request: Request) -> Plan:
        if self._given is None:
            return plan_from(settings)
        if settings["mvu-secure-sum"] or settings["mvu-sample-rate"] < 1:
            raise Refusal(
                "a secure sum and a sample rate are built from the run config. Give MVUMod no "
                "mechanism."
            )
        per_person = settings["mvu-unit"] == PERSON
        return replace(self._given, per_person=per_person, on_top=settings["mvu-on-top"])


def answer(node: Node, request: Request, message: Message, handler: Handler) -> Report:
    """The one way by which a sum leaves a node."""
    try:
        task, prepared = prepare(node, request, message)
    except ValueError:  # A request that was answered before is always refused.
        if stored := stored_reply(node, request):
            return stored
        raise
    if not (task.hides_failures and node.store.ledger):
        vectors = compute(task, node.update, message, node.store.context, handler)
        return release(prepared, vectors, task.structure)

    # A row could crash the process, or keep it until it is killed. That must not be free.
    payment = pay(prepared)
    try:
        vectors = compute(task, node.update, message, node.store.context, handler)
        return release(prepared, vectors, None, payment)
    except (ValueError, MemoryError) as error:
        if isinstance(error, UnfitRefusal) and take_back(prepared, payment):
            raise
        logger.error("flwr-mvu: cannot finish a question that is charged: %r", error)
        raise Refusal(refusals.UNFINISHED) from None


def exact_reply(message: Message, context: Context, handler: Handler, store: Store) -> Message:
    """Pass on metrics alone. An unchanged model is dropped, and other arrays are refused."""
    received = _array_bytes(message.content).values()
    reply = call_handler(handler, message, context)
    content = reply.content
    if has_metrics := any(content.metric_records.values()):
        same = {key for key, arrays in _array_bytes(content).items() if arrays in received}
        content = reply.content = RecordDict({k: v for k, v in content.items() if k not in same})
    values = [value for record in content.config_records.values() for value in record.values()]
    scalars = [item for value in values for item in (value if isinstance(value, list) else [value])]
    if content.array_records or any(isinstance(item, bytes) for item in scalars):
        raise Refusal("arrays and bytes leave this node only in a private train reply.")
    if values or has_metrics:
        log_once(
            "Evaluate and query replies leave this node without noise, and epsilon does not "
            "cover them. A real node sends them only with mvu-block-metrics=false in its node "
            "config. For private ones, use example_evaluation_reply."
        )
        if store.ledger:
            with store.open() as balance:
                balance.exact_replies += 1
    return reply


def _array_bytes(content: RecordDict) -> dict[str, dict[str, bytes]]:
    """A handler cannot change these."""
    records = content.array_records.items()
    return {key: {name: bytes(a.data) for name, a in record.items()} for key, record in records}
