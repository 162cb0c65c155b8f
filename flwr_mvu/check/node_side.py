"""Handing a message to the app's ClientApp, and noting what its mod would have sent."""

import copy
import logging
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn
from unittest.mock import patch

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu.accounting.spend import EXAMPLE, PERSON
from flwr_mvu.check.app import App, Finish
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.flower.adapter import handlers
from flwr_mvu.flower.node import mod
from flwr_mvu.flower.node.compute import Handler, vectors_of
from flwr_mvu.flower.node.prepare import Node, prepare
from flwr_mvu.flower.node.store import Store
from flwr_mvu.flower.simulation import in_a_check
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.masking.keys import public_bytes
from flwr_mvu.per_example.chance import insecure_fixed_chances
from flwr_mvu.per_example.task import Task
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request

_STEPS = {"query": "give statistics", "evaluate": "evaluate"}
_ECHOES = re.compile("refusing a message|check names them")
_NO_MOD = (
    "MVUMod never saw the message, so the reply would leave without privacy. List it first in "
    "ClientApp(mods=[...])."
)


@dataclass
class DryRun:
    """Takes the place of the mod's `answer`. It prepares and computes, and never releases."""

    batch: int = 0
    shuffled: bool = False
    one_at_a_time: bool = False
    tries_exact: bool = False

    task: Task[Any] | None = None
    vectors: np.ndarray | None = None
    sample_rate: float = 1.0
    reports_left: int = 0

    def __call__(
        self, node: Node, request: Request, message: Message, handler: Handler
    ) -> NoReturn:
        if node.member:
            needed = range(node.plan.secure_sum.colluders)
            keys = node.member.listed or {public_bytes(X25519PrivateKey.generate()) for _ in needed}
            request = request.model_copy(update={"members": b"".join(keys | {node.member.public})})
        task, prepared = prepare(node, request, message)
        with node.store.open(writes=False) as balance:
            self.reports_left = prepared.charge.times_left(balance)
        self.sample_rate = task.sample_rate
        task.one_at_a_time = self.one_at_a_time or task.one_at_a_time
        task.devices = task.devices and prepared.charge.plan.devices_in(self.batch)
        self.task = replace(task, batch=self.batch, sample_rate=1)
        with insecure_fixed_chances(0, self.shuffled):
            self.vectors = vectors_of(self.task, node.update, message, node.store.context, handler)
        raise refusals.Refusal("this is a dry run.")

    def send(self, client: Handler, message: Message, context: Context) -> str:
        """Return why the node has sent nothing."""
        try:
            with patch.object(mod, "answer", self):
                reply = client(message, context)
            reason = str(reply.error.reason) if reply.has_error() else _NO_MOD
        except refusals.Refusal as raised:
            reason = str(raised)
        return refusals.refusal_in(reason) or reason


@dataclass
class Trial:
    """One pass over a node's data, for one kind of message. Norms and sums are in clip norms."""

    step: str = "train"
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    """Those of the task, and any that were noted on import."""
    norms: list[float] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)
    sums: list[np.ndarray] = field(default_factory=list)
    """One for each batch, at example level."""
    unit: str = ""
    clip_norm: float = 1.0
    reports_left: int = 0
    one_at_a_time: bool = False
    sample_rate: float = 1.0
    seconds: float = 0.0
    """From the start of the process to the first reply."""
    handler_seconds: float = 0.0
    exact: dict[str, list[str]] = field(default_factory=dict)
    """For each type of message that is not private, the names of what the node would send."""


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []
        self.findings: list[str] = []
        self.cause: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            self.cause = record.exc_info[1]
        elif hasattr(record, "is_finding"):
            self.findings.append(record.getMessage().removeprefix("flwr-mvu: "))
        elif (text := record.getMessage()).startswith("flwr-mvu: ") and not _ECHOES.search(text):
            self.warnings.append(text.removeprefix("flwr-mvu: "))


def trials(
    app: App, _: Finish, messages: list[Message], node_config: Config, how: DryRun, began: float
) -> list[Trial]:
    """Return a trial for each message."""
    logger.handlers = [loading := _Listener()]
    in_a_check.set(True)
    client = app.load("clientapp")
    context, start_up = app.context(node_config), time.time() - began
    found = [_trial(app, client, context, message, how, start_up) for message in messages]
    found[0].warnings += loading.warnings
    found[0].findings += loading.findings
    if how.tries_exact and not app.is_study:
        kinds = (MessageType.EVALUATE, MessageType.QUERY)
        types = {*kinds, *(each for each in handlers(client) if each.startswith(kinds))}
        replies = {each: _exact_figures(client, context, messages[0], each) for each in types}
        found[0].exact = {kind.removesuffix(".default"): r for kind, r in replies.items() if r}
    return found


def _exact_figures(client: ClientApp, context: Context, model: Message, kind: str) -> list[str]:
    """Ask as a plain strategy would. Any server may, whatever the app's own does."""
    logger.handlers, content = [logging.NullHandler()], RecordDict()
    for name, record in copy.deepcopy(model.content).items():
        if isinstance(record, ConfigRecord):
            record = ConfigRecord({k: v for k, v in record.items() if not k.startswith("mvu-")})
        content[name.replace("fitins.", "evaluateins.")] = record

    def unrecorded(message: Message, context: Context, handler: Handler, store: Store) -> Message:
        return recorded(message, context, handler, store._replace(ledger=None))

    recorded = mod.exact_reply
    with suppress(Exception), patch.object(mod, "exact_reply", unrecorded):
        sent = client(Message(content, context.node_id, kind), context).content
        records: Any = {**sent.array_records, **sent.metric_records, **sent.config_records}.items()
        return [key for name, each in records if not name.endswith(".status") for key in each]
    return []


def _trial(
    app: App, client: ClientApp, context: Context, message: Message, how: DryRun, start_up: float
) -> Trial:
    """Send `message` once for each batch, unless one fails."""
    logger.handlers = [listener := _Listener()]
    step = _STEPS.get(message.metadata.message_type, "train")
    found, began = Trial(step, warnings=listener.warnings), time.time()
    while True:
        run = replace(how, batch=len(found.sums))
        message.metadata.created_at = time.time()
        reason = run.send(client, copy.deepcopy(message), context)
        found.left_out |= run.task.outcome.left_out if run.task else {}
        found.findings += run.task.findings.values() if run.task else ()
        if (task := run.task) is None or run.vectors is None:
            if reason == refusals.HANDLER_FAILED and listener.cause:
                reason = f"the handler raised {app.describe(listener.cause)}"
            found.failure = listener.warnings.pop() if reason.endswith("log has more.") else reason
            return found
        if not run.batch:
            found.handler_seconds = time.time() - began
            found.seconds = start_up + found.handler_seconds
            found.unit, found.clip_norm = task.unit, task.query.bound
            found.sample_rate, found.reports_left = run.sample_rate, run.reports_left
            found.one_at_a_time = task.one_at_a_time
        vectors = run.vectors / found.clip_norm
        if task.unit not in (EXAMPLE, PERSON):
            found.norms = np.linalg.norm(vectors, axis=1).tolist()
            return found
        found.norms += [norm / found.clip_norm for norm in task.outcome.norms]
        found.sums.append(vectors[0])
        if len(found.sums) == task.batches:
            return found
