"""The client mod."""

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.budget import Budget
from flwr_mvu.accounting.ledger import LedgerError
from flwr_mvu.accounting.renyi import ORDERS
from flwr_mvu.accounting.spend import DEVICE, EXAMPLE, Entry, OutOfBudget, Scheme, charge
from flwr_mvu.files import PathLike
from flwr_mvu.flower import config, records
from flwr_mvu.flower.accounts import node_account
from flwr_mvu.flower.handler import Handler, Turn, call_handler, inside_mod, screen
from flwr_mvu.flower.layout import Layout, left_out
from flwr_mvu.flower.log import logger
from flwr_mvu.flower.records import Instructions, Refusal
from flwr_mvu.flower.terms import Terms
from flwr_mvu.mechanisms.base import Mechanism

UPDATES = ("weights", "gradients")


class MVUMod:
    """Replaces each train reply with a private payload, and keeps the node within its budget.

    List it first in `ClientApp(mods=[...])`, so that it sees every reply last.

    Parameters
    ----------
    mechanism : MVUMechanism, GaussianMechanism or SignMechanism, optional
        Without one, the mod builds itself from the run config's `mvu-*` keys.
    budget : Budget, optional
        The node refuses to train once a report would exceed it.
    ledger : path, optional
        An SQLite file that keeps the spend over restarts and runs. The node config's comes first.
    update : "weights" or "gradients", optional
        What the handler returns. The mod encodes the change in weights (the default), or minus
        the gradient.
    block_metrics : bool
        Also refuse evaluate and query replies, which epsilon does not cover.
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
        if ledger is not None and not (isinstance(ledger, str) or hasattr(ledger, "__fspath__")):
            raise ValueError(f"ledger must be a path, not {ledger!r}.")
        self._terms = None if mechanism is None else Terms(mechanism, budget, batches, devices)
        self._ledger = ledger
        self._update = None if update is None else checks.choice("update", update, UPDATES)
        self._block_metrics = checks.flag("block_metrics", block_metrics)

    def __call__(self, message: Message, context: Context, call_next: Handler) -> Message:
        """Handle one message. Every failure becomes an error reply that holds no data."""
        if inside_mod.get():
            raise Refusal("MVUMod is registered twice. List it once, on the ClientApp.")
        try:
            limits = config.NodeLimits.from_config(context.node_config)
            settings = config.run_settings(context.run_config)
            if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
                block = self._block_metrics or limits.block_metrics or settings["mvu-block-metrics"]
                return screen(call_handler(call_next, message, context), block)
            terms = self._terms or config.terms_from(settings)
            limits.check_guarantee(terms)
            if self._terms is None:
                limits.check_request(terms.budget)
            update = self._update or checks.choice("mvu-update", settings["mvu-update"], UPDATES)
            return self._train(message, context, call_next, terms, limits, update)
        except OutOfBudget:
            reason = records.OUT_OF_BUDGET
        except LedgerError as error:
            logger.error("flwr-mvu: %s", error)
            reason = "this node cannot use its ledger. The cause is in the node's own log."
        except ValueError as error:  # `call_handler` and `_encode` let no other text through.
            reason = str(error)
        logger.warning("flwr-mvu: refusing a message: %s", reason)
        return records.refusal_reply(message, reason)

    def _train(
        self,
        message: Message,
        context: Context,
        call_next: Handler,
        terms: Terms,
        limits: config.NodeLimits,
        update: str,
    ) -> Message:
        instructions = Instructions.from_content(message.content)
        if instructions.signature and instructions.signature != terms.signature:
            raise Refusal("this node has another mechanism or schedule. Give both sides the same.")
        if len(message.content.array_records) != 1:
            raise Refusal("a train message must hold exactly one ArrayRecord, the model.")
        [(model_key, model)] = message.content.array_records.items()
        received = records.view_arrays(model)
        excluded = left_out(received) if instructions.excluded is None else instructions.excluded
        layout = Layout(received, excluded)

        report, budgets = _report(terms, layout.dimension), (terms.budget, limits.budget)
        with node_account(context, limits.ledger, self._ledger) as entries:
            turn = Turn(terms, charge(dict(entries), report, budgets), received, layout)
        if terms.unit == DEVICE:
            devices = ConfigRecord({"devices": list(terms.devices_in(turn.batch))})
            message.content = RecordDict({**message.content, records.RECORD: devices})

        reply = call_handler(call_next, message, context, turn)
        payloads = _encode(turn, reply, model_key, update, instructions.public_seed)

        with node_account(context, limits.ledger, self._ledger) as entries:
            if charge(entries, report, budgets) != turn.batch:
                raise Refusal("another process has just reported this batch.")
        content = records.payload_content(payloads, legacy=model_key == records.LEGACY_MODEL)
        return Message(content, reply_to=message)


def _report(terms: Terms, dimension: int) -> Entry:
    mechanism = terms.mechanism
    scheme = Scheme(
        repr(mechanism),
        dimension,
        terms.unit,
        mechanism.adjacency,
        terms.batches,
        terms.devices or 0,
    )
    return Entry(scheme, mechanism.rdp(ORDERS, dimension=dimension))


def _encode(turn: Turn, reply: Message, model_key: str, update: str, seed: int) -> list[bytes]:
    if turn.terms.unit == EXAMPLE and turn.clipped_sum is None:
        raise Refusal("with add-remove adjacency, the handler must use example_level_reply.")
    try:
        vectors = _vectors(turn, reply.content, model_key, update)
        return [turn.terms.mechanism.encode(vector, seed) for vector in vectors]
    except Exception:
        logger.exception("flwr-mvu: cannot encode the handler's reply.")
        raise Refusal(
            "the handler's reply does not match the model. Return every float array with its name "
            "and shape, or exclude it in the strategy."
        ) from None


def _vectors(turn: Turn, content: RecordDict, model_key: str, update: str) -> np.ndarray:
    """Return what is to be encoded, one row for each payload."""
    if turn.clipped_sum is not None:
        return -turn.clipped_sum[None]
    candidates = content.array_records
    if model_key in candidates:
        record = candidates[model_key]
    else:
        record = max(candidates.values(), key=lambda r: len(turn.layout.shapes.keys() & r.keys()))
    leading = (len(turn.terms.devices_in(turn.batch)),) if turn.terms.unit == DEVICE else ()
    before = turn.received if update == "weights" else None
    return np.atleast_2d(turn.layout.updates(before, records.view_arrays(record), leading))
