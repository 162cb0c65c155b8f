"""The client mod."""

from dataclasses import replace

from flwr.app import Context, Message, MessageType, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.files import PathLike
from flwr_mvu.flower import records
from flwr_mvu.flower.node.compute import Handler, call_handler, compute
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.placement import Placement, placement
from flwr_mvu.flower.node.prepare import Node, prepare, readiness
from flwr_mvu.flower.node.questions import Admit, admit
from flwr_mvu.flower.node.release import release, stored_reply
from flwr_mvu.flower.node.store import Store, say_once_a_run
from flwr_mvu.flower.records import LEGACY_MODEL, read_request, type_of
from flwr_mvu.log import log_once, logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import Settings, plan_from, run_settings
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Report, Request
from flwr_mvu.protocol.refusals import Refusal
from flwr_mvu.sums.task import current_call

_SECURE_AGGREGATION = {"secaggplus_mod", "secagg_mod"}
_READ_EVERY_REPLY = {"message_size_mod", "arrays_size_mod", *_SECURE_AGGREGATION}
"""Flower's mods that crash on an error reply. An exception passes through them."""
_TWICE = "MVUMod is registered twice. List it once, on the ClientApp."
_BLOCKED = (
    "this node blocks metrics. Evaluate in private with mvu-evaluation-share, or on the server."
)
_UNCHECKED = (
    "This node could not check that MVUMod sees the messages of every handler, or that no "
    "secure-aggregation mod surrounds it, as this version of Flower nests mods in another way. "
    "Make sure that the app lists MVUMod first in ClientApp(mods=[...]), or upgrade flwr-mvu."
)


class MVUMod:
    """Replaces each train reply with a private payload, and keeps the node within its budget.

    List it first in `ClientApp(mods=[...])`, so that it sees every reply last.

    Parameters
    ----------
    mechanism : MVUMechanism, IndexMechanism or another vector mechanism, optional
        Without one, the mod builds itself from the run config's `mvu-*` keys.
    budget : Budget, optional
        The node refuses to train once a report would exceed it.
    ledger : path, optional
        An SQLite file that keeps the spend over restarts and runs. The node config's comes first.
    update : "weights" or "gradients", optional
        What the handler returns. The mod encodes the change in weights (the default), or minus
        the gradient.
    block_metrics : bool
        Refuse evaluate and query messages that are not private, as epsilon does not cover them.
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
        if _READ_EVERY_REPLY.intersection(place.outer):
            raise refusals.raised_refusal(reason)
        return records.refusal_reply(message, reason)

    def _reply(
        self, request: Request, message: Message, context: Context, call: Handler, place: Placement
    ) -> Message:
        limits = NodeLimits.from_config(context.node_config)
        settings = run_settings(context.run_config)
        store = Store.choose(context, limits, self._ledger)
        block = self._block_metrics or limits.block_metrics or settings["mvu-block-metrics"]
        is_bound = bool(store.ledger and limits.budget)
        say_once_a_run(context, "limits", limits.describe(store.ledger, block), warn=not is_bound)
        _check_placement(place, context, block, limited=limits.budget is not None)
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
            return Message(readiness(node, request, message, place.handlers), reply_to=message)
        report = answer(node, request, message, call)
        return Message(
            records.report_content(report, LEGACY_MODEL in message.content), reply_to=message
        )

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
    vectors = compute(task, node.update, message, node.store.context, handler)
    return release(prepared, vectors, task.structure)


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
            "cover them. Use example_evaluation_reply, or block them with mvu-block-metrics=true "
            "in the node config."
        )
        if store.ledger:
            with store.open() as balance:
                balance.exact_replies += 1
    return reply


def _array_bytes(content: RecordDict) -> dict[str, dict[str, bytes]]:
    """A handler cannot change these."""
    records = content.array_records.items()
    return {key: {name: bytes(a.data) for name, a in record.items()} for key, record in records}


def _check_placement(place: Placement, context: Context, blocks: bool, limited: bool) -> None:
    """Refuse an app in which another mod or handler would break what the node promises."""
    if _SECURE_AGGREGATION.intersection(place.outer + place.inner):
        raise Refusal("secaggplus_mod cannot be combined with MVUMod, which sends bits. Remove it.")
    if not place.is_known and (blocks or limited):
        say_once_a_run(context, "placement", _UNCHECKED)
    if place.unguarded:
        text = (
            f"MVUMod does not see the messages of {', '.join(place.unguarded)}, so their replies "
            "leave unchecked. List it in ClientApp(mods=[...]), not on a handler."
        )
        if blocks or (limited and any(name.startswith("train.") for name in place.unguarded)):
            raise Refusal(text)
        log_once(text)
