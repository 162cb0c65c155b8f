"""Handing messages to the app's ClientApp, and noting what its mod would have sent.

The mod acts as on a real node, up to the point where it would add noise and spend. There a `DryRun`
takes the exact sum, and the mod refuses the message.
"""

import copy
import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu.accounting.spend import EXAMPLE, PERSON
from flwr_mvu.check.app import App, Finish
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.flower.adapter import handlers
from flwr_mvu.flower.node.compute import Handler, vectors_of
from flwr_mvu.flower.node.dry_run import dry_run
from flwr_mvu.flower.node.prepare import Node, prepare
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.masking.keys import public_bytes
from flwr_mvu.per_example.draws import insecure_fixed_draws
from flwr_mvu.per_example.task import SumTask
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, read_refusal

TRAIN = "train"
_ACTIONS = {MessageType.QUERY: "give statistics", MessageType.EVALUATE: "evaluate"}
"""What a node does for each other type of message, as it stands in a finding's sentence."""
_LOG_PREFIX = "flwr-mvu: "
_SEED = 0
_NO_MOD = (
    "MVUMod never saw the message, so the reply would leave without privacy. List it first in "
    "ClientApp(mods=[...])."
)


@dataclass
class DryRun:
    """One message to a node, for which it computes the exact sum of one batch and releases nothing.

    The first fields say how to compute, and `send` fills in the others. Every row of the batch is
    read, whatever the sample rate, and every example has the same random numbers in each dry run.
    """

    batch: int = 0
    shuffled: bool = False
    one_at_a_time: bool = False

    task: SumTask[Any] | None = None
    """None if the node has refused before it called the handler."""
    vectors: np.ndarray | None = None
    """One row for each payload. None if the handler has failed."""
    sample_rate: float = 1.0
    reports_left: int = 0

    def send(self, client: Handler, message: Message, context: Context) -> Refusal:
        """Hand a message to a ClientApp, and return why no report has come of it."""
        try:
            with dry_run(self._compute):
                reply = client(message, context)
        except Refusal as raised:
            return read_refusal(str(raised)) or raised
        if not reply.has_error():
            return Refusal(_NO_MOD)
        reason = str(reply.error.reason)
        return read_refusal(reason) or Refusal(reason)

    def _compute(self, node: Node, request: Request, message: Message, handler: Handler) -> None:
        task, prepared = prepare(node, _with_members(request, node), message)
        with node.store.open(writes=False) as balance:
            self.reports_left = prepared.charge.times_left(balance)
        self.sample_rate = task.sample_rate

        self.task = replace(
            task,
            batch=self.batch,
            sample_rate=1,
            one_at_a_time=self.one_at_a_time or task.one_at_a_time,
            devices=prepared.charge.plan.devices_in(self.batch) if task.devices else task.devices,
        )
        with insecure_fixed_draws(_SEED, shuffled=self.shuffled):
            self.vectors = vectors_of(self.task, node.update, message, node.store.context, handler)


def _with_members(request: Request, node: Node) -> Request:
    """Return a request that names members of a secure sum which this node accepts."""
    if node.member is None:
        return request
    others = node.member.listed or _made_up_keys(node.plan.secure_sum.colluders)
    members = b"".join(others | {node.member.public})
    return request.model_copy(update={"members": members})


def _made_up_keys(count: int) -> set[bytes]:
    return {public_bytes(X25519PrivateKey.generate()) for _ in range(count)}


@dataclass
class Trial:
    """One pass over a node's data, for one kind of message. Norms and sums are in clip norms."""

    action: str = TRAIN
    """What the message asks of the node, as in "the node would not train"."""
    failure: str | None = None
    handler_has_raised: bool = False
    warnings: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    """Those of the task, and any that were noted on import."""
    norms: list[float] = field(default_factory=list)
    """Of each unit's vector, before it was clipped."""
    left_out: dict[int, str] = field(default_factory=dict)
    """For each row that adds nothing, the cause."""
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
    exact_figures: dict[str, list[str]] = field(default_factory=dict)
    """For each type of message that is not private, the names of what the node would send."""


@dataclass(frozen=True)
class TrialSetup:
    """The node that a process of trials plays, and how it sums."""

    node_config: Config
    shuffled: bool = False
    one_at_a_time: bool = False
    asks_for_exact_figures: bool = False


def try_messages(
    app: App, _: Finish, messages: list[Message], setup: TrialSetup, process_began: float
) -> list[Trial]:
    """Load the ClientApp, and return a trial for each message. It is for `App.in_new_process`."""
    log_of_the_import = _listen_to_the_log()
    with dry_run():
        client = app.load("clientapp")
    node = _TriedNode(app, client, app.context(setup.node_config), setup)
    start_up_seconds = time.time() - process_began

    trials = [node.try_message(message) for message in messages]
    for trial in trials:
        trial.seconds = start_up_seconds + trial.handler_seconds
    trials[0].warnings += log_of_the_import.warnings
    trials[0].findings += log_of_the_import.findings
    if setup.asks_for_exact_figures and not app.is_study:
        trials[0].exact_figures = node.exact_figures(messages[0])
    return trials


class _NodeLog(logging.Handler):
    """Keeps what the library logs for a node's operator."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []
        self.findings: list[str] = []
        self.last_exception: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        """Sort a record by the marks that it bears."""
        if record.exc_info:
            self.last_exception = record.exc_info[1]
            return
        text = record.getMessage()
        is_the_librarys = text.startswith(_LOG_PREFIX)
        is_refusal = hasattr(record, "is_refusal")  # The check reads that from the reply.
        if hasattr(record, "is_finding"):
            self.findings.append(text.removeprefix(_LOG_PREFIX))
        elif is_the_librarys and not is_refusal:
            self.warnings.append(text.removeprefix(_LOG_PREFIX))


def _listen_to_the_log() -> _NodeLog:
    log = _NodeLog()
    logger.handlers = [log]
    return log


@dataclass(frozen=True)
class _TriedNode:
    """An app's ClientApp with one context, which lasts over its messages as on a real node."""

    app: App
    client: ClientApp
    context: Context
    setup: TrialSetup

    def try_message(self, message: Message) -> Trial:
        """Send a message once for each batch, unless one fails."""
        log = _listen_to_the_log()
        trial = Trial(_ACTIONS.get(message.metadata.message_type, TRAIN), warnings=log.warnings)
        began = time.time()
        while True:
            run = DryRun(len(trial.sums), self.setup.shuffled, self.setup.one_at_a_time)
            message.metadata.created_at = time.time()  # It must not expire in a long check.
            refusal = run.send(self.client, copy.deepcopy(message), self.context)
            task = run.task
            if task is not None:
                trial.left_out |= task.outcome.left_out
                trial.findings += task.findings.values()
            if task is None or run.vectors is None:
                self._note_failure(trial, refusal, log)
                return trial

            if run.batch == 0:
                trial.handler_seconds = time.time() - began
                trial.unit = task.unit
                trial.clip_norm = task.query.bound
                trial.sample_rate = run.sample_rate
                trial.reports_left = run.reports_left
                trial.one_at_a_time = task.one_at_a_time
            vectors = run.vectors / trial.clip_norm
            if task.unit not in (EXAMPLE, PERSON):
                trial.norms = np.linalg.norm(vectors, axis=1).tolist()
                return trial
            trial.norms += [norm / trial.clip_norm for norm in task.outcome.norms]
            trial.sums.append(vectors[0])
            if len(trial.sums) == task.batches:
                return trial

    def exact_figures(self, with_a_model: Message) -> dict[str, list[str]]:
        """Return the names of the figures that would leave without noise, by type of message.

        Each handler is asked as a plain strategy would. Any server may, whatever the app's does.
        """
        logger.handlers = [logging.NullHandler()]
        categories = (MessageType.EVALUATE, MessageType.QUERY)
        named_handlers = [name for name in handlers(self.client) if name.startswith(categories)]
        figures = {}
        for message_type in {*categories, *named_handlers}:
            message = Message(_plain_content(with_a_model), self.context.node_id, message_type)
            names = self._names_in_reply_to(message)
            if names:
                figures[message_type.removesuffix(".default")] = names
        return figures

    def _names_in_reply_to(self, message: Message) -> list[str]:
        try:
            with dry_run():
                content = self.client(message, self.context).content
        except Exception:  # There is no such handler, or its reply is an error, without content.
            return []
        names: list[str] = []
        for record_name, record in content.items():
            if not record_name.endswith(".status"):  # Flower's older API adds one to every reply.
                names += record.keys()
        return names

    def _note_failure(self, trial: Trial, refusal: Refusal, log: _NodeLog) -> None:
        """Note the true cause of a refusal, which the node may have kept from the server."""
        if refusal.code is RefusalCode.HANDLER_FAILED and log.last_exception:
            trial.failure = f"the handler raised {self.app.describe(log.last_exception)}"
            trial.handler_has_raised = True
        elif refusal.code is RefusalCode.CAUSE_IN_LOG and log.warnings:
            trial.failure = log.warnings.pop()
        else:
            trial.failure = refusal.text


def _plain_content(message: Message) -> RecordDict:
    """Return a train message's content as a plain strategy would send it for an evaluation."""
    content = RecordDict()
    for name, record in copy.deepcopy(message.content).items():
        if isinstance(record, ConfigRecord):
            plain = {key: value for key, value in record.items() if not key.startswith("mvu-")}
            record = ConfigRecord(plain)
        content[name.replace("fitins.", "evaluateins.")] = record
    return content
